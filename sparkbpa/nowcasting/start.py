"""The first stage: workers settle each target's horizons and scale, and plan its selections."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from sparkbpa.errors import InputError
from sparkbpa.model.dataset import Dataset, TargetData
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.records import Run
from sparkbpa.model.refusals import Attempt, Refusals, or_refusal
from sparkbpa.model.releases import Releases
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.separate import each_selection
from sparkbpa.model.workers import call_each
from sparkbpa.nowcasting.horizon import DatedPlan, Horizon
from sparkbpa.nowcasting.stored import check_targets, inherited, under_threshold
from sparkbpa.stability.groups import Group, groups
from sparkbpa.stability.plan import PLANNING


class Start(NamedTuple):
    """One group at one horizon. It has either the plans of its selections, or a stored one."""

    horizon: Horizon
    plans: dict[int, DatedPlan]  # by their stops
    stored: Run | None


@dataclass(frozen=True)
class _Brief:
    """What a worker needs for one part of the data."""

    data: TargetData
    releases: Mapping[str, Releases]  # of any targets and controls with vintages or a finer step
    first_vintage: int
    select_options: SelectOptions
    options: NowcastOptions
    stored: Sequence[Run]  # the stored selection of each of its groups


def start(
    data: Dataset,
    parts: Sequence[TargetData],
    select_options: SelectOptions,
    options: NowcastOptions,
    stored: Run | None,
    refusals: Refusals,
) -> list[Start]:
    """Each group's horizons in ascending order. `run.nowcast` describes the parameters."""
    selections = each_selection(stored) if stored else []
    first_vintage = data.origin.first_vintage()
    calls = []
    for part in parts:
        own = [run for run in selections if not run.record.targets.keys().isdisjoint(part.targets)]
        if stored:
            # The stored run's other targets were no candidates, so they stay out.
            others = {*stored.record.targets, *stored.record.targets_left_out} - {*part.targets}
            part = replace(part, left_out=part.left_out | dict.fromkeys(others, "another target"))
        releases = data.releases(part, [*part.target_names, *map(str, part.controls)])
        brief = _Brief(
            part, releases, first_vintage, select_options, options, own or selections[:1]
        )
        calls.append(partial(_attempts, brief))
    return refusals.sift(chain(*call_each(data.panel.workers, PLANNING, calls)))


def _attempts(brief: _Brief) -> list[Attempt[Start]]:
    try:
        return list(_with_stored(brief) if brief.stored else _with_plans(brief))
    except InputError as error:
        return [(brief.data.target_names, error)]


def _with_plans(brief: _Brief) -> Iterator[Attempt[Start]]:
    horizons = _horizons(brief, brief.select_options, None)
    longest = horizons[-1]  # whose first estimate is the earliest
    for group in groups(longest.training, longest.training_stop, longest.settings):
        for horizon in horizons:
            yield group.targets, or_refusal(_planned, horizon, group)


def _planned(horizon: Horizon, group: Group) -> Start:
    horizon = horizon.for_group(group)
    return Start(horizon, {stop: horizon.plan(stop) for stop in horizon.stops}, None)


def _with_stored(brief: _Brief) -> Iterator[Attempt[Start]]:
    check_targets([run.record for run in brief.stored], brief.data)
    for run in brief.stored:
        run = under_threshold(run, brief.select_options)
        select_options = inherited(brief.select_options, run.record, brief.options.horizons[0])
        for horizon in _horizons(brief, select_options, run):
            group = Group(horizon.settings.transform, tuple(run.record.targets))
            yield group.targets, Start(horizon.for_group(group), {}, run)


def _horizons(brief: _Brief, select_options: SelectOptions, stored: Run | None) -> list[Horizon]:
    """Lags are the shortest horizon's, and grow with the horizon."""
    horizons = []
    for ahead in brief.options.horizons:
        further = ahead - brief.options.horizons[0]
        lags = tuple(lag + further for lag in select_options.lags)
        horizon = Horizon.of(
            brief.data,
            brief.releases,
            brief.first_vintage,
            replace(select_options, lags=lags),
            replace(brief.options, horizon=(ahead,)),
            stored.record if stored else None,
        )
        horizons.append(horizon)
    return horizons
