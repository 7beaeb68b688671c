"""On a worker: every method's estimates of one target at one horizon, each from what was known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.model.records import Time
from sparkbpa.model.releases import Releases
from sparkbpa.model.workers import RawSeries
from sparkbpa.nowcasting import following
from sparkbpa.nowcasting.cautions import cautions
from sparkbpa.nowcasting.gate import Gate
from sparkbpa.nowcasting.horizon import DatedPlan
from sparkbpa.nowcasting.inputs import Inputs
from sparkbpa.nowcasting.methods import StableSetAlone, Task, each_method
from sparkbpa.nowcasting.pooling.rows import pool_rows
from sparkbpa.nowcasting.results import Backtest
from sparkbpa.nowcasting.timeline import Timeline
from sparkbpa.nowcasting.watch import Change, Watch


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs, beside the panel's series."""

    inputs: Inputs
    target: str
    releases: Mapping[str, Releases]  # of the candidates that have vintages or a finer step
    series_ids: Sequence[str]  # of the others
    longest_horizon: int  # how many steps the grid runs on after the newest candidates


class Replay(NamedTuple):
    """It stands unless it shows a further change to follow."""

    backtests: list[Backtest]
    stopped: Time | None  # about when the latest stable set stopped working
    warnings: list[str]
    change: Change | None
    plans: dict[int, DatedPlan]  # of the selections that would follow that change, by their stops


def replay(assignment: Assignment, raw: RawSeries) -> Replay:
    """Estimate each step after the training span, and watch the stable set meanwhile."""
    inputs = assignment.inputs
    target = assignment.target
    notes = Notes()
    gate = _gate(assignment, raw, notes)
    backtests, watch = _backtests(gate, target, assignment.longest_horizon)
    for text in cautions(gate, target, backtests):
        notes.warn(text)
    change = following.next_change(inputs, watch)
    plans = dict(following.plans(inputs.horizon, change)) if change else {}
    return Replay(backtests, following.stopped(inputs, watch), notes.warnings, change, plans)


def _gate(assignment: Assignment, raw: RawSeries, notes: Notes) -> Gate:
    data = assignment.inputs.horizon.data
    candidates = dict(assignment.releases)
    for name in assignment.series_ids:
        candidates[name] = Releases.final(raw[name][data.skipped :])
    absent = sorted(assignment.inputs.candidate_names() - candidates.keys())
    if absent:
        notes.warn(
            f"{len(absent)} selected series, such as {absent[0]!r}, are no longer among the "
            "candidates, so the model goes without them."
        )
    never_known = Releases.final(np.full(len(data.times), np.nan))
    return Gate(assignment.inputs, candidates | dict.fromkeys(absent, never_known))


def _backtests(gate: Gate, target: str, longest_horizon: int) -> tuple[list[Backtest], Watch]:
    """One for each schedule, and the watch over the main one."""
    inputs = gate.inputs
    horizon = inputs.horizon
    options = horizon.options
    controls = [str(name) for name in horizon.data.controls]
    task = Task(target, controls, options, horizon.settings, gate.history_settings)
    first = horizon.first_estimate(horizon.training_stop)
    stop = len(horizon.data.times) - longest_horizon + options.ahead
    backtests: list[Backtest] = []
    for schedule in Timeline(gate).schedules(target, first, stop):
        known = gate.known_for_each(schedule, target)
        estimates = {name: [*map(estimator, known)] for name, estimator in each_method(task)}
        backtest = Backtest.of(horizon, target, schedule, known, estimates)
        if backtests:
            backtest = replace(backtest, ragged_step=horizon.data.skipped + known[-1].step)
        else:
            watch = Watch.of(schedule, options.first_lag, [*map(StableSetAlone(task), known)])
        if inputs.pool:
            rows = pool_rows(gate, known, inputs.own_ids(target), inputs.pool.transforms)
            backtest = replace(backtest, pool_rows=rows)
        backtests.append(backtest)
    return backtests, watch
