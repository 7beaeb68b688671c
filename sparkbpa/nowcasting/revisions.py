"""How a target's early figures are revised, learnt from its vintages as they appear.

A figure's age is the number of whole steps between the end of its step and its publication. As in
the chain-ladder method, the recent growth from each age to the next tells how much a figure has
yet to grow. At each age that correction competes with none, and each is weighted by its errors.
"""

from typing import NamedTuple

import numpy as np

from sparkbpa.model.releases import Releases
from sparkbpa.model.series import fill
from sparkbpa.nowcasting.accuracy import by_record

HALF_LIFE = 8  # in vintages, of the growth and the errors that are remembered
FEWEST_ERRORS = 3  # that make a record
UNPROVEN_AGES = 4  # while there is no record, figures this young are not used
NOTICEABLE = 0.1  # a revision's size, as a share of the usual change from step to step
MOST_UNFINISHED = 6  # steps, when there are no vintages to tell


class Corrected(NamedTuple):
    """The target on one date, in its own units. The arrays are (steps,)."""

    values: np.ndarray  # the expected final values
    low: np.ndarray  # one standard error below them
    high: np.ndarray  # one standard error above, which is infinite for an unproven figure
    settled: int  # the steps before this one are no longer revised noticeably


class Revisions:
    """The triangle of a target's figures by step and age, and the growth that it shows."""

    def __init__(
        self, releases: Releases, ends: np.ndarray, step_length: float, final_age: int
    ) -> None:
        """Learn from all the vintages. `on` uses only those up to its date.

        Parameters
        ----------
        releases
            The target's vintages.
        ends
            The last moment of each step, (steps,), in microseconds.
        step_length
            In microseconds.
        final_age
            Figures of this age and above count as final.
        """
        self.releases = releases
        self.ends = ends
        self.step_length = step_length
        self.final_age = final_age
        self.offset = _log_offset(releases.whole_steps(releases.dates[0]))
        # These are (steps, ages): the first figure of each age, its date, and its correction then.
        shape = (len(ends), final_age + 1)
        self.figures = np.full(shape, np.nan)
        self.published = np.full(shape, np.inf)
        self.corrections = np.zeros(shape)
        self.growth_to_come = np.zeros((len(releases.dates), final_age + 1))  # (vintages, ages)
        self._learn()

    def _learn(self) -> None:
        fading = 0.5 ** (1 / HALF_LIFE)
        # Entry k of these is about the growth from age k to age k + 1.
        sums = np.zeros(self.final_age)
        counts = np.zeros(self.final_age)
        for vintage, date in enumerate(self.releases.dates):
            figures = self._figures(date)
            ages = self._ages(date)
            steps = np.flatnonzero(np.isfinite(figures) & (ages >= 0) & (ages <= self.final_age))
            steps = steps[np.isnan(self.figures[steps, ages[steps]])]
            ages = ages[steps]
            self.figures[steps, ages] = figures[steps]
            self.published[steps, ages] = date

            growth = figures[steps] - self.figures[steps, ages - 1]
            has_grown = np.isfinite(growth) & (ages > 0)
            from_ages = ages[has_grown] - 1
            sums[from_ages] = fading * sums[from_ages] + growth[has_grown]
            counts[from_ages] = fading * counts[from_ages] + 1
            mean_growth = sums / np.maximum(counts, 1)
            self.growth_to_come[vintage, :-1] = np.cumsum(mean_growth[::-1])[::-1]
            self.corrections[steps, ages] = self.growth_to_come[vintage, ages]

    def on(self, date: int) -> Corrected:
        """The target as corrected from the vintages up to a date, or else from the first."""
        date = max(date, self.releases.dates[0])
        vintage = np.searchsorted(self.releases.dates, date, "right") - 1
        figures = self._figures(date)
        ages = self._ages(self.releases.dates[vintage])
        figures[ages < 0] = np.nan
        ages = ages.clip(0, self.final_age)
        growth = self.growth_to_come[vintage, ages]
        # Older steps would have next to no weight in the record.
        recent = np.flatnonzero(np.isfinite(figures))[-(self.final_age + 8 * HALF_LIFE) :]

        loss, n_errors = self._record(date, recent, (figures + growth)[recent], ages[recent])
        shares = by_record(loss)
        values = figures + shares[ages, 1] * growth
        is_young = np.arange(self.final_age + 1) < min(UNPROVEN_AGES, self.final_age)
        is_unproven = is_young & (n_errors < FEWEST_ERRORS)
        standard_errors = np.where(is_unproven, np.inf, np.sqrt((shares * loss).sum(axis=1)))

        usual_change = np.abs(np.diff(fill(values[recent]))).mean() if len(recent) > 1 else 0.0
        is_revised = is_unproven | (np.sqrt(loss[:, 0]) > NOTICEABLE * usual_change)
        oldest_revised = np.flatnonzero(is_revised).max(initial=-1)
        is_open = np.isfinite(values) & (ages <= oldest_revised)
        return Corrected(
            values=self._in_own_units(values),
            low=self._in_own_units(values - standard_errors[ages]),
            high=self._in_own_units(values + standard_errors[ages]),
            settled=int(np.flatnonzero(is_open).min(initial=len(values))),
        )

    def _record(
        self, date: int, steps: np.ndarray, expected: np.ndarray, ages: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far some steps' earlier figures were from the final values now `expected` of them.

        `expected` and `ages` have the shape of `steps`. It returns the fading mean squared errors,
        (ages, 2), of the figures as published and as corrected then, and their number, (ages,).
        """
        as_published = expected[:, None] - self.figures[steps]
        errors = np.stack([as_published, as_published - self.corrections[steps]], axis=-1)
        is_outgrown = ages[:, None] > np.arange(self.final_age + 1)
        is_scored = (self.published[steps] <= date) & is_outgrown
        n_later = np.cumsum(is_scored[::-1], axis=0)[::-1] - 1
        weights = np.where(is_scored, 0.5 ** (n_later / HALF_LIFE), 0)[..., None]
        total = (weights * np.nan_to_num(errors) ** 2).sum(axis=0)
        return total / np.maximum(weights.sum(axis=0), 1), is_scored.sum(axis=0)

    def _ages(self, date: int) -> np.ndarray:
        return ((date - self.ends) // self.step_length).astype(int)

    def _figures(self, date: int) -> np.ndarray:
        """The target as published by a date, (steps,), on the scale on which it is revised."""
        values = self.releases.whole_steps(date)
        return values if self.offset is None else np.log(np.maximum(values, 0) + self.offset)

    def _in_own_units(self, figures: np.ndarray) -> np.ndarray:
        return figures if self.offset is None else np.maximum(np.exp(figures) - self.offset, 0)


def _log_offset(values: np.ndarray) -> float | None:
    """Counts and rates are revised in proportion, so on the scale log(value + offset).

    Any other target gets None.
    """
    values = values[np.isfinite(values)]
    if not values.any() or values.min() < 0:
        return None
    are_counts = not (values % 1).any()
    return 1.0 if are_counts else 0.01 * np.median(values[values > 0])


def unfinished_steps(values: np.ndarray) -> int:
    """How many last values fall away faster than any before them did, as incomplete counts do."""
    values = values[np.isfinite(values)]
    earlier = values[:-MOST_UNFINISHED]
    if len(values) < 30 or (earlier < 0).mean() > 0.02 or not (earlier > 0).any():
        return 0
    n_empty = int(np.cumprod(values[::-1] <= 0).sum())
    if n_empty and (values[-n_empty:].min() < 0 <= earlier.min() or values[:-n_empty].min() > 0):
        return n_empty  # The target was never so low before.
    logs = np.log(np.maximum(values, 0) + 0.05 * np.median(values[values > 0]))
    if n_empty > 1:
        # A run of zeros is one fall, and it is the first of them that shows how steep.
        count = _steep_falls(logs[: len(logs) - n_empty + 1])
        return count + n_empty - 1 if count else 0
    return _steep_falls(logs)


def _steep_falls(logs: np.ndarray) -> int:
    """How many of the last steps make up a fall that is well beyond any earlier one."""
    changes = np.diff(logs)
    if len(changes) <= 2 * MOST_UNFINISHED:
        return 0
    is_steep = changes < -np.quantile(np.abs(changes[:-MOST_UNFINISHED]), 0.75)
    count = int(np.cumprod(is_steep[::-1][:MOST_UNFINISHED]).sum())  # the steep falls at the end
    # The newest count is the least complete, so it should fall the most.
    if not count or changes[-1] > changes[-count:].mean():
        return 0
    falls = logs[count:] - logs[:-count]
    return count if falls[-1] < 1.2 * falls[:-MOST_UNFINISHED].min() else 0
