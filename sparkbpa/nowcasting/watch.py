"""Whether the stable set still works, as the errors of its own regression tell.

While it works, its part of each estimate matches what the other parts leave of the outcome. So
the slope of the one on the other is near 1, and it falls to 0 when the stable set stops.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkbpa.confirm.fading import stopping_row
from sparkbpa.nowcasting.ensemble import Estimate
from sparkbpa.nowcasting.models import Cluster
from sparkbpa.nowcasting.schedule import Schedule

FEWEST_ERRORS = 10  # on either side of a change
LEAST_FALL = 4.0  # in standard errors; it allows for testing again at every step
LOOK_BACK = 300  # errors among which each step looks for a change


class Change(NamedTuple):
    """A stable set stopped working."""

    since: int  # about this step
    noticed: int  # that showed once the steps before this one were known


@dataclass(frozen=True)
class Watch:
    """One target's backtest. Each array is (estimates,)."""

    schedule: Schedule
    first_lag: int  # the target is known up to this many steps back
    expected: np.ndarray  # the stable clusters' part of the estimate
    actual: np.ndarray  # the outcome, less the estimate's other parts

    @classmethod
    def of(cls, schedule: Schedule, first_lag: int, estimates: Sequence[Estimate]) -> Watch:
        expected = np.array([_part_of_clusters(estimate) for estimate in estimates], float)
        errors = schedule.outcomes - np.array([estimate.value for estimate in estimates], float)
        return cls(schedule, first_lag, expected, expected + errors)

    def first_change(self, first_step: int, after_stop: int) -> Change | None:
        """The first change that showed in the estimates from `first_step` on.

        Each step judges by the outcomes known to it. Those that knew no more than the steps before
        `after_stop` do not judge.
        """
        stops = np.maximum.accumulate(self.schedule.steps) - self.first_lag + 1
        usable = self._usable(first_step)
        for stop, n_known in zip(stops.tolist(), self.schedule.known, strict=True):
            if stop > after_stop:
                since = self._stopping_step(usable[usable < n_known][-LOOK_BACK:])
                if since is not None:
                    return Change(since, stop)
        return None

    def stopped_since(self, first_step: int) -> int | None:
        """About when the estimates from `first_step` on stopped working, as is known today."""
        usable = self._usable(first_step)
        return self._stopping_step(usable[usable < self.schedule.known.max(initial=0)])

    def _usable(self, first_step: int) -> np.ndarray:
        is_scored = np.isfinite(self.expected) & np.isfinite(self.actual)
        return np.flatnonzero(is_scored & (self.schedule.steps >= first_step))

    def _stopping_step(self, numbers: np.ndarray) -> int | None:
        expected = self.expected[numbers]
        row = stopping_row(
            expected, self.actual[numbers], FEWEST_ERRORS, self.first_lag, LEAST_FALL
        )
        return None if row is None else int(self.schedule.steps[numbers[row]])


def _part_of_clusters(estimate: Estimate) -> float:
    parts = estimate.parts or {}
    return sum(value for label, value in parts.items() if isinstance(label, Cluster))
