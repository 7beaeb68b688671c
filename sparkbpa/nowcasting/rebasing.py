"""Vintages that rescale a whole history, as when an index gets a new base year.

Such a vintage changes the units and says nothing of how early figures are revised. So models work
in the units of the first vintage, and each estimate is given in those of its own date.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparkbpa.model.releases import Releases

FEWEST_VALUES = 10  # that a history needs to show a rebasing
SHARE_RESCALED = 0.9  # the newest values may be revised at the same time
LEAST_CHANGE = 0.01  # in logs; anything smaller does no harm as a revision


@dataclass(frozen=True)
class Bases:
    """The dates on which a series was rebased, and by which factors."""

    factors: dict[int, float]

    @classmethod
    def of(cls, releases: Releases) -> Bases:
        """Each vintage is judged by those before it alone."""
        factors = {}
        known = np.full(releases.edges[-1], np.nan)
        dates, starts = np.unique(releases.published, return_index=True)
        for date, start, stop in zip(dates, starts, [*starts[1:], None], strict=False):
            earlier = known.copy()
            known[releases.positions[start:stop]] = releases.values[start:stop]
            factor = _common_factor(earlier, known)
            if factor:
                factors[int(date)] = factor
        return cls(factors)

    def on(self, dates: np.ndarray) -> np.ndarray:
        """For each date, the factor from the first vintage's units to those of that date."""
        products = np.cumprod([1.0, *self.factors.values()])
        return products[np.searchsorted(np.array([*self.factors], np.int64), dates, "right")]


def on_first_base(releases: Releases) -> Releases:
    """The releases, all in the units of the first vintage."""
    if not releases.has_vintages:
        return releases
    return replace(releases, values=releases.values / Bases.of(releases).on(releases.published))


def _common_factor(earlier: np.ndarray, later: np.ndarray) -> float | None:
    """The factor by which nearly all values changed, if they did so alike."""
    is_comparable = np.isfinite(earlier + later) & (earlier != 0)
    ratios = later[is_comparable] / earlier[is_comparable]
    has_changed = (ratios > 0) & (ratios != 1)
    if len(ratios) < FEWEST_VALUES or has_changed.mean() < SHARE_RESCALED:
        return None
    changes = np.log(ratios[ratios > 0])
    common = np.median(changes)
    scatter = np.quantile(np.abs(changes - common), SHARE_RESCALED)
    return float(np.exp(common)) if abs(common) > max(LEAST_CHANGE, 3 * scatter) else None
