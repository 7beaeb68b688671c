"""Stepwise regression with autoregressive errors, on the series that one process holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sparkbpa.model.design import Design, Predictor, WorkingSet, with_controls
from sparkbpa.model.series import filtered, lagged, rms, standardised
from sparkbpa.prepare.dynamics import MAX_ORDER, autoregression, loses_most_rows

CHANCE_ENTRIES = 0.15  # a predictor must have a p-value below this, divided by p, to enter
LOOK_AHEAD = 5  # forward steps tried at a time, since predictors may matter only together
REFITS = 3  # of the filter
SETTLED_FILTER = 0.03  # refitting stops once no weight of the filter changes by this much


def critical_t(degrees: np.ndarray | int, level: float) -> np.ndarray:
    """The size that a t statistic exceeds with probability `level`."""
    from scipy.special import stdtrit  # slow to import, and scans do without it

    return -stdtrit(degrees, min(level, 1) / 2)


@lru_cache
def entry_costs(degrees: int, p: int) -> np.ndarray:
    """For k = 0, 1, ...: how far k predictors must lower log(RSS) to be worth their entry.

    They are chosen among `p`, with `degrees` of freedom at the start. The shape is (degrees,).
    """
    degrees_left = np.arange(degrees - 1, 0, -1)
    t = critical_t(degrees_left, CHANCE_ENTRIES / p)
    return np.r_[0, np.log1p(t**2 / degrees_left).cumsum()]


@dataclass(frozen=True)
class LinearModel:
    """The least-squares fit of a design's target on its controls and a few predictors."""

    design: Design
    predictors: dict[Predictor, np.ndarray]  # each one's unfiltered values, (T,), already lagged

    @classmethod
    def of(cls, design: Design, series: WorkingSet, predictors: Sequence[Predictor]) -> LinearModel:
        """The model with these `predictors`, each from `series` or from the design's extras."""

        def values(name: str, lag: int) -> np.ndarray:
            return lagged(series[name], lag) if name in series else design.extras[name, lag]

        return cls(design, {predictor: values(*predictor) for predictor in predictors})

    @cached_property
    def as_controls(self) -> Design:
        """The design with the predictors among its controls: its response is the residual."""
        return with_controls(self.design, self._values)

    @property
    def _values(self) -> np.ndarray:
        return np.reshape(list(self.predictors.values()), (-1, len(self.design.y)))

    def columns(self, rows: np.ndarray, span: np.ndarray | None = None) -> np.ndarray:
        """The filtered predictors less the controls, at unit variance: (predictors, rows)."""
        values = filtered(self._values, self.design.filter)[:, rows]
        return standardised(values, self.design.span(rows) if span is None else span)

    def coefficients(self) -> dict[Predictor, float]:
        """On the standardised scale, like those of a lasso fit."""
        rows = self.design.rows
        coef = np.linalg.lstsq(self.columns(rows).T, self.design.response(rows), rcond=None)[0]
        return dict(zip(self.predictors, coef.tolist(), strict=True))

    def without(self, predictor: Predictor) -> LinearModel:
        kept = {key: values for key, values in self.predictors.items() if key != predictor}
        return replace(self, predictors=kept)

    def partial(self, predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
        """A predictor and the target, standardised, given all the rest: (rows,) each."""
        rows = self.design.rows
        rest = self.without(predictor).as_controls
        values = filtered(self.predictors[predictor], rest.filter)[rows]
        return standardised(values, rest.span(rows)), standardised(rest.response(rows))

    def with_refitted_filter(self, least_order: int = 0) -> LinearModel:
        """One Cochrane-Orcutt step: the filter becomes the autoregression of the errors."""
        refitted = self.design.filtered_by(autoregression(self._errors(), least_order))
        return self if loses_most_rows(refitted) else replace(self, design=refitted)

    def _errors(self) -> np.ndarray:
        """The unfiltered residuals, with coefficients that are fitted under the filter: (T,)."""
        rows = self.design.rows
        table = np.vstack([self.design.y, self.as_controls.controls])
        table = table - table[:, rows].mean(axis=1, keepdims=True)
        whitened = filtered(table, self.design.filter)[:, rows]
        whitened = whitened - whitened.mean(axis=1, keepdims=True)
        scale = np.linalg.norm(whitened[1:], axis=1) + 1e-300
        coef = np.linalg.lstsq(whitened[1:].T / scale, whitened[0], rcond=1e-7)[0] / scale
        return table[0] - coef @ table[1:]

    def criterion(self, rows: np.ndarray, p: int) -> float:
        """n log(RSS) on `rows`, plus the entry cost among `p`, plus BIC for controls and filter."""
        n = len(rows)
        costs = entry_costs(n - 1 - len(self.design.controls), p)
        if len(self.predictors) >= len(costs):
            return np.inf
        rss = np.square(self.as_controls.response(rows)).sum() + 1e-300
        n_fixed = len(self.design.filter) + len(self.design.controls)
        return float(n * (np.log(rss) + costs[len(self.predictors)]) + np.log(n) * n_fixed)


def common_rows(designs: Sequence[Design]) -> np.ndarray:
    """The rows that all the designs can use, on which their fits are comparable."""
    rows = designs[0].rows
    for design in designs[1:]:
        rows = np.intersect1d(rows, design.rows, assume_unique=True)
    return rows


def stepwise(
    design: Design,
    series: WorkingSet,
    p: int,
    least_order: int | None,
    start: Sequence[Predictor] = (),
) -> LinearModel:
    """The best model found by alternating a search for predictors with a refit of the filter.

    The series stand for `p` predictors, which sets the cost of an entry. The filter is refitted
    with at least `least_order` terms, or kept as it is if that is None. The first search begins
    with the predictors in `start`.
    """
    predictors = start
    for _ in range(REFITS):
        predictors = _Search(design, series, p).best(predictors)
        model = LinearModel.of(design, series, predictors)
        if least_order is None:
            break
        model = model.with_refitted_filter(least_order)
        change = _padded(model.design.filter) - _padded(design.filter)
        if np.abs(change).max() < SETTLED_FILTER:
            break
        design = model.design
    return model


def _padded(weights: tuple[float, ...]) -> np.ndarray:
    return np.pad(weights, (0, MAX_ORDER - len(weights)))


def best_model(
    designs: Sequence[Design], series: WorkingSet, p: int, least_order: int | None
) -> LinearModel:
    """The best of the `stepwise` models that start from each design's filter.

    The target's memory may come from its predictors or from its noise, and a search that starts
    from the wrong guess can find nothing. The other parameters are those of `stepwise`.
    """
    models = [stepwise(design, series, p, least_order) for design in designs]
    rows = common_rows([model.design for model in models])
    return min(models, key=lambda model: model.criterion(rows, p))


class _Subset(NamedTuple):
    objective: float
    members: list[int]


class _Search:
    """Minimise log(RSS) + entry_costs[k] over sets of k predictors, from their correlations.

    A set is a list of positions among the problem's m predictors. Comparisons have a small margin,
    so that rounding errors break no ties.
    """

    def __init__(self, design: Design, series: WorkingSet, p: int) -> None:
        self.problem = design.problem(series, design.rows)
        assert self.problem.data is not None
        z, y = self.problem.data
        self.variance = float(y @ y) / len(y)
        self.varies = rms(z) > 0
        degrees = len(y) - 1 - len(design.controls)
        self.costs = entry_costs(degrees, p)
        self.max_size = degrees // 4  # so that half of the rows can still fit them
        self._gram_rows: dict[int, np.ndarray] = {}

    def best(self, start: Sequence[Predictor]) -> list[Predictor]:
        """The best set that is reached from `start`."""
        predictors = self.problem.predictors
        members = [predictors.index(predictor) for predictor in start][: self.max_size]
        return [predictors[j] for j in sorted(self._descend(members).members)]

    def _descend(self, start: list[int]) -> _Subset:
        """Add several predictors, drop them all one by one, and repeat from the best set seen."""
        best = _Subset(np.inf, [j for j in start if self.varies[j]])
        while True:
            before = best
            for subset in self._backward_steps(self._forward_steps(best.members)):
                if subset.objective < best.objective - 1e-9:
                    best = subset
            if best is before:
                return best

    def _forward_steps(self, members: list[int]) -> list[int]:
        """The set with the next few predictors that lower RSS most, whatever they cost."""
        members = members.copy()
        for _ in range(min(LOOK_AHEAD, self.max_size - len(members))):
            gains = self._gains(members)
            if gains.max(initial=0) > 1e-12 * self.variance:
                tied_for_best = gains >= gains.max() * (1 - 1e-9)
                members.append(int(tied_for_best.argmax()))
        return members

    def _backward_steps(self, members: list[int]) -> Iterator[_Subset]:
        """The set, and what is left each time its least useful predictor is dropped."""
        while True:
            rss, losses = self._losses(members)
            yield _Subset(np.log(rss) + self.costs[len(members)], members)
            if not members:
                return
            weakest = int(losses.argmin())
            members = members[:weakest] + members[weakest + 1 :]

    def _gram(self, members: list[int]) -> np.ndarray:
        """The correlations of the k members with all predictors: (k, m)."""
        for j in members:
            if j not in self._gram_rows:
                self._gram_rows[j] = self.problem.gram(j)
        return np.reshape([self._gram_rows[j] for j in members], (len(members), len(self.varies)))

    def _gains(self, members: list[int]) -> np.ndarray:
        """By how much each further predictor would lower RSS / n: (m,)."""
        gram = self._gram(members)
        weights = np.linalg.inv(gram[:, members] + 1e-12 * np.eye(len(members))) @ gram
        covariance_left = self.problem.corr - self.problem.corr[members] @ weights
        variance_left = self.varies - (weights * gram).sum(axis=0)
        return covariance_left**2 / np.where(variance_left > 1e-6, variance_left, np.inf)

    def _losses(self, members: list[int]) -> tuple[float, np.ndarray]:
        """RSS / n, and by how much dropping each member would raise it: (k,)."""
        corr = self.problem.corr[members]
        inverse = np.linalg.inv(self._gram(members)[:, members] + 1e-12 * np.eye(len(members)))
        coef = inverse @ corr
        rss = max(self.variance - coef @ corr, 1e-9 * self.variance, 1e-300)
        return rss, coef**2 / inverse.diagonal()
