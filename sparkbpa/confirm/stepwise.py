"""Stepwise regression with autoregressive errors, on the series that one process holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from sparkbpa.model.design import Design, Predictor, WorkingSet, with_controls
from sparkbpa.model.series import filtered, lagged, rms, standardised
from sparkbpa.prepare.dynamics import MAX_ORDER, autoregression

CHANCE_ENTRIES = 0.15  # a predictor must have a p-value below this, divided by p, to enter
LOOK_AHEAD = 5  # forward steps tried at a time, since predictors may matter only together
RESTARTS = 3  # further searches, each from another of the most correlated predictors
REFITS = 3  # of the filter


def critical_t(degrees: np.ndarray | int, level: float) -> np.ndarray:
    """The size that a t statistic exceeds with probability `level`."""
    from scipy.special import stdtrit  # slow to import, and scans do without it

    return -stdtrit(degrees, min(level, 1) / 2)


@lru_cache
def entry_costs(degrees: int, p: int) -> np.ndarray:
    """For k = 0, 1, ...: how far k predictors must lower log(RSS) to be worth their entry."""
    left = np.arange(degrees - 1, 0, -1)
    return np.r_[0, np.log1p(critical_t(left, CHANCE_ENTRIES / p) ** 2 / left).cumsum()]


@dataclass(frozen=True)
class LinearModel:
    """The least-squares fit of a design's target on its controls and a few predictors."""

    design: Design
    predictors: dict[Predictor, np.ndarray]  # each one's unfiltered values, (T,), already lagged

    @classmethod
    def of(cls, design: Design, series: WorkingSet, predictors: Sequence[Predictor]) -> LinearModel:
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
        """A predictor and the target on the usable rows, standardised, given all the rest."""
        rest, rows = self.without(predictor).as_controls, self.design.rows
        values = filtered(self.predictors[predictor], rest.filter)[rows]
        return standardised(values, rest.span(rows)), standardised(rest.response(rows))

    def with_refitted_filter(self, least_order: int = 0) -> LinearModel:
        """One Cochrane-Orcutt step: the filter becomes the autoregression of the errors."""
        design, rows = self.design, self.design.rows
        table = np.vstack([design.y, self.as_controls.controls])
        table = table - table[:, rows].mean(axis=1, keepdims=True)
        used = filtered(table, design.filter)[:, rows]
        used = used - used.mean(axis=1, keepdims=True)
        scale = np.linalg.norm(used[1:], axis=1) + 1e-300
        coef = np.linalg.lstsq(used[1:].T / scale, used[0], rcond=1e-7)[0] / scale
        refitted = design.filtered_by(autoregression(table[0] - coef @ table[1:], least_order))
        if 2 * len(refitted.rows) < len(design.filtered_by(()).rows):
            return self  # the filter would spread the target's holes over most of its steps
        return replace(self, design=refitted)

    def criterion(self, rows: np.ndarray, p: int) -> float:
        """n log(RSS) on `rows`, plus the cost of the predictors, the controls and the filter."""
        design, n = self.design, len(rows)
        costs = entry_costs(n - 1 - len(design.controls), p)
        rss = np.square(self.as_controls.response(rows)).sum() + 1e-300
        fixed = len(design.filter) + len(design.controls)
        cost = costs[len(self.predictors)] if len(self.predictors) < len(costs) else np.inf
        return float(n * (np.log(rss) + cost) + np.log(n) * fixed)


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
    with at least `least_order` terms, or kept as it is if that is None.
    """
    for _ in range(REFITS):
        start = _Search(design, series, p).best(start)
        model = LinearModel.of(design, series, start)
        if least_order is None:
            break
        model, before = model.with_refitted_filter(least_order), design.filter
        design = model.design
        old, new = (np.pad(f, (0, MAX_ORDER - len(f))) for f in (before, design.filter))
        if np.abs(new - old).max() < 0.03:
            break
    return model


def best_model(
    designs: Sequence[Design], series: WorkingSet, p: int, least_order: int | None
) -> LinearModel:
    """The best of the `stepwise` models that start from each design's filter.

    The target's memory may come from its predictors or from its noise, and a search that starts
    from the wrong guess can find nothing.
    """
    models = [stepwise(design, series, p, least_order) for design in designs]
    rows = common_rows([model.design for model in models])
    return min(models, key=lambda model: model.criterion(rows, p))


class _Search:
    """Minimise log(RSS) + entry_costs[k] over sets of k predictors, from their correlations."""

    def __init__(self, design: Design, series: WorkingSet, p: int) -> None:
        self.problem = design.problem(series, design.rows)
        assert self.problem.data is not None
        z, y = self.problem.data
        self.total = float(y @ y) / len(y)
        self.varies = rms(z) > 0
        degrees = len(y) - 1 - len(design.controls)
        self.costs = entry_costs(degrees, p)
        self.most = degrees // 4  # so that half of the rows can still fit them
        self._gram_rows: dict[int, np.ndarray] = {}

    def best(self, start: Sequence[Predictor]) -> list[Predictor]:
        names = self.problem.predictors
        strongest = np.argsort(-np.abs(self.problem.corr).round(12), kind="stable")
        starts = [[names.index(name) for name in start][: self.most]]
        starts += [[j] for j in strongest[1 : 1 + RESTARTS].tolist() if self.most]
        found = [self._descend([j for j in start if self.varies[j]]) for start in starts]
        return [names[j] for j in sorted(min(found, key=lambda pair: round(pair[0], 9))[1])]

    def _descend(self, model: list[int]) -> tuple[float, list[int]]:
        """Add several predictors, drop them all one by one, and repeat from the best set seen."""
        best = (np.inf, model)
        while True:
            model, before = best[1].copy(), best
            for _ in range(min(LOOK_AHEAD, self.most - len(model))):
                gains = self._gains(model)
                if gains.max(initial=0) > 1e-12 * self.total:
                    model.append(int((gains >= gains.max() * (1 - 1e-9)).argmax()))
            while True:
                rss, losses = self._losses(model)
                if (value := np.log(rss) + self.costs[len(model)]) < best[0] - 1e-9:
                    best = (value, model.copy())
                if not model:
                    break
                del model[int(losses.argmin())]
            if best is before:
                return best

    def _gram(self, model: list[int]) -> np.ndarray:
        for j in model:
            if j not in self._gram_rows:
                self._gram_rows[j] = self.problem.gram(j)
        return np.reshape([self._gram_rows[j] for j in model], (len(model), len(self.varies)))

    def _gains(self, model: list[int]) -> np.ndarray:
        """By how much each further predictor would lower RSS / n."""
        gram, corr = self._gram(model), self.problem.corr
        weights = np.linalg.inv(gram[:, model] + 1e-12 * np.eye(len(model))) @ gram
        variance = self.varies - (weights * gram).sum(axis=0)
        return (corr - corr[model] @ weights) ** 2 / np.where(variance > 1e-6, variance, np.inf)

    def _losses(self, model: list[int]) -> tuple[float, np.ndarray]:
        """RSS / n, and by how much dropping each predictor would raise it."""
        inverse = np.linalg.inv(self._gram(model)[:, model] + 1e-12 * np.eye(len(model)))
        coef = inverse @ self.problem.corr[model]
        rss = max(self.total - coef @ self.problem.corr[model], 1e-9 * self.total, 1e-300)
        return rss, coef**2 / inverse.diagonal()
