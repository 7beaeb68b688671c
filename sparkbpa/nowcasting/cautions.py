"""Warnings about a target's estimates, and about the data on which they rest."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sparkbpa.model.names import listing
from sparkbpa.model.releases import NOW
from sparkbpa.nowcasting.gate import Gate
from sparkbpa.nowcasting.horizon import Horizon
from sparkbpa.nowcasting.models import promising, usable
from sparkbpa.nowcasting.results import Backtest
from sparkbpa.nowcasting.revisions import unfinished_steps
from sparkbpa.nowcasting.schedule import STALE

FEWEST_CYCLES = 3  # in which a step must have been empty to count as closed


def cautions(gate: Gate, target: str, backtests: Sequence[Backtest]) -> Iterator[str]:
    """Each warning that applies to a target and its backtests."""
    horizon = gate.inputs.horizon
    yield from _empty_stable_sets(gate, target)
    yield from _unfinished_counts(horizon, target)
    yield from _ended_series(gate, target)
    yield from _rebasings(horizon, target)
    reported = [backtest.schedule.steps[backtest.schedule.reported] for backtest in backtests]
    yield from _closed_step(gate, target, np.concatenate(reported))


def _empty_stable_sets(gate: Gate, target: str) -> Iterator[str]:
    inputs = gate.inputs
    horizon = inputs.horizon
    fallback = "the autoregression"
    if inputs.weak.get(target):
        fallback = "the target's past and on weak predictors"
    for stop, selection in inputs.selections.items():
        rows = usable(selection, horizon.options.model, target, gate.history_settings)
        if not rows["selected"].any():
            yield (
                f"The stable set of {target} up to {horizon.data.label(stop - 1)} is empty, "
                f"so its estimates fall back to {fallback}."
            )


def _unfinished_counts(horizon: Horizon, target: str) -> Iterator[str]:
    """With vintages, only a fall that the usual revisions do not explain counts."""
    values = horizon.data.targets[target].dropna().to_numpy()
    revisions = horizon.calendar.revisions.get(target)
    count = unfinished_steps(values)
    if revisions and values[-1] >= 0:
        count = min(count, unfinished_steps(revisions.on(NOW).values))
    if count:
        figures = ", ".join(f"{value:g}" for value in values[-count:])
        vintages = "" if revisions else ", or the target's vintages"
        yield (
            f"The last {count} value(s) of {target} fall away as unfinished counts or corrections "
            f"do: {figures}. If they are such, give "
            f"--distrust {count + horizon.options.distrust}{vintages}."
        )


def _ended_series(gate: Gate, target: str) -> Iterator[str]:
    horizon = gate.inputs.horizon
    ages = gate.latest.age
    rows = promising(gate.inputs.latest_selection, horizon.options.model)
    stable = rows[rows["selected"] & (rows["target"] == target)]
    names = set(stable["series_id"]) - set(horizon.targets)
    newest = max((np.flatnonzero(age == 0).max(initial=0) for age in ages.values()), default=0)
    ended = sorted(name for name in names if ages[name][newest] > STALE)
    if ended:
        yield (
            f"{len(ended)} selected series, such as {listing(ended[:1])}, end early. Later "
            f"estimates of {target} are refitted without them."
        )


def _rebasings(horizon: Horizon, target: str) -> Iterator[str]:
    for date, factor in horizon.calendar.bases[target].factors.items():
        day = pd.Timestamp(date, unit="us").date()
        yield (
            f"The vintage of {day} rebased {target}: it multiplied the whole history by "
            f"{factor:.3g}. Each estimate and its actual value are in the units of its own date."
        )


def _closed_step(gate: Gate, target: str, steps: np.ndarray) -> Iterator[str]:
    """The last estimate may be of a step on which there is never a value, such as a Sunday."""
    horizon = gate.inputs.horizon
    period = round(gate.history_settings.period or 0)
    if not period or not len(steps):
        return
    has_value = horizon.data.targets[target].notna().to_numpy()
    step = int(steps.max())
    in_earlier_cycles = has_value[np.arange(step, has_value.argmax(), -period)]
    if len(in_earlier_cycles) > FEWEST_CYCLES and not in_earlier_cycles.any():
        yield (
            f"{target} never had a value at the point of its {period}-step cycle on which "
            f"{horizon.data.label(step)} falls, so that estimate may be of a closed step. "
            "Give a longer --horizon for the next open one."
        )
