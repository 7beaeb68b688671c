"""Choose the sizes of a run from its data: blocks, gaps, q and the shifts of null runs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkbpa.errors import InputError, Notes
from sparkbpa.model.design import Design, WorkingSet
from sparkbpa.model.records import Controls
from sparkbpa.model.settings import Settings, ThresholdDefaults
from sparkbpa.prepare import dynamics
from sparkbpa.stability.blocks import Blocks
from sparkbpa.stability.bounds import Bound, NoBound

MAX_Q = 20  # by default; more lets each fit take in noise, and little else
DEFAULT_PHI = 0.8  # the threshold that the default q must allow within the budget
NEGLIGIBLE_DEPENDENCE = 0.1  # across a gap
WORRYING_DEPENDENCE = 0.3  # across a gap; it draws a warning


def choose_blocks(
    designs: Sequence[Design],
    sample: WorkingSet,
    settings: Settings,
    periods: Sequence[float],
    notes: Notes,
) -> Blocks:
    """One layout for all targets: a gap over which dependence dies out, and blocks to match."""
    span = min(int(design.rows[-1] - design.rows[0]) + 1 for design in designs)
    room = max(1, span // (4 * settings.groups + 1))  # for a block and its gap: four to a group
    length, gap = settings.block_length, settings.gap
    reach = min(span // 2, 1 + max(room, length or 0, gap or 0))
    memory = np.max([dynamics.dependence(design, sample, reach) for design in designs], axis=0)
    if settings.preset == "paper":
        cycle = min((int(p) for p in periods if p == int(p) and 2 * p <= room), default=1)
        length = length or cycle * math.ceil(min(span**0.5, room / 2) / cycle)
        gap = length if gap is None else gap
        why = "the paper keeps every other block"
    else:
        shortest = max(2, *(len(design.filter) for design in designs))
        needed = max(shortest, dynamics.first_below(memory, NEGLIGIBLE_DEPENDENCE))
        gap = min(needed, room // 3) if gap is None else gap
        length = length or max(1, min(max(round(span**0.5), 4 * gap), room - gap))
        why = f"dependence is {max(0, memory[min(gap, reach - 1)]):.2f} across a gap"
    blocks = Blocks(length, gap, bool(settings.random_offset), settings.groups)
    count = min(len(blocks.cut(design.rows)) for design in designs)
    notes.choices.append(f"{count} blocks of {length} steps with gaps of {gap}: {why}.")
    if (left := memory[min(gap, reach - 1)]) > WORRYING_DEPENDENCE:
        notes.warn(
            f"Dependence is still {left:.2f} across a gap of {gap}, so the halves are not "
            "independent and the bound may fail. Try --prewhiten on, --difference or a wider --gap."
        )
    return blocks


def choose_q(
    settings: Settings, bound: Bound, p: int, room: int, defaults: ThresholdDefaults
) -> int:
    """The fits' q among p predictors, if the smallest has `room` rows beyond its controls."""
    least = len(settings.lags) if settings.selector == "group-lasso" else 1
    if room <= least:
        raise InputError(
            f"A fit has only {max(room, 0)} row(s) beyond its controls. Supply a longer history, "
            "or use fewer controls or a shorter --gap."
        )
    if settings.q is not None:
        if not least <= settings.q <= min(p, room - 1):
            raise InputError(
                f"--q {settings.q} is out of reach: there are {p} predictors, and the smallest fit "
                f"has {room} rows beyond its controls. Use --q from {least} to {min(p, room - 1)}."
            )
        return settings.q
    if settings.confirm:  # the budget and phi are confirmation's, and the fits only propose
        settings = replace(settings, phi=None, max_false=None, max_false_share=None)
    budget = settings.budget(bound.p)
    if settings.phi is not None and budget is not None:
        return max(least, min(bound.q(settings.phi, budget), room // 2))
    try:
        affordable = bound.q(settings.phi or DEFAULT_PHI, budget or defaults.budget)
    except NoBound:
        affordable = 1
    return max(least, min(affordable, MAX_Q, room // 4))


def null_shifts(span: int, runs: int, controls: Controls) -> list[int]:
    """Rotations spread over the span, by whole seasons if possible so that seasons stay aligned."""
    if runs > span // 10:
        raise InputError(f"{span} steps allow --null-runs of at most {span // 10}.")
    period = max((season.period for season in controls.season), default=1)
    unit = period if span / period >= runs + 1 else 1
    return [round(unit * round(span * k / (runs + 1) / unit)) for k in range(1, runs + 1)]
