"""A nowcast from end to end: select on the training span, then replay the rest."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.records import Run
from sparkbpa.model.releases import Releases
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.separate import stacked
from sparkbpa.nowcasting import following
from sparkbpa.nowcasting.cautions import cautions
from sparkbpa.nowcasting.gate import Gate
from sparkbpa.nowcasting.horizon import Horizon, each_horizon
from sparkbpa.nowcasting.inputs import Inputs, fetch_candidates, select, shortlist
from sparkbpa.nowcasting.methods import StableSetAlone, Task, each_method
from sparkbpa.nowcasting.results import Backtest, Results
from sparkbpa.nowcasting.timeline import Timeline
from sparkbpa.nowcasting.watch import Change, Watch

log = logging.getLogger("sparkbpa")


class Replay(NamedTuple):
    """One horizon's run, which stands unless it shows a further change to follow."""

    run: Run
    change: Change | None


def nowcast(
    parts: Sequence[Dataset],
    select_options: SelectOptions,
    options: NowcastOptions,
    stored: Run | None,
) -> list[Run]:
    """A run for each of some datasets.

    Parameters
    ----------
    parts
        Datasets with one panel, whose scans all their searches share.
    select_options
        How to select.
    options
        What to estimate.
    stored
        An earlier run, whose stable set replaces the search.
    """
    horizons: list[Horizon] = []
    for data in parts:
        horizons += each_horizon(data, select_options, options, stored)
    selections = select(horizons)
    runs = _replay(shortlist(horizons, selections), options.ahead)
    count = len(options.horizons)
    return [
        _as_one(runs[number * count : (number + 1) * count], data, options)
        for number, data in enumerate(parts)
    ]


def _replay(all_inputs: Sequence[Inputs], longest_horizon: int) -> list[Run]:
    """Each horizon's run. One that shows a change gets further selections, and is replayed anew.

    That leaves its estimates before the change was noticed as they were.
    """
    if not all_inputs:
        return []
    candidates = fetch_candidates(all_inputs)
    replays = [
        estimate(inputs, releases, longest_horizon)
        for inputs, releases in zip(all_inputs, candidates, strict=True)
    ]
    changes = [replay.change for replay in replays]
    changed = [(inputs, each) for inputs, each in zip(all_inputs, changes, strict=True) if each]
    again = iter(_replay(following.select_again(changed), longest_horizon))
    return [next(again) if replay.change else replay.run for replay in replays]


def estimate(inputs: Inputs, candidates: Mapping[str, Releases], longest_horizon: int) -> Replay:
    """One horizon's latest selection, with every method's estimates of every target.

    Parameters
    ----------
    inputs
        The horizon, and the outcome of its searches.
    candidates
        The releases of the series that `inputs` names.
    longest_horizon
        How many steps the grid runs on after the newest candidates.
    """
    horizon = inputs.horizon
    notes = Notes()
    gate = _gate(inputs, candidates, notes)
    results = Results(horizon.published, horizon.options)
    selection = horizon.stored or inputs.latest_selection
    change = None
    for target in horizon.targets:
        log.info("Nowcasting %s", target)
        watch = _estimate_target(gate, target, longest_horizon, results)
        selection = following.with_verdict(selection, inputs, target, watch)
        change = following.next_change(inputs, watch)
        for text in cautions(gate, target, results.of(target, "stable")):
            notes.warn(text)
    following.describe_changes(inputs, notes)
    record = replace(
        selection.record,
        notes=(*selection.record.notes, *notes.choices),
        warnings=(*selection.record.warnings, *horizon.data.warnings, *notes.warnings),
    )
    return Replay(Run(record, results.added_to(selection.tables)), change)


def _estimate_target(gate: Gate, target: str, longest_horizon: int, results: Results) -> Watch:
    """Add each method's estimates to `results`. Returns the watch over the main backtest."""
    horizon = gate.inputs.horizon
    options = horizon.options
    controls = [str(name) for name in horizon.data.controls]
    task = Task(target, controls, options, horizon.settings, gate.history_settings)
    first = horizon.first_estimate(horizon.training_stop)
    stop = len(horizon.data.times) - longest_horizon + options.ahead
    watch = None
    for schedule in Timeline(gate).schedules(target, first, stop):
        known = gate.known_for_each(schedule, target)
        backtest = Backtest.of(horizon, target, schedule, known)
        for method, estimator in each_method(task):
            results.add(method, backtest, [estimator(each) for each in known])
        if watch is None:
            alone = StableSetAlone(task)
            watch = Watch.of(schedule, options.first_lag, [alone(each) for each in known])
    assert watch
    return watch


def _as_one(runs: Sequence[Run], data: Dataset, options: NowcastOptions) -> Run:
    """The estimates of every horizon. The scores are those of the shortest one's selection."""
    warnings = tuple(dict.fromkeys(chain(*(run.record.warnings for run in runs))))
    record = replace(
        runs[0].record, job="nowcast", nowcast=options, warnings=warnings, sources=data.sources
    )
    return Run(record, stacked(runs, ("nowcasts", "metrics", "quantiles", "contributions")))


def _gate(inputs: Inputs, candidates: Mapping[str, Releases], notes: Notes) -> Gate:
    horizon = inputs.horizon
    absent = sorted(inputs.candidate_names() - candidates.keys())
    if absent:
        notes.warn(
            f"{len(absent)} selected series, such as {absent[0]!r}, are no longer among the "
            "candidates, so the model goes without them."
        )
    never_known = Releases.final(np.full(len(horizon.data.times), np.nan))
    return Gate(inputs, {**candidates, **dict.fromkeys(absent, never_known)})
