"""From the models' scale back to the target's own units, within its limits.

Arrays are (estimates,), or (estimates, levels).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkbpa.model.series import TRANSFORMS, transformed
from sparkbpa.nowcasting.known import Known

# Under logs, an upper half-width beyond this grows the bound in proportion, not exponentially.
WIDEST_IN_LOGS = 0.5


@dataclass(frozen=True)
class Units:
    """The transform, and each estimate's limits and base."""

    transform: str
    low: np.ndarray
    high: np.ndarray
    bases: np.ndarray  # the factor from the first vintage's units to those of the estimate's date

    @classmethod
    def of(
        cls,
        known: Sequence[Known],
        transform: str,
        limits: tuple[float | None, ...],
        bases: np.ndarray,
    ) -> Units:
        """An empty limit keeps its default, but two empty ones ask for none."""
        low, high = limits or (None, None)
        lows = np.full(len(known), -np.inf if low is None else low)
        if low is None and limits != (None, None):
            zero = float(transformed(np.array(0.0), transform))
            lows[[not each.was_ever_below(zero) for each in known]] = 0
        highs = np.full(len(known), np.inf if high is None else high)
        return cls(transform, np.minimum(lows, highs), highs, bases)

    def within_limits(self, values: np.ndarray) -> np.ndarray:
        """Values on the models' scale, moved to the nearest that are possible."""
        low = transformed(self.low / self.bases, self.transform)
        high = transformed(self.high / self.bases, self.transform)
        # A limit at which the transform is undefined is NaN, and so compares as false.
        return np.where(values < low, low, np.where(values > high, high, values))

    def around(self, values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """In the target's units, the bounds that lie some `offsets` from `values`."""
        if "log" in self.transform:
            offsets = _with_shorter_upper_tail(offsets)
        with np.errstate(over="ignore"):
            bounds = TRANSFORMS[self.transform].inverse(values[:, None] + offsets)
        return (bounds * self.bases[:, None]).clip(self.low[:, None], self.high[:, None])


def _with_shorter_upper_tail(offsets: np.ndarray) -> np.ndarray:
    """Continue exp(offset) by its tangent.

    One wild error in logs, as when a count is reported as zero, would else give an absurd bound.
    """
    excess = np.maximum(offsets - WIDEST_IN_LOGS, 0)
    return offsets - excess + np.log1p(excess)
