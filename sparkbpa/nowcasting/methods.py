"""The methods whose estimates a nowcast reports: the product's own, `stable`, and the baselines.

A method is a function from a `Task` to an `Estimator`, listed in one of the two tables at the end.
A task holds no data, so an estimator has only the `Known` with which it is called.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.settings import Settings
from sparkbpa.nowcasting import baselines, models
from sparkbpa.nowcasting.ensemble import Ensemble, Estimate, Estimator
from sparkbpa.nowcasting.history import HistorySettings, Term
from sparkbpa.nowcasting.known import Known, Selection
from sparkbpa.nowcasting.rolling import Model
from sparkbpa.nowcasting.schedule import WARM_UP
from sparkbpa.prepare.regression import plain_design

FIRST_ROWS = 20  # after a change, from which a new member learns before its errors count


@dataclass(frozen=True)
class Task:
    """To estimate one target at one horizon."""

    target: str
    controls: Sequence[str]
    options: NowcastOptions
    settings: Settings
    history_settings: HistorySettings

    @property
    def autoregression(self) -> Model:
        return models.autoregression(self.target, self.options.first_lag, self.options.window)

    @property
    def seasonal_lag(self) -> int | None:
        """The smallest whole number of seasons, in steps, at which the target is known."""
        period = round(self.history_settings.period or 0)
        if not period:
            return None
        return period * math.ceil(self.options.first_lag / period)


Method = Callable[[Task], Estimator | None]  # gives None where it does not apply


def each_method(task: Task) -> Iterator[tuple[str, Estimator]]:
    """The name and a new estimator of each method that the run reports, in the tables' order."""
    names = list(ALWAYS_RUN)
    position = names.index("ar") + 1
    names[position:position] = dict.fromkeys(task.options.baselines)
    for name in names:
        estimator = (ALWAYS_RUN | ON_REQUEST)[name](task)
        if estimator is not None:
            yield name, estimator


class Stable:
    """The product's estimator: an ensemble that is built anew from each selection."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.selection: Selection | None = None
        self.ensemble = Ensemble([], n_predictors=0)
        self.earlier: deque[Known] = deque(maxlen=WARM_UP)

    def __call__(self, known: Known) -> Estimate:
        if known.selections[-1] is not self.selection:
            self.selection = known.selections[-1]
            self.ensemble = self._ensemble(known.selections)
            # Repeating the last estimates gives the new members a record.
            for earlier in self.earlier:
                if not self.selection.since or earlier.step >= self.selection.since + FIRST_ROWS:
                    self.ensemble(earlier)
        self.earlier.append(known)
        return self.ensemble(known)

    def _ensemble(self, selections: Sequence[Selection]) -> Ensemble:
        """After a change the first members stay, in case it was a false alarm.

        The new stable set is one further member. It counts as much as they do together, since
        their number would otherwise outweigh its record.
        """
        members = self._members(selections[-1])
        if not selections[-1].since:
            return Ensemble(members.models(), len(members.stable), members.label)
        all_models = self._members(selections[0]).models()
        new = models.with_stable_clusters(members)
        if new:
            all_models.append(
                replace(new, votes=sum(old.n_fits for old in all_models) / new.n_fits)
            )
        return Ensemble(all_models, len(members.stable), members.label)

    def _members(self, selection: Selection) -> models.Members:
        task = self.task
        return models.Members(
            base=replace(task.autoregression, since=selection.since),
            selection=selection.run,
            known=selection.known,
            stop=selection.stop,
            kind=task.options.model,
            controls=[Term.of(name, task.settings.lags[0]) for name in task.controls],
            seasonal_lag=task.seasonal_lag,
            weak_names=selection.weak_names,
            lags=task.settings.lags,
        )


class StableSetAlone(Stable):
    """One regression on the stable clusters, whose errors show whether they still work.

    The ensemble's errors would not, since it soon gives little weight to what has stopped.
    """

    def _ensemble(self, selections: Sequence[Selection]) -> Ensemble:
        members = self._members(selections[-1])
        model = models.with_stable_clusters(members) or members.base
        return Ensemble(
            [replace(model, half_lives=(math.inf,))], len(members.stable), members.label
        )


def _last(task: Task) -> Estimator:
    return partial(baselines.last_value, lag=task.options.first_lag)


def _seasonal(task: Task) -> Estimator | None:
    if not task.seasonal_lag:
        return None
    return partial(baselines.last_value, lag=task.seasonal_lag)


def _autoregression(task: Task) -> Estimator:
    model = task.autoregression
    return _blind_to_revisions(Ensemble([model], len(model.terms)))


def _seasonal_autoregression(task: Task) -> Estimator | None:
    if not task.seasonal_lag:
        return None
    model = replace(task.autoregression, season=task.seasonal_lag)
    return _blind_to_revisions(Ensemble([model], len(model.terms) + 2))


def _own_past(task: Task) -> Estimator:
    model = models.made_robust(task.autoregression)
    return Ensemble([model], len(model.usual_terms(task.history_settings)))


def _argo(task: Task) -> Estimator:
    def estimate(known: Known) -> Estimate:
        names = known.selections[0].baseline_names
        predictors = [(name, lag) for name in names for lag in task.settings.lags]
        return baselines.argo(known, task.autoregression, predictors)

    return _blind_to_revisions(estimate)


def _selected_once(selector: str, task: Task) -> Estimator:
    """Rolling least squares on what another selector chooses from the training span."""

    @cache
    def ensemble(selection: Selection) -> Ensemble:
        terms = _chosen_by(selector, task, selection)
        return Ensemble([replace(task.autoregression, terms=terms)], len(terms))

    return _blind_to_revisions(lambda known: ensemble(known.selections[0])(known))


def _chosen_by(selector: str, task: Task, selection: Selection) -> tuple[Term, ...]:
    known = selection.known
    stop = selection.stop
    default_lags = 0 if task.settings.preset == "paper" else models.OWN_LAGS
    settings = replace(
        task.settings,
        target_lags=task.settings.target_lags or default_lags,
        penalize_target_lags=True,
    )
    targets = {name: known.observed(name)[:stop] for name in task.history_settings.targets}
    design = plain_design(task.target, targets, list(targets), settings, task.options.first_lag)
    candidates = {name: known.filled(name)[:stop] for name in selection.baseline_names}
    q = selection.run.record.method.q or 1
    chosen = baselines.choose(selector, design.problem(candidates, design.rows), task.target, q)
    return tuple(Term.of(name, lag) for name, lag in chosen)


def _blind_to_revisions(estimator: Estimator) -> Estimator:
    return lambda known: estimator(known.as_published())


# report/answers.py has the words for each of these baselines, which use no candidates.
ALWAYS_RUN: dict[str, Method] = {
    "stable": Stable,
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
