"""The estimates to be made for one target, each with what was known when it was made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkbpa.nowcasting.history import History

STALE = 2  # steps for which a candidate's last value may stand in for a missing one
WARM_UP = 100  # training steps that are estimated too, to give the first intervals their errors


@dataclass(frozen=True, eq=False)
class Moment:
    """The series as they stood on one date. Models see it only through a `Known`."""

    published: History  # the series as they were published
    history: History  # the same, with the target's early figures corrected for usual revisions
    trusted: int  # the target's values before this step are good enough to learn from
    figure_variance: np.ndarray | None = None  # (steps,): of the target's errors, with vintages
    date: int | None = None  # with vintages

    @classmethod
    def of(cls, history: History, date: int | None = None) -> Moment:
        """A moment at which every value is taken to be final."""
        return cls(history, history, history.n_steps, date=date)

    @cached_property
    def as_published(self) -> Moment:
        return Moment.of(self.published, self.date)


@dataclass(frozen=True)
class Schedule:
    """Each field has an entry for each estimate, in the order in which they are made."""

    steps: np.ndarray
    moments: Sequence[Moment]
    outcomes: np.ndarray  # the target, as it stood when the estimate was scored; NaN if it is not
    known: np.ndarray  # how many of the earlier outcomes are known by then
    reported: np.ndarray  # the others only warm up the weights and intervals
    is_final: np.ndarray  # whether the target is published and no longer revised


def warm_up_steps(observed: np.ndarray, first: int) -> np.ndarray:
    """Of the `observed` steps, those before `first` that are estimated too."""
    training = observed[observed < first]
    return training[len(training) // 2 :][-WARM_UP:]
