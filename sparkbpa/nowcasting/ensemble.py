"""Several models as one: weighted by their record, and blended with any early published figure."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from sparkbpa.nowcasting.accuracy import by_record
from sparkbpa.nowcasting.history import Term
from sparkbpa.nowcasting.known import EarlyFigure, Known
from sparkbpa.nowcasting.rolling import Model, RollingRegression

MEMORY = 0.98  # the factor by which a squared error's part in a fit's loss falls at each step
CACHED_PER_MODEL = 16  # regressions, one for each pattern of missing inputs
PAST = "past"
EARLY_FIGURE = "early figure"

Label = Callable[[Term], Hashable]  # names the part of an estimate to which a term belongs


class Estimate(NamedTuple):
    """One step's estimate, on the transformed scale."""

    value: float
    scale: float = 1.0  # how much wider than usual its interval is
    parts: dict[Hashable, float] | None = None  # they add up to `value`
    n_predictors: int = 0


# One of these is called for each estimate of a schedule in turn, and may learn as it goes.
Estimator = Callable[[Known], Estimate]


class Prediction(NamedTuple):
    """What the models alone say of one step."""

    estimate: Estimate
    by_fit: np.ndarray  # (fits,): the values of which the estimate is the weighted mean
    spread: float  # the same mean of the fits' residual standard deviations


class Ensemble:
    """An `Estimator`: the models' fits, with weights that fall with the square of recent loss."""

    def __init__(
        self, models: Sequence[Model], n_predictors: int, label: Label | None = None
    ) -> None:
        """With a `label`, each estimate comes with its parts."""
        self.models = models
        self.n_predictors = n_predictors
        self.label = label
        self.loss = np.zeros(sum(model.n_fits for model in models))
        self.votes = np.array([model.votes for model in models for _ in range(model.n_fits)])
        self._unscored: dict[int, np.ndarray] = {}  # each fit's value, by the estimate's number
        # These cache the regressions on one vintage, and the labels of their terms.
        self._vintage: Known | None = None
        self._regressions: dict[tuple[Model, tuple[Term, ...]], RollingRegression] = {}
        self._labels: dict[RollingRegression, tuple[list[Hashable], np.ndarray]] = {}

    def __call__(self, known: Known) -> Estimate:
        self._learn(known.outcomes)
        prediction = self._filter(known)
        self._unscored[known.number] = prediction.by_fit
        return prediction.estimate._replace(n_predictors=self.n_predictors)

    def _learn(self, outcomes: np.ndarray) -> None:
        for number in [number for number in self._unscored if number < len(outcomes)]:
            squared_errors = np.square(self._unscored.pop(number) - outcomes[number])
            if np.isfinite(squared_errors).all():
                self.loss = MEMORY * self.loss + squared_errors

    def _filter(self, known: Known) -> Prediction:
        """A Kalman filter through the early figures up to a step. Each result is the next's lag."""
        figures = known.early_figures()
        if not figures:
            return self._predict(known)
        variance = 0.0
        for step in sorted({*figures, known.step}):
            prediction = self._predict(known.at(step))
            estimate = prediction.estimate
            variance += prediction.spread**2
            if step in figures:
                estimate, variance = _blend(estimate, variance, figures[step])
            if step < known.step:
                known = known.with_lag(step, estimate.value)
        widening = variance**0.5 / prediction.spread if prediction.spread > 0 else 1.0
        return prediction._replace(estimate=estimate._replace(scale=estimate.scale * widening))

    def _predict(self, known: Known) -> Prediction:
        """Fit to what is trusted, and predict the step."""
        weights = by_record(self.loss) * self.votes
        weights /= weights.sum()
        by_fit = np.zeros(len(weights))
        spreads = np.zeros(len(weights))
        scales = np.ones(len(weights))
        parts: dict[Hashable, float] = defaultdict(float)
        first = 0
        for model in self.models:
            its_fits = slice(first, first + model.n_fits)
            first = its_fits.stop
            terms = model.terms_at(known)
            regression = self._regression(known, model, terms)
            fits = regression.estimate(known)
            by_fit[its_fits] = fits.estimates
            spreads[its_fits] = fits.spreads
            if not set(model.terms) <= set(terms):
                # Some inputs are missing, so the interval widens as much as the residuals do.
                complete = self._regression(known, model, model.usual_terms(known.settings))
                usual = complete.estimate(known).spreads
                is_wider = (fits.spreads > usual) & (usual > 0)
                np.divide(fits.spreads, usual, out=scales[its_fits], where=is_wider)
            self._add_parts(parts, regression, weights[its_fits] @ fits.effects)
        value = float(by_fit @ weights)
        parts[PAST] += value - sum(parts.values())  # the target's own mean belongs to its past
        estimate = Estimate(value, float(scales @ weights), dict(parts) if self.label else None)
        return Prediction(estimate, by_fit, float(spreads @ weights))

    def _add_parts(
        self, parts: dict[Hashable, float], regression: RollingRegression, effects: np.ndarray
    ) -> None:
        """Add each term's effect, (terms,), to the part to which it belongs."""
        if self.label is None:
            return
        if regression not in self._labels:
            labels = [self.label(term) for term in regression.terms]
            distinct = list(dict.fromkeys(labels))
            numbers = np.array([distinct.index(label) for label in labels], int)
            self._labels[regression] = (distinct, numbers)
        distinct, numbers = self._labels[regression]
        for label, effect in zip(distinct, np.bincount(numbers, effects), strict=True):
            parts[label] += effect

    def _regression(self, known: Known, model: Model, terms: tuple[Term, ...]) -> RollingRegression:
        is_full = len(self._regressions) > CACHED_PER_MODEL * len(self.models)
        if is_full or not (self._vintage and known.has_vintage_of(self._vintage)):
            self._vintage = known
            self._regressions = {}
            self._labels = {}
        if (model, terms) not in self._regressions:
            self._regressions[model, terms] = RollingRegression(known, model, terms)
        return self._regressions[model, terms]


def _blend(estimate: Estimate, variance: float, figure: EarlyFigure) -> tuple[Estimate, float]:
    """The mean of an estimate and an early figure, weighted by precision, and its variance."""
    if figure.variance == 0 or not np.isfinite(estimate.value):
        value, variance = figure
    else:
        gain = variance / (variance + figure.variance)
        value = estimate.value + gain * (figure.value - estimate.value)
        variance *= 1 - gain
    parts = estimate.parts
    if parts:
        parts = parts | {EARLY_FIGURE: value - estimate.value}
    return Estimate(value, estimate.scale, parts), variance
