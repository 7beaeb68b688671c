"""The regression of one target, and its restriction to one fit's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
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
        """The filtered target, controls and extras, stacked in that order."""
        return filtered(np.vstack([self.y, *self.controls, *self.extras.values()]), self.filter)

    def n_predictors(self, n_series: int) -> int:
        return n_series * len(self.lags) + len(self.extras)

    def span(self, rows: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the constant and the controls on `rows`: (rank, rows)."""
        return basis(self._fixed[1 : 1 + len(self.controls), rows])

    def response(self, rows: np.ndarray, span: np.ndarray | None = None) -> np.ndarray:
        """The filtered target on `rows`, less the controls, whose `span` may be at hand."""
        return residuals(self._fixed[0, rows], self.span(rows) if span is None else span)

    def predictors(self, series: WorkingSet) -> list[Predictor]:
        return [(name, lag) for name in series for lag in self.lags] + list(self.extras)

    def columns(self, series: WorkingSet, rows: np.ndarray) -> np.ndarray:
        """The filtered predictors on `rows`, one to a row, in the order of `predictors`."""
        values = np.array(list(series.values()), dtype=float).reshape(len(series), len(self.y))
        values = filtered(shifted(values), self.filter)
        own, extras = len(series) * len(self.lags), self._fixed[1 + len(self.controls) :]
        columns = np.empty((own + len(extras), len(rows)))
        steps = (rows - np.array(self.lags)[:, None]).ravel()
        values.take(steps, axis=1, out=columns[:own].reshape(len(series), len(steps)), mode="clip")
        extras.take(rows, axis=1, out=columns[own:], mode="clip")
        return columns

    def problem(self, series: WorkingSet, rows: np.ndarray) -> Problem:
        """The least-squares problem of one fit: these series, on these rows."""
        n, span = len(rows), self.span(rows)
        z, y = standardised(self.columns(series, rows), span), self.response(rows, span)
        return Problem(self.predictors(series), n, z @ y / n, lambda j: z[j] @ z.T / n, (z, y))

    def problems(self, series: WorkingSet, fits: Sequence[np.ndarray]) -> Iterator[Problem]:
        """The same problems without their data, for tall fits that share their predictors.

        Rows that lie in the same fits are multiplied once, and each fit adds up its pieces.
        """
        k, predictors = len(self.controls), self.predictors(series)
        member = np.zeros((len(fits), len(self.y)), dtype=bool)
        for inside, rows in zip(member, fits, strict=True):
            inside[rows] = True
        used = np.flatnonzero(member.any(axis=0))
        member = member.take(used, axis=1)
        changes = np.flatnonzero((member[:, 1:] != member[:, :-1]).any(axis=0)) + 1
        edges = [0, *changes.tolist(), len(used)]
        fixed = self._fixed[: 1 + k].take(used, axis=1)
        data = np.vstack([fixed, self.columns(series, used), fixed[:1]])
        data -= typical(data)
        data[0] = 1
        sums = np.zeros((len(fits), len(data) ** 2))
        pieces, batch = list(pairwise(edges)), max(1, (1 << 22) // len(data) ** 2)
        for at in range(0, len(pieces), batch):
            some = pieces[at : at + batch]
            grams = np.array([(data[:, a:b] @ data[:, a:b].T).ravel() for a, b in some])
            sums += member[:, [a for a, _ in some]].astype(float) @ grams
        for total, rows in zip(sums, fits, strict=True):
            problem = _from_gram(predictors, total.reshape(len(data), -1), 1 + k)
            yield problem or self.problem(series, rows)


@dataclass(frozen=True)
class Problem:
    """One fit's problem: min (1 / 2n) |y - Z b|^2 + penalty(b) on its rows and working set.

    The controls are projected out of y and Z. Each column of Z then has unit population variance,
    or is zero if nothing of it remains.
    """

    predictors: list[Predictor]
    n: int
    corr: np.ndarray  # Z'y / n
    gram: Callable[[int | np.ndarray], np.ndarray]  # those rows of Z'Z / n
    data: tuple[np.ndarray, np.ndarray] | None = None  # Z' and y

    def residual(self, coef: np.ndarray) -> np.ndarray:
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


def _from_gram(predictors: list[Predictor], total: np.ndarray, k: int) -> Problem | None:
    """From cross-products of [1, controls, predictors, y]; None where they have lost precision."""
    n, size = total[0, 0], np.sqrt(np.diag(total))
    scaled = total / np.outer(size + (size == 0), size + (size == 0))
    if k > 1 and np.linalg.eigvalsh(scaled[:k, :k])[0] < 1e-6:
        return None
    rest = scaled[k:, k:] - scaled[k:, :k] @ np.linalg.solve(scaled[:k, :k], scaled[:k, k:])
    share, present = np.diag(rest), size[k:] > 0
    if (share[present] < 1e-6).any():
        return None
    scale = np.sqrt(np.where(present, share, 1))[:-1]
    gram = rest[:-1, :-1] / np.outer(scale, scale)
    return Problem(predictors, int(n), rest[-1, :-1] / scale * size[-1] / n**0.5, gram.__getitem__)


def with_controls(design: Design, more: np.ndarray) -> Design:
    """The design with `more` controls, which are (k, T), after its own."""
    return replace(design, controls=np.vstack([design.controls, more]))


def lag_rows(values: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """One series at several lags, as (lags, T)."""
    return np.array([lagged(values, lag) for lag in lags]).reshape(len(lags), len(values))
