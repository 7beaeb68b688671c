"""The regression of one target, and its restriction to one fit's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np

from sparkbpa.model.series import basis, filtered, lagged, residuals, shifted, standardised, typical

Predictor = tuple[str, int]  # (series id, lag)
WorkingSet = Mapping[str, np.ndarray]  # some series that one process holds: id -> cleaned values


@dataclass(frozen=True, eq=False)
class Design:
    """One target's regression, except for the candidates. Time is the last axis of each array."""

    target: str
    y: np.ndarray  # (T,), NaN where unknown
    controls: np.ndarray  # (k, T), always in and never penalised, as is the intercept
    lags: tuple[int, ...]  # of every candidate
    extras: Mapping[Predictor, np.ndarray] = field(default_factory=dict)  # penalised target lags
    filter: tuple[float, ...] = ()  # applied to all of the above, and to the candidates

    def __getstate__(self) -> dict[str, Any]:
        """A design travels to the workers without what it has cached."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def filtered_by(self, filter: Sequence[float]) -> Design:
        return replace(self, filter=tuple(map(float, filter)))

    @cached_property
    def rows(self) -> np.ndarray:
        """The steps at which the target, and everything that its regression needs, is known."""
        known = np.isfinite(self._fixed).all(axis=0)
        known[: max(self.lags) + len(self.filter)] = False
        return np.flatnonzero(known)

    @cached_property
    def _fixed(self) -> np.ndarray:
        """The filtered target, controls and extras, stacked in that order: (1 + k + extras, T)."""
        return filtered(np.vstack([self.y, *self.controls, *self.extras.values()]), self.filter)

    def window(self, lag: int = 0) -> slice:
        """The steps from the first row to the last, moved back by `lag`."""
        return slice(self.rows[0] - lag, self.rows[-1] + 1 - lag)

    @property
    def n_window_steps(self) -> int:
        return int(self.rows[-1] + 1 - self.rows[0])

    def on_window(self, on_rows: np.ndarray) -> np.ndarray:
        """From (k, rows) to (k, the window's steps), with zeros at the steps that are no rows."""
        spread = np.zeros((len(on_rows), self.n_window_steps))
        spread[:, self.rows - self.rows[0]] = on_rows
        return spread

    def n_predictors(self, n_series: int) -> int:
        return n_series * len(self.lags) + len(self.extras)

    def span(self, rows: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the constant and the controls on `rows`: (rank, rows)."""
        return basis(self._fixed[1 : 1 + len(self.controls), rows])

    def response(self, rows: np.ndarray, span: np.ndarray | None = None) -> np.ndarray:
        """The filtered target on `rows`, less the controls, whose `span` may be at hand."""
        return residuals(self._fixed[0, rows], self.span(rows) if span is None else span)

    def predictors(self, series: WorkingSet) -> list[Predictor]:
        """Each series at each lag, and then the extras."""
        return [*product(series, self.lags), *self.extras]

    def columns(self, series: WorkingSet, rows: np.ndarray) -> np.ndarray:
        """The filtered predictors as (predictors, rows), in the order of `predictors`."""
        values = np.array(list(series.values()), dtype=float).reshape(len(series), len(self.y))
        values = filtered(shifted(values), self.filter)
        extras = self._fixed[1 + len(self.controls) :]
        n_lagged = len(series) * len(self.lags)
        columns = np.empty((n_lagged + len(extras), len(rows)))
        steps = (rows - np.array(self.lags)[:, None]).ravel()
        by_series = columns[:n_lagged].reshape(len(series), len(steps))
        # Only with a mode does `take` write straight into its output.
        values.take(steps, axis=1, out=by_series, mode="clip")
        extras.take(rows, axis=1, out=columns[n_lagged:], mode="clip")
        return columns

    def problem(self, series: WorkingSet, rows: np.ndarray) -> Problem:
        """The least-squares problem of one fit: these series, on these rows."""
        n = len(rows)
        span = self.span(rows)
        z = standardised(self.columns(series, rows), span)
        y = self.response(rows, span)
        return Problem(self.predictors(series), n, z @ y / n, lambda j: z[j] @ z.T / n, (z, y))

    def problems(self, series: WorkingSet, fits: Sequence[np.ndarray]) -> Iterator[Problem]:
        """The same problems without their data, for tall fits that share their predictors.

        `fits` holds the rows of each.
        """
        predictors = self.predictors(series)
        in_fit = np.zeros((len(fits), len(self.y)), dtype=bool)
        for number, rows in enumerate(fits):
            in_fit[number, rows] = True
        used = np.flatnonzero(in_fit.any(axis=0))
        target_and_controls = self._fixed[: 1 + len(self.controls)].take(used, axis=1)
        data = np.vstack([target_and_controls, self.columns(series, used), target_and_controls[:1]])
        data -= typical(data)
        data[0] = 1  # the rows are now the constant, the controls, the predictors and the target
        totals = _cross_products(data, in_fit.take(used, axis=1))
        for total, rows in zip(totals, fits, strict=True):
            problem = _from_cross_products(predictors, total, 1 + len(self.controls))
            yield self.problem(series, rows) if problem is None else problem


@dataclass(frozen=True)
class Problem:
    """One fit's problem: min (1 / 2n) |y - Z b|^2 + penalty(b) on its rows and working set.

    The controls are projected out of y and Z. Each column of Z then has unit population variance,
    or is zero if nothing of it remains.
    """

    predictors: list[Predictor]
    n: int
    corr: np.ndarray  # (predictors,): Z'y / n
    gram: Callable[[int | np.ndarray], np.ndarray]  # those rows of Z'Z / n
    data: tuple[np.ndarray, np.ndarray] | None = None  # Z' as (predictors, n), and y

    def residual(self, coef: np.ndarray) -> np.ndarray:
        """y - Z b, as (n,), for the coefficients b, (predictors,)."""
        assert self.data is not None
        z, y = self.data
        return y - coef[coef != 0] @ z[coef != 0]

    def gradient(self, coef: np.ndarray) -> np.ndarray:
        """Z'(y - Z b) / n, for each predictor."""
        active = np.flatnonzero(coef)
        return self.corr - coef[active] @ self.gram(active)

    def only(self, keep: np.ndarray, weights: np.ndarray) -> Problem:
        """The problem on some of the columns, each multiplied by its weight."""
        gram = self.gram(keep)[:, keep] * np.outer(weights, weights)
        names = [self.predictors[j] for j in keep]
        return Problem(names, self.n, self.corr[keep] * weights, gram.__getitem__)


def _cross_products(data: np.ndarray, in_fit: np.ndarray) -> np.ndarray:
    """Of `data`, (k, steps), on each fit's steps, which `in_fit`, (fits, steps), marks.

    Each stretch of steps that lie in the same fits is multiplied once, and each fit adds up its
    stretches. The result is (fits, k, k).
    """
    k, n_steps = data.shape
    changes = np.flatnonzero((in_fit[:, 1:] != in_fit[:, :-1]).any(axis=0)) + 1
    stretches = list(pairwise([0, *changes.tolist(), n_steps]))
    at_once = max(1, (1 << 22) // k**2)  # 32 MB of products
    totals = np.zeros((len(in_fit), k * k))
    for first in range(0, len(stretches), at_once):
        group = stretches[first : first + at_once]
        parts = [data[:, start:stop] for start, stop in group]
        products = np.array([(part @ part.T).ravel() for part in parts])
        starts = [start for start, _ in group]
        totals += in_fit[:, starts].astype(float) @ products
    return totals.reshape(len(in_fit), k, k)


def _from_cross_products(predictors: list[Predictor], total: np.ndarray, k: int) -> Problem | None:
    """From the square matrix of cross-products of [1, controls, predictors, y].

    The first `k` of those are projected out. None means that too much precision was lost.
    """
    n = total[0, 0]
    norms = np.sqrt(np.diag(total))
    divisors = np.where(norms > 0, norms, 1)
    scaled = total / np.outer(divisors, divisors)
    if k > 1 and np.linalg.eigvalsh(scaled[:k, :k])[0] < 1e-6:
        return None
    rest = scaled[k:, k:] - scaled[k:, :k] @ np.linalg.solve(scaled[:k, :k], scaled[:k, k:])
    share_left = np.diag(rest)
    is_present = norms[k:] > 0
    if (share_left[is_present] < 1e-6).any():
        return None
    scale = np.sqrt(np.where(is_present, share_left, 1))[:-1]
    gram = rest[:-1, :-1] / np.outer(scale, scale)
    corr = rest[-1, :-1] / scale * norms[-1] / n**0.5
    return Problem(predictors, int(n), corr, gram.__getitem__)


def with_controls(design: Design, more: np.ndarray) -> Design:
    """The design with `more` controls, which are (k, T), after its own."""
    return replace(design, controls=np.vstack([design.controls, more]))


def lag_rows(values: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """One series at several lags, as (lags, T)."""
    return np.array([lagged(values, lag) for lag in lags]).reshape(len(lags), len(values))
