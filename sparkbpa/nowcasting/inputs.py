"""What the models of each horizon start from: selections, shortlists, and those series' values.

Each stage takes all the horizons at once, so that they share its scans of the candidates.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

from sparkbpa.errors import InputError
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.panel import Panel
from sparkbpa.model.records import Run
from sparkbpa.model.refusals import Attempt, Refusals
from sparkbpa.model.releases import NOW
from sparkbpa.model.workers import call_each
from sparkbpa.nowcasting import shortlists
from sparkbpa.nowcasting.history import HistorySettings
from sparkbpa.nowcasting.horizon import Horizon
from sparkbpa.nowcasting.models import promising
from sparkbpa.nowcasting.schedule import warm_up_steps
from sparkbpa.nowcasting.shortlists import Search, Shortlists
from sparkbpa.nowcasting.start import Start
from sparkbpa.nowcasting.stored import with_lags
from sparkbpa.nowcasting.watch import Change
from sparkbpa.prepare.dynamics import calendar_periods
from sparkbpa.stability import algorithm
from sparkbpa.stability.plan import Plan

Selections = dict[int, Run]  # by the number of steps that each saw, ascending
Task = TypeVar("Task", Plan, Search)
Key = TypeVar("Key")
Answer = TypeVar("Answer")


class Pool(NamedTuple):
    """What a group's targets are to give the others."""

    transforms: frozenset[str]  # in which any of the run's targets borrow
    own_ids: dict[str, tuple[str | None, ...]]  # each target's copy of each query, if it has one


@dataclass(frozen=True)
class Inputs:
    """The outcome of one horizon's searches."""

    horizon: Horizon
    selections: Selections
    stored: Run | None  # as it was before its lags were moved for this horizon
    weak: Shortlists = field(default_factory=dict)  # the candidates for the ensemble's weak terms
    for_baselines: Shortlists = field(default_factory=dict)
    pool: Pool | None = None
    changes: tuple[Change, ...] = ()  # that the later selections follow

    @property
    def latest_selection(self) -> Run:
        return self.selections[max(self.selections)]

    @property
    def history_settings(self) -> HistorySettings:
        return _history_settings(self.horizon, self.selections)

    def for_workers(self) -> Inputs:
        """The same without the largest tables, which no model needs."""
        selections = {}
        for stop, (record, tables) in self.selections.items():
            light = replace(tables, fits=tables.fits[:0], traces=tables.traces[:0])
            selections[stop] = Run(record, light)
        return replace(self, selections=selections, stored=None)

    def own_ids(self, target: str) -> list[str | None]:
        """A target's copy of each pooled query, or None if it has none that is allowed."""
        if self.pool is None:
            return []
        barred = shortlists.barred(self.horizon.data, self.selections[self.horizon.training_stop])
        return [None if name in barred else name for name in self.pool.own_ids[target]]

    def change_before(self, stop: int) -> Change | None:
        """The change since which the selection at `stop` saw the steps, if it did not see all."""
        earlier = [change for change in self.changes if change.noticed <= stop]
        return earlier[-1] if earlier else None

    def stops_after(self, change: Change) -> list[int]:
        """Those of the selections that were made on the steps since a change."""
        return [stop for stop in self.selections if self.change_before(stop) == change]

    def allowed(self, names: Sequence[str], stop: int) -> list[str]:
        """Those of some candidates that the selection on the steps before `stop` allows."""
        barred = shortlists.barred(self.horizon.data, self.selections[stop])
        return [name for name in names if name not in barred]

    def candidate_names(self) -> set[str]:
        """Every candidate that some model uses."""
        kind = self.horizon.options.model
        selected = [promising(run, kind)["series_id"] for run in self.selections.values()]
        names = set(chain(*selected, *self.weak.values(), *self.for_baselines.values()))
        return names - self.horizon.calendar.series.keys()


def select(data: Dataset, starts: Sequence[Start], refusals: Refusals) -> list[Inputs]:
    """Make each horizon's selections, or take its stored one."""
    outcomes = in_shared_scans(data, algorithm.select, [start.plans for start in starts])
    attempts: list[Attempt[Inputs]] = []
    for (horizon, _, stored), by_stop in zip(starts, outcomes, strict=True):
        runs = {stop: run for stop, run in by_stop.items() if isinstance(run, Run)}
        errors = [error for error in by_stop.values() if isinstance(error, InputError)]
        if stored:
            runs = {horizon.training_stop: with_lags(stored, horizon.settings.lags)}
        outcome = errors[0] if errors else Inputs(horizon, runs, stored)
        attempts.append((horizon.group.targets, outcome))
    return refusals.sift(attempts)


def shortlist(data: Dataset, all_inputs: Sequence[Inputs]) -> list[Inputs]:
    """Find the candidates that each horizon's models use beside the selected ones."""
    calls = [partial(_searches, inputs.for_workers()) for inputs in all_inputs]
    searches = call_each(data.panel.workers, "Preparing the shortlists", calls)
    answers = in_shared_scans(data, shortlists.find, searches)
    return [
        replace(inputs, weak=lists.get("weak", {}), for_baselines=lists.get("baselines", {}))
        for inputs, lists in zip(all_inputs, answers, strict=True)
    ]


def in_shared_scans(
    data: Dataset,
    carry_out: Callable[[Panel, list[Task]], Sequence[Answer]],
    groups: Sequence[Mapping[Key, tuple[int, Task]]],
) -> list[dict[Key, Answer]]:
    """Answer each task on the candidates of its date. Those that see the same ones go together."""
    by_date = defaultdict(list)
    for date, task in chain(*(group.values() for group in groups)):
        by_date[date if data.origin.has_revised_candidates else NOW].append(task)
    answers: dict[int, Answer] = {}
    for date, tasks in by_date.items():
        answers.update(zip(map(id, tasks), carry_out(data.panel_on(date), tasks), strict=True))
    return [{key: answers[id(task)] for key, (_, task) in group.items()} for group in groups]


def _searches(inputs: Inputs) -> dict[str, tuple[int, Search]]:
    horizon = inputs.horizon
    stop = horizon.training_stop
    selection = inputs.selections[stop]
    searches = {}
    if horizon.options.model == "robust" and horizon.settings.preset != "paper":
        searches["weak"] = shortlists.for_weak_terms(
            horizon.training, selection, stop, horizon.settings, inputs.history_settings
        )
    if horizon.options.baselines:
        searches["baselines"] = shortlists.for_baselines(horizon.plan(stop).plan, selection)
    return {name: (horizon.date_of(stop), search) for name, search in searches.items()}


def _history_settings(horizon: Horizon, selections: Selections) -> HistorySettings:
    stop = horizon.training_stop
    warm_up = warm_up_steps(horizon.training.observed(), stop)
    leading = dict.fromkeys(promising(selections[stop], horizon.options.model)["series_id"])
    return HistorySettings(
        calibration=int(warm_up.min(initial=stop)),
        first_lag=horizon.options.first_lag,
        period=_shortest_period(horizon, selections[stop]),
        witnesses=[name for name in leading if name not in horizon.targets],
        targets=horizon.targets,
        ahead=horizon.options.ahead,
    )


def _shortest_period(horizon: Horizon, selection: Run) -> float | None:
    """The steps in the shortest season: as given, or by the calendar, or as the selection found."""
    periods = list(horizon.settings.period or ())
    if not periods and horizon.data.steps_per_year:
        periods = list(calendar_periods(horizon.data.steps_per_year))
    if not periods:
        for target in selection.record.targets.values():
            periods += [season.period for season in target.season]
    period = min(periods, default=0)
    return period if 0 < round(period) < horizon.training_stop else None
