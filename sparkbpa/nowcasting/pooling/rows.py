"""One target's rows of the shared regression. Each holds only what its gate gave on its date."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sparkbpa.model.releases import NOW
from sparkbpa.model.series import TRANSFORMS, fill, lagged, transformed
from sparkbpa.nowcasting.gate import Gate
from sparkbpa.nowcasting.history import SLOW_HALF_LIFE, History, HistorySettings, Term
from sparkbpa.nowcasting.known import Known

N_PAST = 7  # the last value, and six terms
N_CHANGES = 3  # of each query
LEAST_VARIANCE = 0.01  # of a query's relative changes: calmer ones are trusted no more than this


@dataclass(frozen=True)
class PoolRows:
    """Each array has a row for each step of the target's grid, up to its last estimate."""

    made: np.ndarray  # the date on which the row was known
    scored: np.ndarray  # the date on which its outcome was, or NOW if that is still to come
    outcomes: np.ndarray  # in the target's own units
    past: dict[str, np.ndarray]  # (steps, N_PAST) by transform; NaN without the newest lag
    changes: np.ndarray  # (steps, queries, N_CHANGES)
    precisions: np.ndarray  # (steps, queries): of those changes, and 0 where there are none


def pool_rows(
    gate: Gate, known: Sequence[Known], own_ids: Sequence[str | None], transforms: Collection[str]
) -> PoolRows:
    """The rows of one schedule, whose first estimate's vintage also gives those before it.

    Parameters
    ----------
    gate
        The target's gate.
    known
        What was known for each estimate.
    own_ids
        The target's copy of each query, where it has one.
    transforms
        Those in which any of the targets borrow.
    """
    n_steps = max((each.step + 1 for each in known), default=0)
    rows = PoolRows(
        made=np.full(n_steps, NOW),
        scored=np.full(n_steps, NOW),
        outcomes=np.full(n_steps, np.nan),
        past={name: np.full((n_steps, N_PAST), np.nan) for name in transforms},
        changes=np.zeros((n_steps, len(own_ids), N_CHANGES), np.float32),
        precisions=np.zeros((n_steps, len(own_ids)), np.float32),
    )
    n_made = 0
    n_scored = 0
    for newest in _last_of_each_vintage(known):
        settings = newest.settings
        y = _in_own_units(gate, newest, newest.target)
        steps = range(n_made, newest.step + 1)
        rows.made[steps] = [gate.date_of(newest, step) for step in steps]
        for name in transforms:
            rows.past[name][steps] = past_terms(transformed(y, name), settings)[steps]
        if own_ids:
            copies = np.array([_in_own_units(gate, newest, name) for name in own_ids])
            changes, precisions = query_changes(copies, gate.candidate_lag, settings.first_lag)
            rows.changes[steps] = changes[steps]
            rows.precisions[steps] = precisions[steps]
        n_made = max(n_made, newest.step + 1)

        steps = range(n_scored, newest.n_trusted)
        rows.outcomes[steps] = y[steps]
        rows.scored[steps] = [gate.date_of(newest, step + settings.first_lag) for step in steps]
        n_scored = max(n_scored, newest.n_trusted)
    return rows


def _last_of_each_vintage(known: Sequence[Known]) -> Iterator[Known]:
    """Rows look back only, so the last estimate on a vintage gives those of the others too."""
    for each, following in zip(known, [*known[1:], None], strict=False):
        if following is None or not following.has_vintage_of(each):
            yield each


def _in_own_units(gate: Gate, known: Known, name: str | None) -> np.ndarray:
    """A series up to the step that is estimated, with NaN where it is unknown."""
    values = np.full(known.step + 1, np.nan)
    if name is not None and name in known.names:
        observed = known.observed(name)
        values[: len(observed)] = TRANSFORMS[gate.transform].inverse(observed)
    return values


def past_terms(y: np.ndarray, settings: HistorySettings) -> np.ndarray:
    """For each step of a transformed target, its newest known value and what led up to that."""
    gap = settings.first_lag
    history = History({"y": y}, replace(settings, witnesses=()))
    last = lagged(y, gap)
    slow_mean, *seasons = map(history.column, settings.own_terms("y", gap))
    changes = [history.column(Term.of("y", lag, span=1)) for lag in (gap, gap + 1)]
    columns = [*changes, last - slow_mean, *seasons]
    terms = np.zeros((len(y), N_PAST))
    terms[:, 1 : 1 + len(columns)] = np.nan_to_num(np.array(columns).T)
    terms[:, 0] = last
    terms[np.isnan(last)] = np.nan
    return terms


def query_changes(copies: np.ndarray, lag: int, first_lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The `changes` and `precisions` of a target's `copies`, which are (queries, steps).

    The changes are: since the target's newest known step, in the step before, and from the slow
    mean up to then. They are nearly those of logs, but are defined at zero and below.
    """
    span = max(1, first_lag - lag)
    observed = lagged(copies, lag)
    newest = fill(observed)
    earlier = lagged(newest, span)
    slow_mean = pd.DataFrame(earlier.T).ewm(halflife=SLOW_HALF_LIFE).mean().to_numpy().T
    size = running_mean(np.abs(observed).T).T
    with np.errstate(invalid="ignore", divide="ignore"):
        levels = np.arcsinh(2 * np.array([newest, earlier, lagged(earlier, 1), slow_mean]) / size)
    changes = np.stack([levels[0] - levels[1], levels[1] - levels[2], levels[1] - levels[3]], -1)
    changes[np.isnan(observed) | ~np.isfinite(changes).all(axis=-1)] = np.nan
    precisions = 1 / (LEAST_VARIANCE + running_mean(changes[..., 0].T ** 2))
    precisions[np.isnan(changes[..., 0].T)] = 0
    return np.nan_to_num(changes).transpose(1, 0, 2), precisions


def running_mean(values: np.ndarray) -> np.ndarray:
    """Down the first axis, the mean of the values so far that are not NaN."""
    counts = np.cumsum(np.isfinite(values), axis=0)
    return np.nancumsum(values, axis=0) / np.where(counts, counts, np.nan)
