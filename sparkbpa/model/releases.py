"""One series as it became known: at its own step, and in every version that was published."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

ALWAYS, NOW = np.iinfo(np.int64).min, np.iinfo(np.int64).max  # dates before and after all others


@dataclass(frozen=True)
class Releases:
    """Version k gives `values[k]` to the series' own step `positions[k]`. Dates ascend."""

    edges: np.ndarray  # the run's step t holds the own steps from edges[t] up to edges[t + 1]
    positions: np.ndarray
    values: np.ndarray
    published: np.ndarray
    aggregate: str | None = None

    @classmethod
    def final(cls, values: np.ndarray, edges: np.ndarray | None = None) -> Releases:
        """A series with one version. Without `edges` it has the run's step."""
        steps = np.arange(len(values) + 1)
        return cls(
            steps if edges is None else edges, steps[:-1], values, np.full(len(values), ALWAYS)
        )

    @cached_property
    def dates(self) -> np.ndarray:
        """The dates of its vintages."""
        return np.unique(self.published[self.published > ALWAYS])

    @property
    def is_finer(self) -> bool:
        return bool(self.edges[-1] > len(self.edges) - 1)

    def known_on(self, date: int) -> np.ndarray:
        """A value for each own step, as last published by a date."""
        count, known = (
            np.searchsorted(self.published, date, "right"),
            np.full(self.edges[-1], np.nan),
        )
        known[self.positions[:count]] = self.values[:count]  # the last assignment stays
        return known

    def lacking(self, known: np.ndarray, step: int) -> int:
        """How many own steps lie between the last known value and the end of a step of the run."""
        seen = np.flatnonzero(np.isfinite(known[: self.edges[step + 1]]))
        return int(self.edges[step + 1] - 1 - seen.max(initial=-1))

    def on_grid(self, known: np.ndarray, shift: int = 0, rule: str | None = None) -> np.ndarray:
        """A value for each step of the run, from as many own steps that end `shift` of them early.

        The rule is `aggregate`, or the one given. `smooth` is the mean of the trailing means at the
        step's own steps, which is how monthly growth rates add up to a quarter's.
        """
        known = np.r_[np.full(shift, np.nan), known][: len(known)]
        if not self.is_finer:
            return known
        first, stop, rule = self.edges[:-1], self.edges[1:], rule or self.aggregate
        if rule == "last":
            newest = np.maximum.accumulate(np.where(np.isfinite(known), np.arange(len(known)), -1))
            return np.where(newest[stop - 1] >= first, known[newest[stop - 1]], np.nan)
        if rule == "smooth":
            own = np.arange(1, len(known) + 1)
            known = _means(known, np.maximum(own - round(np.mean(stop - first)), 0), own)
        return _means(known, first, stop) * (stop - first if rule == "sum" else 1)

    def whole_steps(self, date: int) -> np.ndarray:
        """The run's steps as they were known on a date, less any that was not yet complete."""
        known = self.known_on(date)
        last = np.flatnonzero(np.isfinite(known)).max(initial=-1)
        return np.where(self.edges[1:] <= last + 1, self.on_grid(known), np.nan)


def _means(values: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The mean of the known values in each range. None depends on a value after its range."""
    seen = np.isfinite(values)
    sums, counts = (np.r_[0, np.cumsum(part)] for part in (np.where(seen, values, 0), seen))
    counts = counts[stop] - counts[first]
    return (sums[stop] - sums[first]) / np.where(counts, counts, np.nan)
