"""The estimates to be made for one target, each with what was known when it was made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkbpa.nowcasting.history import History


@dataclass(frozen=True, eq=False)
class Moment:
    """What is known on one date."""

    published: History  # the series as they were published
    history: History  # the same, with the target's early figures corrected for usual revisions
    trusted: int  # the target's values before this step are good enough to learn from
    figure_variance: np.ndarray | None = None  # (steps,): of the target's errors, with vintages
    date: int | None = None  # with vintages

    @classmethod
    def of(cls, history: History, date: int | None = None) -> Moment:
        """A moment at which every value is taken to be final."""
        return cls(history, history, history.n_steps, date=date)


@dataclass(frozen=True)
class Schedule:
    """Each field has an entry for each estimate, in the order in which they are made."""

    steps: np.ndarray
    moments: Sequence[Moment]
    outcomes: np.ndarray  # the target, as it stood when the estimate was scored; NaN if it is not
    known: np.ndarray  # how many of the earlier outcomes are known by then
    reported: np.ndarray  # the others only warm up the weights and intervals
    is_final: np.ndarray  # whether the target is published and no longer revised

    def part(self, first: int, stop: int) -> Schedule:
        """The estimates from number `first` up to `stop`."""
        return Schedule(
            steps=self.steps[first:stop],
            moments=self.moments[first:stop],
            outcomes=self.outcomes[first:stop],
            known=np.maximum(self.known[first:stop] - first, 0),
            reported=self.reported[first:stop],
            is_final=self.is_final[first:stop],
        )

    def as_published(self) -> Schedule:
        """The schedule for a method that knows nothing of revisions."""
        plain = {moment: Moment.of(moment.published, moment.date) for moment in set(self.moments)}
        return replace(self, moments=[plain[moment] for moment in self.moments])
