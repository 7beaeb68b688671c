"""Following change: when a stable set stops working, select again on the steps since."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil

from sparkbpa.errors import InputError, Notes
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.records import Run, Time
from sparkbpa.nowcasting.horizon import DatedPlan, Horizon
from sparkbpa.nowcasting.inputs import Inputs, in_shared_scans
from sparkbpa.nowcasting.watch import Change, Watch
from sparkbpa.stability import algorithm

SHORTEST_STRETCH = 40  # values of the target on which to select
GROWTH = 1.5  # a stretch gets a new selection each time that it has grown by this factor


def next_change(inputs: Inputs, watch: Watch) -> Change | None:
    """A change that the horizon is to follow, after those that it has followed already."""
    horizon = inputs.horizon
    if not horizon.follows_change:
        return None
    if not inputs.changes:
        has_stable_set = len(inputs.latest_selection.tables.selected) > 0
        return watch.first_change(0, horizon.training_stop) if has_stable_set else None
    stops = inputs.stops_after(inputs.changes[-1])
    return watch.first_change(horizon.first_estimate(stops[0]), stops[0]) if stops else None


def select_again(
    data: Dataset, changed: Sequence[tuple[Inputs, Change, Mapping[int, DatedPlan]]]
) -> list[Inputs]:
    """Each horizon's inputs, with the stable sets that the growing stretch since its change gives.

    All the selections share their scans. An empty stable set replaces none. Nobody asked for these
    selections, so one that a short stretch rules out fails no run.
    """
    outcomes = in_shared_scans(data, algorithm.select, [by_stop for _, _, by_stop in changed])
    all_inputs = []
    for (inputs, change, _), runs in zip(changed, outcomes, strict=True):
        selections = {stop: run for stop, run in inputs.selections.items() if stop < change.noticed}
        for stop, run in runs.items():
            if isinstance(run, Run) and len(run.tables.selected):
                selections[stop] = run
        all_inputs.append(replace(inputs, selections=selections, changes=(*inputs.changes, change)))
    return all_inputs


def stopped(inputs: Inputs, watch: Watch) -> Time | None:
    """About when the latest stable set stopped working, if its estimates show that it has."""
    first_step = 0
    change = inputs.change_before(max(inputs.selections))
    if change:
        first_step = inputs.horizon.first_estimate(inputs.stops_after(change)[0])
    since = watch.stopped_since(first_step)
    return None if since is None else inputs.horizon.data.label(since)


def describe_changes(inputs: Inputs, notes: Notes) -> None:
    """Say when the nowcast selected again. That is a warning if it found a new stable set."""
    label = inputs.horizon.data.label
    for change in inputs.changes:
        opening = (
            f"The stable set for {inputs.horizon.targets[0]} stopped working about "
            f"{label(change.since)}, which showed by {label(change.noticed - 1)}."
        )
        ends = ", ".join(str(label(stop - 1)) for stop in inputs.stops_after(change))
        if ends:
            notes.warn(f"{opening} The nowcast selected again on the steps since, up to {ends}.")
        else:
            notes.choices.append(f"{opening} The steps since have given no new one so far.")


def plans(horizon: Horizon, change: Change) -> Iterator[tuple[int, DatedPlan]]:
    """The stop and the plan of each selection on the growing stretch since a change."""
    observed = horizon.data.observed()
    stretch = observed[observed >= change.since]
    length = max(SHORTEST_STRETCH, int((stretch < change.noticed).sum()))
    while length <= len(stretch):
        stop = max(change.noticed, int(stretch[length - 1]) + 1)
        with suppress(InputError):  # The target may be constant on a stretch, for one.
            yield stop, horizon.plan(stop, change.since)
        length = ceil(GROWTH * length)
