"""What the models of each horizon start from: selections, shortlists, and those series' values.

Each stage takes all the horizons at once, so that they share its scans of the candidates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

from sparkbpa.model.panel import Panel, fetch
from sparkbpa.model.records import Run
from sparkbpa.model.releases import Releases
from sparkbpa.model.stages import stage
from sparkbpa.nowcasting import shortlists
from sparkbpa.nowcasting.history import HistorySettings
from sparkbpa.nowcasting.horizon import Horizon
from sparkbpa.nowcasting.models import promising
from sparkbpa.nowcasting.schedule import warm_up_steps
from sparkbpa.nowcasting.shortlists import Search, Shortlists
from sparkbpa.nowcasting.stored import with_lags
from sparkbpa.nowcasting.watch import Change
from sparkbpa.prepare.dynamics import calendar_periods
from sparkbpa.stability import algorithm
from sparkbpa.stability.plan import Plan

Selections = dict[int, Run]  # by the number of steps that each saw, ascending
Task = TypeVar("Task", Plan, Search)
Key = TypeVar("Key")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Inputs:
    """The outcome of one horizon's searches."""

    horizon: Horizon
    selections: Selections
    weak: Shortlists  # the candidates for the ensemble's weak terms
    for_baselines: Shortlists
    changes: tuple[Change, ...] = ()  # that the later selections follow

    @property
    def latest_selection(self) -> Run:
        return self.selections[max(self.selections)]

    @property
    def history_settings(self) -> HistorySettings:
        return _history_settings(self.horizon, self.selections)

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


def select(horizons: Sequence[Horizon]) -> list[Selections]:
    """Make each horizon's selections, or take its stored one."""
    if horizons[0].stored:
        return [
            {horizon.training_stop: with_lags(horizon.stored, horizon.settings.lags)}
            for horizon in horizons
            if horizon.stored
        ]
    plans = [{stop: horizon.plan(stop) for stop in horizon.stops} for horizon in horizons]
    return in_shared_scans(algorithm.select, plans)


def shortlist(horizons: Sequence[Horizon], selections: Sequence[Selections]) -> list[Inputs]:
    """Find the candidates that each horizon's models use beside the selected ones."""
    searches = [_searches(*pair) for pair in zip(horizons, selections, strict=True)]
    answers = in_shared_scans(shortlists.find, searches)
    return [
        Inputs(horizon, selected, lists.get("weak", {}), lists.get("baselines", {}))
        for horizon, selected, lists in zip(horizons, selections, answers, strict=True)
    ]


def fetch_candidates(all_inputs: Sequence[Inputs]) -> list[dict[str, Releases]]:
    """The releases of each horizon's candidates, but for any that are gone or excluded.

    Series with vintages or a finer step come from their sources, and the rest from the panel.
    """
    datasets = [inputs.horizon.data for inputs in all_inputs]
    wanted = [
        inputs.candidate_names() - inputs.horizon.data.left_out.keys() for inputs in all_inputs
    ]
    with stage("Fetching the series for the nowcast"):
        candidates = [
            data.releases(sorted(names)) for data, names in zip(datasets, wanted, strict=True)
        ]
        lacking = [names - held.keys() for names, held in zip(wanted, candidates, strict=True)]
        fetched = fetch(datasets[0].panel, sorted(set(chain(*lacking))))
    for data, names, held in zip(datasets, lacking, candidates, strict=True):
        for name in sorted(names & fetched.keys()):
            held[name] = Releases.final(fetched[name][data.skipped :])
    return candidates


def in_shared_scans(
    carry_out: Callable[[Panel, list[Task]], Sequence[Answer]],
    groups: Sequence[dict[Key, tuple[Panel, Task]]],
) -> list[dict[Key, Answer]]:
    """Answer each task. Those on one panel go together; an earlier vintage is another panel."""
    pairs = list(chain(*(group.values() for group in groups)))
    panels = {id(panel): panel for panel, _ in pairs}
    answers: dict[int, Answer] = {}
    for panel in panels.values():
        tasks = [task for its_panel, task in pairs if its_panel is panel]
        answers.update(zip(map(id, tasks), carry_out(panel, tasks), strict=True))
    return [{key: answers[id(task)] for key, (_, task) in group.items()} for group in groups]


def _searches(horizon: Horizon, selections: Selections) -> dict[str, tuple[Panel, Search]]:
    selection = selections[horizon.training_stop]
    searches = {}
    if horizon.options.model == "robust" and horizon.settings.preset != "paper":
        history_settings = _history_settings(horizon, selections)
        searches["weak"] = shortlists.for_weak_terms(
            horizon.training, selection, horizon.training_stop, horizon.settings, history_settings
        )
    if horizon.options.baselines:
        _, plan = horizon.plan(horizon.training_stop)
        searches["baselines"] = shortlists.for_baselines(horizon.training, plan, selection)
    return {name: (horizon.training.panel, search) for name, search in searches.items()}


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
