"""Whether spikes are noise or signal. The best models among the strongest series decide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkbpa.confirm.stepwise import LinearModel, common_rows
from sparkbpa.model.design import Design, WorkingSet
from sparkbpa.model.series import filtered
from sparkbpa.model.spikes import departures, despiked, spike_limit
from sparkbpa.prepare.dynamics import CLEAR_GAIN, adjusted

SPIKY = 0.1  # the share of a series' squared changes that its spikes must make up
SPIKY_SERIES = 0.01  # the share of spiky series from which a panel is worth trying as ranks


def looks_rough(sample: WorkingSet) -> bool:
    """Whether enough of a panel's `sample` has spikes to repay a scan of the series as ranks."""
    values = np.array(list(sample.values()), float)
    in_spikes = np.square(values - despiked(values)).sum(axis=1)
    in_changes = np.square(np.diff(values)).sum(axis=1)
    return bool(np.mean(in_spikes > SPIKY * in_changes) >= SPIKY_SERIES)


def ranks_fit_better(
    of_values: Sequence[LinearModel], of_ranks: Sequence[LinearModel], p: int
) -> bool:
    """Whether the targets' best models among `p` predictors are clearly better with ranks."""
    gain = 0.0
    for with_values, with_ranks in zip(of_values, of_ranks, strict=True):
        rows = common_rows([with_values.design, with_ranks.design])
        gain += with_values.criterion(rows, p) - with_ranks.criterion(rows, p)
    return gain > CLEAR_GAIN


def unexplained_spikes(model: LinearModel, y: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """Of the steps at which the target `y`, (T,), spikes, those that a model leaves over half of.

    The model's predictors may have been chosen for sharing those spikes. So its coefficients come
    from the ordinary rows, and from the spikes only where those rows tell nothing. A series that
    fails when the target's logger does has a coefficient of zero there, and explains no spike. A
    flag for promotions varies nowhere else, and explains them all.
    """
    design = replace(model.design, y=y)
    steps = design.filtered_by(()).rows
    spikes = np.intersect1d(spikes, steps)
    if not len(spikes):
        return spikes
    positions = np.searchsorted(steps, spikes)
    beyond_controls = adjusted(model.design.filtered_by(()))[steps] + (y - model.design.y)[steps]
    sizes = np.abs(departures(beyond_controls)[positions])

    limit = float(spike_limit(beyond_controls)[0])
    weight = min(1, limit / 4 / max(sizes.max(), 1e-300))  # makes the largest spike ordinary
    errors = _errors(replace(model, design=design).as_controls, spikes, weight)
    left = np.abs(departures(errors[steps])[positions])
    return spikes[left > sizes / 2]


def _errors(design: Design, spikes: np.ndarray, weight: float) -> np.ndarray:
    """Unfiltered least-squares residuals, (T,), where rows that hold a spike have this `weight`."""
    rows = design.rows
    table = np.vstack([design.y, design.controls])
    table = table - table[:, rows].mean(axis=1, keepdims=True)
    whitened = np.vstack([filtered(table, design.filter)[:, rows], np.ones(len(rows))])
    touched = spikes[:, None] + np.arange(1 + len(design.filter))
    whitened[:, np.isin(rows, touched)] *= weight
    scale = np.linalg.norm(whitened[1:], axis=1) + 1e-300
    coef = np.linalg.lstsq(whitened[1:].T / scale, whitened[0], rcond=1e-9)[0] / scale
    return table[0] - coef[:-1] @ table[1:]
