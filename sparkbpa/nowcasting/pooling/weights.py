"""Move each estimate towards the shared regression's, as far as has paid so far."""

from collections.abc import Sequence

import numpy as np

from sparkbpa.model.series import TRANSFORMS, transformed
from sparkbpa.nowcasting.pooling.regression import SharedRegression
from sparkbpa.nowcasting.pooling.turns import Member, Turns

WEIGHTS = np.linspace(0, 0.6, 7)  # to choose from, up to one step ahead
MEMORY = 0.98  # the factor by which an error's part in a record falls at each step
FEWEST_ERRORS = 10  # that make a record
LOOK_BACK = 500  # steps on which the gain is told from chance
OWN_SHARE = 0.5  # of a target's record; the rest is the median of all the targets' records


def pulls(members: Sequence[Member], first_lag: int, ahead: int) -> list[np.ndarray]:
    """On a worker: what pooling adds to each member's estimates, on its own scale."""
    turns = Turns(members, first_lag)
    separate = np.full(turns.outcomes.shape, np.nan)
    for target, member in enumerate(members):
        separate[member.start + member.steps, target] = member.estimates

    shared = np.full(separate.shape, np.nan)  # in the targets' own units
    for transform in sorted({member.borrows_in for member in members}):
        is_wanted = np.isfinite(separate) & [member.borrows_in == transform for member in members]
        estimates = SharedRegression(turns, transform).estimates(is_wanted)
        shared[is_wanted] = _in_own_units(estimates[is_wanted], transform)

    gaps = np.empty(separate.shape)
    errors = np.empty((*separate.shape, len(WEIGHTS)))
    for target, member in enumerate(members):
        gap = transformed(shared[:, target], member.transform) - separate[:, target]
        gaps[:, target] = np.where(np.isfinite(gap), _reach(ahead) * gap, np.nan)
        mixes = separate[:, [target]] + WEIGHTS * gaps[:, [target]]
        errors[:, target] = np.abs(
            _in_own_units(mixes, member.transform) - turns.outcomes[:, [target]]
        )

    moves = np.nan_to_num(_weights(turns, errors) * gaps)
    return [moves[member.start + member.steps, target] for target, member in enumerate(members)]


def _in_own_units(values: np.ndarray, transform: str) -> np.ndarray:
    with np.errstate(over="ignore"):
        return TRANSFORMS[transform].inverse(values)


def _reach(ahead: int) -> float:
    """Further ahead, errors come in longer runs and are known later, so a record tells less."""
    return 1 / max(1, ahead)


def _weights(turns: Turns, errors: np.ndarray) -> np.ndarray:
    """For each cell, the one of WEIGHTS with the best record. `errors` has each weight's error.

    A target's record rests on its selection. So the others count it only once that is made.
    """
    selected = np.array([_turn_of_selection(turns, k) for k in range(len(turns.members))])
    loss = np.zeros(errors.shape[1:])
    n_errors = np.zeros(len(loss))
    totals = np.zeros(len(loss))  # of the errors that those compare
    gains = np.zeros(errors.shape[:2])  # of a middling weight, in the cells that are scored so far
    weights = np.zeros(errors.shape[:2])
    for turn in turns:
        for step, targets in turn.scored:
            targets = targets[np.isfinite(errors[step, targets]).all(axis=1)]
            loss[targets] = MEMORY * loss[targets] + errors[step, targets]
            n_errors[targets] += 1
            without, middling = errors[step, targets][:, [0, len(WEIGHTS) // 2]].T
            gains[step, targets] = without - middling
            totals[targets] += without + middling
        has_record = (n_errors >= FEWEST_ERRORS) & (loss.min(axis=1) > 0)
        records = np.zeros(loss.shape)
        records[has_record] = np.log(loss[has_record] / loss[has_record, :1])
        is_public = has_record & (selected <= turn.number)
        trust = 1.0
        if is_public.any():
            typical = np.median(records[is_public], axis=0)
            records = OWN_SHARE * records + (1 - OWN_SHARE) * typical
            recent = gains[max(0, turn.made.step - LOOK_BACK) : turn.made.step, is_public]
            trust = _trust(recent @ (1 / totals[is_public]), turns.first_lag)
        weights[turn.made] = trust * WEIGHTS[records[turn.made.targets].argmin(axis=1)]
    return weights


def _trust(gains: np.ndarray, first_lag: int) -> float:
    """The share of the gains at some steps that chance does not explain: 1 - 1 / t^2, or 0.

    Targets tend to gain at the same steps, so it is steps that count as observations. Those
    within `first_lag` of each other share their errors.
    """
    total = gains.sum()
    return max(0.0, 1 - first_lag * (gains @ gains) / total**2) if total > 0 else 0.0


def _turn_of_selection(turns: Turns, target: int) -> float:
    member = turns.members[target]
    step = member.start + member.first_reported
    return turns.made[step, target] if step < turns.n_steps else np.inf
