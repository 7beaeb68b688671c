"""How a target's early figures are revised, learnt from its vintages as they appear.

A figure's age is the number of whole steps between the end of its step and its publication. Three
corrections compete at each age: none, and the recent growth from age to age under a short and a
long memory, as in the chain-ladder method. Each is weighted by its own errors so far.
"""

from typing import NamedTuple

import numpy as np

from sparkbpa.model.releases import Releases
from sparkbpa.model.series import fill
from sparkbpa.nowcasting.accuracy import by_record

GROWTH_HALF_LIVES = np.array([3.0, 20.0])  # in vintages
ERROR_HALF_LIFE = 8.0
FEWEST_ERRORS = 3
UNPROVEN_AGES = 4  # while there is no record, figures this young are not used


class Corrected(NamedTuple):
    """The target on one date, in its own units."""

    values: np.ndarray  # the expected final values
    low: np.ndarray  # and those one standard error away, which may be infinite
    high: np.ndarray
    settled: int  # the steps before this one are no longer revised noticeably


class Revisions:
    """Figures of age `depth` and above count as final."""

    def __init__(self, releases: Releases, ends: np.ndarray, length: float, depth: int) -> None:
        self.releases, self.ends, self.length, self.depth = releases, ends, length, depth
        first = releases.whole_steps(releases.dates[0])
        first = first[np.isfinite(first)]
        # Counts and rates are revised in proportion, so on the scale log(value + offset).
        self.offset: float | None = None
        if len(first) and first.min() >= 0 and first.any():
            self.offset = 0.01 * np.median(first[first > 0]) if (first % 1).any() else 1.0
        shape = len(ends), depth + 1
        self.published, self.figures = np.full(shape, np.inf), np.full(shape, np.nan)
        self.corrections = np.zeros((*shape, 1 + len(GROWTH_HALF_LIVES)))  # as made at the time
        self.by_vintage = np.zeros((len(releases.dates), *self.corrections.shape[1:]))
        self._learn()

    def _learn(self) -> None:
        """Fill the triangle of figures by step and age, with the first vintage of each age."""
        sums, counts = np.zeros((2, self.depth, len(GROWTH_HALF_LIVES)))
        for number, date in enumerate(self.releases.dates):
            figures, ages = self._figures(date), self._ages(date)
            steps = np.flatnonzero(np.isfinite(figures) & (ages >= 0) & (ages <= self.depth))
            steps = steps[np.isnan(self.figures[steps, ages[steps]])]
            self.figures[steps, ages[steps]], self.published[steps, ages[steps]] = (
                figures[steps],
                date,
            )
            growth = figures[steps] - self.figures[steps, ages[steps] - 1]
            grown = np.isfinite(growth) & (ages[steps] > 0)
            at, fading = ages[steps][grown] - 1, 0.5 ** (1 / GROWTH_HALF_LIVES)
            sums[at], counts[at] = fading * sums[at] + growth[grown, None], fading * counts[at] + 1
            to_come = np.cumsum((sums / np.maximum(counts, 1))[::-1], axis=0)[::-1]
            self.by_vintage[number, :-1, 1:] = to_come
            self.corrections[steps, ages[steps]] = self.by_vintage[number, ages[steps]]

    def on(self, date: int) -> Corrected:
        """From the vintages up to a date, or else from the first."""
        date = max(date, self.releases.dates[0])
        number = np.searchsorted(self.releases.dates, date, "right") - 1
        figures, ages = self._figures(date), self._ages(self.releases.dates[number])
        figures[ages < 0], ages = np.nan, ages.clip(0, self.depth)
        best = figures + self.by_vintage[number, ages, -1]
        recent = np.flatnonzero(np.isfinite(best))[-(self.depth + 8 * int(ERROR_HALF_LIFE)) :]
        # Each earlier figure, as it was corrected then, against what is now expected of its step.
        errors = best[recent, None, None] - self.figures[recent, :, None] - self.corrections[recent]
        scored = (self.published[recent] <= date) & (ages[recent, None] > np.arange(self.depth + 1))
        later = np.cumsum(scored[::-1], axis=0)[::-1] - 1
        weights = np.where(scored, 0.5 ** (later / ERROR_HALF_LIFE), 0)[..., None]
        loss = (weights * np.nan_to_num(errors) ** 2).sum(axis=0) / np.maximum(
            weights.sum(axis=0), 1
        )
        shares = by_record(loss)
        error = np.sqrt((shares * loss).sum(axis=1))
        is_young = np.arange(self.depth + 1) < min(UNPROVEN_AGES, self.depth)
        unproven = is_young & (scored.sum(axis=0) < FEWEST_ERRORS)
        error[unproven] = np.inf
        values = figures + (shares * self.by_vintage[number]).sum(axis=1)[ages]
        # A revision is noticeable if it reaches a tenth of the usual change from step to step.
        changes = np.abs(np.diff(fill(values[recent]))) if len(recent) > 1 else np.zeros(1)
        noticeable = unproven | (np.sqrt(loss[:, 0]) > 0.1 * changes.mean())
        open_steps = np.isfinite(values) & (ages <= np.flatnonzero(noticeable).max(initial=-1))
        low, high = (self._in_own_units(values + side * error[ages]) for side in (-1, 1))
        settled = int(np.flatnonzero(open_steps).min(initial=len(values)))
        return Corrected(self._in_own_units(values), low, high, settled)

    def _ages(self, date: int) -> np.ndarray:
        return ((date - self.ends) // self.length).astype(int)

    def _figures(self, date: int) -> np.ndarray:
        values = self.releases.whole_steps(date)
        return values if self.offset is None else np.log(np.maximum(values, 0) + self.offset)

    def _in_own_units(self, figures: np.ndarray) -> np.ndarray:
        return figures if self.offset is None else np.maximum(np.exp(figures) - self.offset, 0)


def unfinished_steps(values: np.ndarray) -> int:
    """How many last values fall away faster than any before them did, as incomplete counts do."""
    values = values[np.isfinite(values)]
    if len(values) < 30 or values.min() < 0 or not values.any():
        return 0
    logs = np.log(values + 0.05 * np.median(values[values > 0]))
    changes = np.diff(logs)
    steep = changes < -np.quantile(np.abs(changes[:-6]), 0.75)
    count = int(np.cumprod(steep[::-1][:6]).sum())
    if not count or changes[-1] > changes[-count:].mean():  # the newest is the least complete
        return 0
    falls = logs[count:] - logs[:-count]
    return count if falls[-1] < 1.2 * falls[:-6].min() else 0
