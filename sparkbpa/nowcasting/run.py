"""A nowcast from end to end: select on the training span, then replay the rest."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.records import Run
from sparkbpa.model.releases import Releases
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.separate import stacked
from sparkbpa.nowcasting.cautions import cautions
from sparkbpa.nowcasting.gate import Gate
from sparkbpa.nowcasting.horizon import Horizon, each_horizon
from sparkbpa.nowcasting.inputs import Inputs, fetch_candidates, select, shortlist
from sparkbpa.nowcasting.methods import Task, each_method
from sparkbpa.nowcasting.results import Backtest, Results
from sparkbpa.nowcasting.timeline import Timeline

log = logging.getLogger("sparkbpa")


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
    all_inputs = shortlist(horizons, selections)
    candidates = fetch_candidates(all_inputs)
    runs = [
        estimate(inputs, releases, options.ahead)
        for inputs, releases in zip(all_inputs, candidates, strict=True)
    ]
    count = len(options.horizons)
    return [
        _as_one(runs[number * count : (number + 1) * count], data, options)
        for number, data in enumerate(parts)
    ]


def estimate(inputs: Inputs, candidates: Mapping[str, Releases], longest_horizon: int) -> Run:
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
    controls = [str(name) for name in horizon.data.controls]
    first = horizon.first_estimate(horizon.training_stop)
    stop = len(horizon.data.times) - longest_horizon + horizon.options.ahead
    results = Results(horizon.published, horizon.options)
    for target in horizon.targets:
        log.info("Nowcasting %s", target)
        task = Task(target, controls, horizon.options, horizon.settings, gate.history_settings)
        for schedule in Timeline(gate).schedules(target, first, stop):
            known = gate.known_for_each(schedule, target)
            backtest = Backtest.of(horizon, target, schedule, known)
            for method, estimator in each_method(task):
                results.add(method, backtest, [estimator(each) for each in known])
        for text in cautions(gate, target, results.of(target, "stable")):
            notes.warn(text)
    record, tables = horizon.stored or inputs.latest_selection
    warnings = (*record.warnings, *horizon.data.warnings, *notes.warnings)
    return Run(replace(record, warnings=warnings), results.added_to(tables))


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
