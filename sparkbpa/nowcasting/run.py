"""A nowcast from end to end: select on the training span, then replay the rest.

Each stage takes all the targets and horizons at once, and the workers do its arithmetic.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

from sparkbpa.errors import Notes
from sparkbpa.model.dataset import Dataset, TargetData
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.own_names import shown
from sparkbpa.model.panel import fetch
from sparkbpa.model.records import POOLED_NOTE, Run
from sparkbpa.model.refusals import Refusals
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.separate import concatenated
from sparkbpa.model.stages import stage
from sparkbpa.model.workers import call_each
from sparkbpa.nowcasting import borrowing, following
from sparkbpa.nowcasting.horizon import Horizon
from sparkbpa.nowcasting.inputs import Inputs, select, shortlist
from sparkbpa.nowcasting.pooling.own_series import OwnSeries
from sparkbpa.nowcasting.replay import Assignment, Replay, replay
from sparkbpa.nowcasting.results import Backtest, Outputs, tabulate
from sparkbpa.nowcasting.start import start
from sparkbpa.stability.activity import with_stopped_set

Replayed = tuple[Inputs, dict[str, Replay]]  # one group at one horizon, with each target's replay


def nowcast(
    data: Dataset,
    parts: Sequence[TargetData],
    select_options: SelectOptions,
    options: NowcastOptions,
    stored: Run | None,
    refusals: Refusals,
) -> list[Run]:
    """A run for each group of targets that share a selection.

    Parameters
    ----------
    data
        The whole run's data, whose scans all the searches share.
    parts
        The data of each separate target, or else of all of them.
    select_options
        How to select.
    options
        What to estimate.
    stored
        An earlier run, whose stable set replaces the search.
    refusals
        Receives the targets that cannot be used.
    """
    starts = start(data, parts, select_options, options, stored, refusals)
    all_inputs = shortlist(data, select(data, starts, refusals))

    n_targets = len({name for inputs in all_inputs for name in inputs.horizon.group.targets})
    options = replace(options, pool=borrowing.is_pooled(options, select_options, n_targets))
    own = borrowing.match(data, all_inputs) if options.pool else None
    if own:
        all_inputs = borrowing.with_pools(all_inputs, own)

    replayed = _replay(data, all_inputs, options.ahead)
    outputs = iter(_tabulate(data, replayed, bool(options.pool)))
    by_group = defaultdict(list)
    for inputs, replays in replayed:
        its_outputs = list(islice(outputs, len(replays)))
        by_group[inputs.horizon.group.targets].append((inputs, replays, its_outputs))
    return [_with_matches(_as_one(horizons, options), own) for horizons in by_group.values()]


def _with_matches(run: Run, own: OwnSeries | None) -> Run:
    """The run, saying what was matched for any pooling. A stored run may say otherwise."""
    notes = [note for note in run.record.notes if not note.startswith(POOLED_NOTE)]
    queries: tuple[str, ...] = ()
    if own:
        notes.append(own.note)
        queries = tuple(map(shown, own.queries))
    return Run(replace(run.record, notes=tuple(notes), own_queries=queries), run.tables)


def _replay(data: Dataset, all_inputs: Sequence[Inputs], longest_horizon: int) -> list[Replayed]:
    """A horizon that shows a change gets further selections, and is replayed anew.

    That leaves its estimates before the change was noticed as they were.
    """
    if not all_inputs:
        return []
    with stage("Fetching the series for the nowcast"):
        assignments = [
            each for inputs in all_inputs for each in _assign(data, inputs, longest_horizon)
        ]
        series = fetch(data.panel, sorted(set().union(*(each.series_ids for each in assignments))))
    assignments = [
        replace(each, series_ids=[name for name in each.series_ids if name in series])
        for each in assignments
    ]
    with stage(f"Replaying {len(assignments):,} nowcast(s)"):
        replays = iter(data.panel.workers.map_items(replay, assignments, series))
    replayed = [
        (inputs, {name: next(replays) for name in inputs.horizon.group.targets})
        for inputs in all_inputs
    ]
    changed = {
        number: (inputs, each.change, each.plans)
        for number, (inputs, by_target) in enumerate(replayed)
        for each in by_target.values()
        if each.change
    }
    again = _replay(data, following.select_again(data, list(changed.values())), longest_horizon)
    for number, result in zip(changed, again, strict=True):
        replayed[number] = result
    return replayed


def _assign(data: Dataset, inputs: Inputs, longest_horizon: int) -> list[Assignment]:
    """Series with vintages or a finer step come from their sources, and the rest from the panel."""
    part = inputs.horizon.data
    for_models = inputs.candidate_names() - part.left_out.keys()
    wanted = {
        name: for_models.union(filter(None, inputs.own_ids(name)))
        for name in inputs.horizon.group.targets
    }
    releases = data.releases(part, sorted(set().union(*wanted.values())))
    light = inputs.for_workers()
    assignments = []
    for target, names in wanted.items():
        its_releases = {name: each for name, each in releases.items() if name in names}
        from_panel = sorted(names - releases.keys())
        assignments.append(Assignment(light, target, its_releases, from_panel, longest_horizon))
    return assignments


def _tabulate(data: Dataset, replayed: Sequence[Replayed], is_pooled: bool) -> list[Outputs]:
    """The tables of each replay in turn, after any pooling."""
    workers = data.panel.workers
    replays = [
        (inputs.horizon, each) for inputs, by_target in replayed for each in by_target.values()
    ]
    backtests: list[tuple[Horizon, Backtest]] = [
        (horizon, backtest) for horizon, each in replays for backtest in each.backtests
    ]
    if is_pooled:
        backtests = borrowing.borrow(workers, backtests)
    in_order = (backtest for _, backtest in backtests)
    calls = [
        partial(tabulate, horizon, list(islice(in_order, len(each.backtests))))
        for horizon, each in replays
    ]
    return call_each(workers, "Finding intervals and errors", calls)


def _as_one(
    horizons: Sequence[tuple[Inputs, dict[str, Replay], list[Outputs]]], options: NowcastOptions
) -> Run:
    """A group's estimates at every horizon. The scores are those of the shortest one."""
    runs = [_with_notes(*horizon) for horizon in horizons]
    record, tables = runs[0]
    warnings = tuple(dict.fromkeys(chain(*(run.record.warnings for run in runs))))
    sources = horizons[0][0].horizon.data.sources
    record = replace(record, job="nowcast", nowcast=options, warnings=warnings, sources=sources)
    tables = replace(tables, quantiles=None)  # A stored run may have had them.
    parts = [outputs.tables for _, _, of_horizon in horizons for outputs in of_horizon]
    estimates: dict[str, Any] = {
        name: concatenated([part[name] for part in parts]) for name in parts[0]
    }
    return Run(record, replace(tables, **estimates))


def _with_notes(inputs: Inputs, replays: dict[str, Replay], outputs: Sequence[Outputs]) -> Run:
    """One horizon's latest selection, with what its replays showed."""
    selection = inputs.stored or inputs.latest_selection
    notes = Notes()
    for (target, each), its_outputs in zip(replays.items(), outputs, strict=True):
        if each.stopped is not None:
            selection = with_stopped_set(selection, target, each.stopped)
        notes.warnings += [*each.warnings, *its_outputs.warnings]
    following.describe_changes(inputs, notes)
    record = replace(
        selection.record,
        notes=(*selection.record.notes, *notes.choices),
        warnings=(*selection.record.warnings, *inputs.horizon.data.warnings, *notes.warnings),
    )
    return Run(record, selection.tables)
