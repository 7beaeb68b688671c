"""From the models' scale back to the target's own units, within its limits.

Arrays are (estimates,), or (estimates, levels).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparkbpa.model.series import TRANSFORMS, transformed
from sparkbpa.nowcasting.known import Known

# Under logs, an upper half-width beyond this grows the bound in proportion, not exponentially.
WIDEST_IN_LOGS = 0.5
# Under logs, the end of a gap in reporting looks like explosive growth. So the default upper limit
# is this many times the target's record.
MOST_OVER_RECORD = 20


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
        ranges = np.array([each.published_range() for each in known]).reshape(-1, 2)
        lowest, record = TRANSFORMS[transform].inverse(ranges.T) * bases
        lows = np.full(len(known), -np.inf if low is None else low)
        highs = np.full(len(known), np.inf if high is None else high)
        has_defaults = limits != (None, None)
        if has_defaults and low is None:
            lows[(lowest >= 0) & (highs > 0)] = 0
        if has_defaults and high is None and "log" in transform:
            highs = np.where(record > np.maximum(lows, 0), MOST_OVER_RECORD * record, np.inf)
        return cls(transform, lows, highs, bases)

    @property
    def is_in_logs(self) -> bool:
        return "log" in self.transform

    def within_limits(self, values: np.ndarray) -> np.ndarray:
        """Estimates on the models' scale, moved to the nearest values that are possible."""
        low = transformed(self.low / self.bases, self.transform)
        high = transformed(self.high / self.bases, self.transform)
        # A limit at which the transform is undefined is NaN, and so compares as false.
        return np.where(values < low, low, np.where(values > high, high, values))

    def around(self, values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """In the target's units, the bounds that lie some `offsets` from `values`."""
        if self.is_in_logs:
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


def limit_warnings(
    values: pd.Series, limits: tuple[float | None, ...], estimates: pd.DataFrame
) -> Iterator[str]:
    """About a target's `values`, which bear its name, and its `stable` rows of `nowcasts`."""
    target = values.name
    low, high = limits or (None, None)
    is_outside = (low is not None and values < low) | (high is not None and values > high)
    if np.any(is_outside):
        yield (
            f"{target} has {np.sum(is_outside)} value(s) outside --limits, such as "
            f"{values[is_outside].iloc[0]:g}. No estimate is, so check the limits."
        )
    highest = estimates[["estimate", "upper"]].max(axis=None)
    if high is None and values.between(0, 100).all() and highest > 100:
        yield (
            f"{target} looks like a percentage, but an estimate or its interval reaches "
            f"{highest:.4g}. If it cannot exceed 100, give --limits 0,100."
        )
