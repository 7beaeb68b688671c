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
    """One layout for all `designs`: a gap over which dependence dies out, and blocks to match.

    Dependence is measured on `sample`. The paper's blocks hold whole cycles of one of `periods`.
    A length or gap in `settings` is kept. The choice and any warning are added to `notes`.
    """
    span = min(int(design.rows[-1] - design.rows[0]) + 1 for design in designs)
    room = max(1, span // (4 * settings.groups + 1))  # for a block and its gap: four to a group
    longest_lag = min(span // 2, 1 + max(room, settings.block_length or 0, settings.gap or 0))
    by_design = [dynamics.dependence(design, sample, longest_lag) for design in designs]
    dependence = np.max(by_design, axis=0)

    if settings.preset == "paper":
        length, gap = _paper_length_and_gap(settings, span, room, periods)
    else:
        filter_order = max(len(design.filter) for design in designs)
        gap_needed = max(2, filter_order, dynamics.first_below(dependence, NEGLIGIBLE_DEPENDENCE))
        length, gap = _length_and_gap(settings, span, room, gap_needed)
    blocks = Blocks(length, gap, bool(settings.random_offset), settings.groups)

    across_gap = dependence[min(gap, longest_lag - 1)]
    if settings.preset == "paper":
        why = "the paper keeps every other block"
    else:
        why = f"dependence is {max(0, across_gap):.2f} across a gap"
    count = min(len(blocks.cut(design.rows)) for design in designs)
    notes.choices.append(f"{count} blocks of {length} steps with gaps of {gap}: {why}.")
    if across_gap > WORRYING_DEPENDENCE:
        notes.warn(
            f"Dependence is still {across_gap:.2f} across a gap of {gap}, so the halves are not "
            "independent and the bound may fail. Try --prewhiten on, --difference or a wider --gap."
        )
    return blocks


def _length_and_gap(settings: Settings, span: int, room: int, gap_needed: int) -> tuple[int, int]:
    """Blocks of sqrt(span) steps or four gaps, as far as a block and its gap fit into `room`."""
    gap = settings.gap
    if gap is None:
        gap = min(gap_needed, room // 3)
    length = settings.block_length
    if not length:
        wanted = max(round(span**0.5), 4 * gap)
        length = max(1, min(wanted, room - gap))
    return length, gap


def _paper_length_and_gap(
    settings: Settings, span: int, room: int, periods: Sequence[float]
) -> tuple[int, int]:
    """Blocks of about sqrt(span) steps, in whole cycles if those fit, and gaps just as long."""
    length = settings.block_length
    if not length:
        cycles = [int(period) for period in periods if period == int(period) and 2 * period <= room]
        cycle = min(cycles, default=1)
        length = cycle * math.ceil(min(span**0.5, room / 2) / cycle)
    gap = length if settings.gap is None else settings.gap
    return length, gap


def choose_q(
    settings: Settings, bound: Bound, p: int, room: int, defaults: ThresholdDefaults
) -> int:
    """The fits' q among `p` predictors, if the smallest fit has `room` rows beyond its controls.

    A q in `settings` is checked and kept. Otherwise q is the largest that `bound` allows within the
    budget, which `defaults` gives if `settings` has none.
    """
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
    """By how many steps each of `runs` null runs rotates the target, spread evenly over `span`.

    They are whole cycles of the longest season in `controls` if possible, so that it stays aligned.
    """
    if runs > span // 10:
        raise InputError(f"{span} steps allow --null-runs of at most {span // 10}.")
    period = max((season.period for season in controls.season), default=1)
    unit = period if span / period >= runs + 1 else 1
    evenly_spread = [span * number / (runs + 1) for number in range(1, runs + 1)]
    return [round(unit * round(shift / unit)) for shift in evenly_spread]
