"""Several models as one: weighted by their record, and blended with any early published figure."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from sparkbpa.nowcasting.accuracy import by_record
from sparkbpa.nowcasting.history import History, Term
from sparkbpa.nowcasting.rolling import Model, RollingRegression
from sparkbpa.nowcasting.schedule import Moment, Schedule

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


class Replay(NamedTuple):
    """A method's estimate of each step of a schedule."""

    n_predictors: int
    estimates: list[Estimate]


class Prediction(NamedTuple):
    """What the models alone say of one step."""

    estimate: Estimate
    by_fit: np.ndarray  # (fits,): the values of which the estimate is the weighted mean
    spread: float  # the same mean of the fits' residual standard deviations


class Ensemble:
    """The models' fits, averaged with weights that fall with the square of their recent loss."""

    def __init__(self, models: Sequence[Model], label: Label | None = None) -> None:
        """With a `label`, each estimate comes with its parts."""
        self.models = models
        self.label = label
        self.target = models[0].target
        self.first_lag = models[0].first_lag
        self.loss = np.zeros(sum(model.n_fits for model in models))
        # These cache the regressions on one history, and the labels of their terms.
        self._history: History | None = None
        self._regressions: dict[tuple[Model, tuple[Term, ...]], RollingRegression] = {}
        self._labels: dict[RollingRegression, tuple[list[Hashable], np.ndarray]] = {}

    def replay(self, schedule: Schedule) -> list[Estimate]:
        """Make each estimate in turn, learning from each outcome once it is known."""
        estimates = []
        by_fit: list[np.ndarray] = []
        n_learnt = 0
        for step, moment, n_known in zip(
            schedule.steps, schedule.moments, schedule.known, strict=True
        ):
            for number in range(n_learnt, n_known):
                squared_errors = np.square(by_fit[number] - schedule.outcomes[number])
                if np.isfinite(squared_errors).all():
                    self.loss = MEMORY * self.loss + squared_errors
            n_learnt = max(n_learnt, n_known)
            prediction = self._filter(moment, int(step))
            estimates.append(prediction.estimate)
            by_fit.append(prediction.by_fit)
        return estimates

    def _filter(self, moment: Moment, step: int) -> Prediction:
        """A Kalman filter through the early figures up to a step. Each result is the next's lag."""
        history = moment.history
        if moment.figure_variance is None:
            return self._predict(moment, history, step)
        figures = history.observed[self.target]
        doubtful = [past for past in range(moment.trusted, step) if np.isfinite(figures[past])]
        variance = 0.0
        for current in (*doubtful, step):
            prediction = self._predict(moment, history, current)
            estimate = prediction.estimate
            variance += prediction.spread**2
            if np.isfinite(figures[current]):
                figure_variance = moment.figure_variance[current]
                estimate, variance = _blend(estimate, variance, figures[current], figure_variance)
            if current < step:
                values = history.observed[self.target].copy()
                values[current] = estimate.value
                history = history.with_series({self.target: values})
        widening = variance**0.5 / prediction.spread if prediction.spread > 0 else 1.0
        return prediction._replace(estimate=estimate._replace(scale=estimate.scale * widening))

    def _predict(self, moment: Moment, history: History, step: int) -> Prediction:
        """Fit to what is trusted at a moment, and predict a step from the lags in `history`."""
        weights = by_record(self.loss)
        stop = min(step - self.first_lag + 1, moment.trusted)
        by_fit = np.zeros(len(weights))
        spreads = np.zeros(len(weights))
        scales = np.ones(len(weights))
        parts: dict[Hashable, float] = defaultdict(float)
        first = 0
        for model in self.models:
            its_fits = slice(first, first + model.n_fits)
            first = its_fits.stop
            terms = model.terms_at(history, step)
            regression = self._regression(moment.history, model, terms)
            fits = regression.estimate(step, stop, history)
            by_fit[its_fits] = fits.estimates
            spreads[its_fits] = fits.spreads
            if not set(model.terms) <= set(terms):
                # Some inputs are missing, so the interval widens as much as the residuals do.
                complete = self._regression(moment.history, model, model.usual_terms(history))
                usual = complete.estimate(step, stop, history).spreads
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

    def _regression(
        self, history: History, model: Model, terms: tuple[Term, ...]
    ) -> RollingRegression:
        is_full = len(self._regressions) > CACHED_PER_MODEL * len(self.models)
        if is_full or history is not self._history:
            self._history = history
            self._regressions = {}
            self._labels = {}
        if (model, terms) not in self._regressions:
            self._regressions[model, terms] = RollingRegression(history, model, terms)
        return self._regressions[model, terms]


def _blend(
    estimate: Estimate, variance: float, figure: float, figure_variance: float
) -> tuple[Estimate, float]:
    """The mean of an estimate and an early figure, weighted by precision, and its variance."""
    if figure_variance == 0 or not np.isfinite(estimate.value):
        value = figure
        variance = figure_variance
    else:
        gain = variance / (variance + figure_variance)
        value = estimate.value + gain * (figure - estimate.value)
        variance *= 1 - gain
    parts = estimate.parts
    if parts:
        parts = parts | {EARLY_FIGURE: value - estimate.value}
    return Estimate(value, estimate.scale, parts), variance
