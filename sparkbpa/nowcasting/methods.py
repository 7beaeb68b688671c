"""The methods whose estimates a nowcast reports: the product's own, `stable`, and the baselines.

A method is a function from a `Backtest` to a `Replay`, listed in one of the two tables at the end.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.nowcasting import baselines, models
from sparkbpa.nowcasting.ensemble import Ensemble, Estimate, Replay
from sparkbpa.nowcasting.history import Term
from sparkbpa.nowcasting.inputs import Inputs
from sparkbpa.nowcasting.rolling import Model
from sparkbpa.nowcasting.schedule import Schedule
from sparkbpa.nowcasting.timeline import WARM_UP, Timeline
from sparkbpa.prepare.regression import plain_design

log = logging.getLogger("sparkbpa")


@dataclass(frozen=True)
class Backtest:
    """One target's schedule of estimates, and what a method may use to make them."""

    inputs: Inputs
    timeline: Timeline
    target: str
    schedule: Schedule
    notes: Notes

    @cached_property
    def as_published(self) -> Schedule:
        """The schedule for a method that knows nothing of revisions."""
        return self.schedule.as_published()

    @property
    def autoregression(self) -> Model:
        options = self.inputs.horizon.options
        return models.autoregression(self.target, options.first_lag, options.window)

    @property
    def seasonal_lag(self) -> int | None:
        """The smallest whole number of seasons, in steps, at which the target is known."""
        period = round(self.timeline.history_settings.period or 0)
        if not period:
            return None
        return period * math.ceil(self.inputs.horizon.options.first_lag / period)


Method = Callable[[Backtest], Replay | None]  # gives None where it does not apply


def each_method(backtest: Backtest) -> Iterator[tuple[str, Replay]]:
    """The name and the estimates of each method that the run reports, in the tables' order."""
    names = list(ALWAYS_RUN)
    position = names.index("ar") + 1
    names[position:position] = dict.fromkeys(backtest.inputs.horizon.options.baselines)
    for name in names:
        if name in ON_REQUEST:
            log.info("Baseline %s", name)
        replay = (ALWAYS_RUN | ON_REQUEST)[name](backtest)
        if replay is not None:
            yield name, replay


def stable(backtest: Backtest) -> Replay:
    """The product's ensemble. Each selection serves the steps until the next is made."""
    inputs = backtest.inputs
    horizon = inputs.horizon
    schedule = backtest.schedule
    controls = [Term.of(str(name), horizon.settings.lags[0]) for name in horizon.data.controls]
    later_starts = [horizon.first_estimate(stop) for stop in horizon.stops[1:]]
    switches = np.searchsorted(np.maximum.accumulate(schedule.steps), later_starts).tolist()
    begins = [0, *switches]
    ends = [*switches, len(schedule.steps)]
    estimates: list[Estimate] = []
    for stop, begin, end in zip(horizon.stops, begins, ends, strict=True):
        members = models.Members(
            base=backtest.autoregression,
            selection=inputs.selections[stop],
            history=backtest.timeline.known_for(horizon.first_estimate(stop), backtest.target),
            stop=stop,
            kind=horizon.options.model,
            controls=controls,
            seasonal_lag=backtest.seasonal_lag,
            weak_names=inputs.weak.get(backtest.target, []),
            lags=horizon.settings.lags,
        )
        if members.stable.empty:
            _warn_of_empty_stable_set(backtest, stop)
        if begin < end:
            warm_up = min(begin, WARM_UP)
            ensemble = Ensemble(members.models(), members.label)
            estimates += ensemble.replay(schedule.part(begin - warm_up, end))[warm_up:]
    return Replay(len(members.stable), estimates)


def _warn_of_empty_stable_set(backtest: Backtest, stop: int) -> None:
    fallback = "the autoregression"
    if backtest.inputs.weak.get(backtest.target):
        fallback = "the target's past and on weak predictors"
    until = backtest.inputs.horizon.data.label(stop - 1)
    backtest.notes.warn(
        f"The stable set of {backtest.target} up to {until} is empty, "
        f"so its estimates fall back to {fallback}."
    )


def _last(backtest: Backtest) -> Replay:
    lag = backtest.inputs.horizon.options.first_lag
    return Replay(1, baselines.last_values(backtest.as_published, backtest.target, lag))


def _seasonal(backtest: Backtest) -> Replay | None:
    lag = backtest.seasonal_lag
    if not lag:
        return None
    return Replay(1, baselines.last_values(backtest.as_published, backtest.target, lag))


def _autoregression(backtest: Backtest) -> Replay:
    model = backtest.autoregression
    return Replay(len(model.terms), Ensemble([model]).replay(backtest.as_published))


def _seasonal_autoregression(backtest: Backtest) -> Replay | None:
    if not backtest.seasonal_lag:
        return None
    model = replace(backtest.autoregression, season=backtest.seasonal_lag)
    return Replay(len(model.terms) + 2, Ensemble([model]).replay(backtest.as_published))


def _own_past(backtest: Backtest) -> Replay:
    model = models.made_robust(backtest.autoregression)
    n_predictors = len(model.usual_terms(backtest.timeline.latest))
    return Replay(n_predictors, Ensemble([model]).replay(backtest.schedule))


def _argo(backtest: Backtest) -> Replay:
    shortlist = backtest.inputs.for_baselines[backtest.target]
    lags = backtest.inputs.horizon.settings.lags
    predictors = [(name, lag) for name in shortlist for lag in lags]
    return baselines.argo(backtest.as_published, backtest.autoregression, predictors)


def _selected_once(selector: str, backtest: Backtest) -> Replay:
    """Rolling least squares on what another selector chooses from the training span."""
    horizon = backtest.inputs.horizon
    target = backtest.target
    stop = horizon.training_stop
    default_lags = 0 if horizon.settings.preset == "paper" else models.OWN_LAGS
    settings = replace(
        horizon.settings,
        target_lags=horizon.settings.target_lags or default_lags,
        penalize_target_lags=True,
    )
    history = backtest.timeline.known_for(horizon.first_estimate(stop), target)
    targets = {name: history.observed[name][:stop] for name in horizon.targets}
    design = plain_design(target, targets, horizon.targets, settings, horizon.options.first_lag)
    shortlist = backtest.inputs.for_baselines[target]
    problem = design.problem({name: history.filled[name][:stop] for name in shortlist}, design.rows)
    q = backtest.inputs.selections[stop].record.method.q or 1
    chosen = baselines.choose(selector, problem, target, q)
    model = replace(backtest.autoregression, terms=tuple(Term.of(*pair) for pair in chosen))
    return Replay(len(chosen), Ensemble([model]).replay(backtest.as_published))


# report/answers.py has the words for each of these baselines, which use no candidates.
ALWAYS_RUN: dict[str, Method] = {
    "stable": stable,
    "last": _last,
    "seasonal": _seasonal,
    "ar": _autoregression,
    "seasonal-ar": _seasonal_autoregression,
    "own-past": _own_past,
}
# `Baseline` in model/nowcast_options.py lists these names as the choices of --baselines.
ON_REQUEST: dict[str, Method] = {
    "argo": _argo,
    "q-lasso": partial(_selected_once, "q-lasso"),
    "cv-lasso": partial(_selected_once, "cv-lasso"),
    "elastic-net": partial(_selected_once, "elastic-net"),
    "adaptive-lasso": partial(_selected_once, "adaptive-lasso"),
    "aic": partial(_selected_once, "aic"),
}
