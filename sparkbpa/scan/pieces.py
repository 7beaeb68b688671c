"""A batch of series within a scan, in the forms that several requests need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import filtered, shifted

ALL = slice(None)


@dataclass
class Piece:
    """Each form is computed on first use. Arrays are (series, T), or else (series,)."""

    raw: SeriesBatch
    clean: SeriesBatch  # the usable series, transformed and filled
    reasons: dict[str, str]  # why the others cannot be used

    @classmethod
    def of_clean(cls, batch: SeriesBatch) -> Piece:
        return cls(batch, batch, {})

    @cached_property
    def _normalised(self) -> tuple[np.ndarray, np.ndarray]:
        return normalised(self.clean.values)

    @property
    def sizes(self) -> np.ndarray:
        """The sums of squares of the normalised series. A constant series has 0."""
        return self._normalised[1]

    def filtered(self, filter: tuple[float, ...], rows: np.ndarray | slice = ALL) -> np.ndarray:
        """The series, or some of them, normalised and filtered, in single precision."""
        return filtered(self._normalised[0][rows], filter).astype(np.float32, copy=False)

    def by_time(self, filter: tuple[float, ...]) -> np.ndarray:
        """`filtered`, as (T, series), in which sums over stretches of time are much faster."""
        return filtered(self._transposed, filter, axis=0).astype(np.float32, copy=False)

    @cached_property
    def _transposed(self) -> np.ndarray:
        x, _ = self._normalised
        transposed = np.empty(x.shape[::-1], x.dtype)
        for first in range(0, len(x), 128):  # a few rows at a time, which the cache holds
            transposed[:, first : first + 128] = x[first : first + 128].T
        return transposed

    @cached_property
    def hashes(self) -> np.ndarray:
        """A hash of each series' id."""
        return pd.util.hash_array(self.clean.ids, categorize=False)

    @cached_property
    def fingerprints(self) -> np.ndarray:
        """A hash of each series' id and values."""
        return fingerprints(self.hashes, self.clean.values)

    @cached_property
    def has_negatives(self) -> bool:
        """Whether a series that is not constant has a negative value."""
        values = self.clean.values
        if not self.sizes.all():
            values = values[self.sizes > 0]
        return bool(values.min(initial=0) < 0)


def fingerprints(hashes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A hash of each series, from the `hashes` of their ids and their values, (series, T)."""
    words = np.ascontiguousarray(values).view(np.uint32)
    return (hashes | 1) * (np.einsum("nt,t->n", words, _odd_salt(words.shape[1])) + np.uint64(1))


@lru_cache
def _odd_salt(size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1 << 31, size=size, dtype=np.uint32) * 2 + 1


def normalised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series, (series, T), less their level, at a scale whose squares float32 can hold.

    Their sums of squares, (series,), come second.
    """
    x = shifted(values)
    with np.errstate(over="ignore"):
        sizes = (x[:, None] @ x[:, :, None]).ravel()
    extreme = np.flatnonzero((sizes < 1e-12) | (sizes > 1e24))
    if len(extreme):
        largest = np.abs(x[extreme]).max(axis=1, keepdims=True)
        x[extreme] /= np.where(largest > 0, largest, 1)
        sizes[extreme] = np.square(x[extreme]).sum(axis=1)
    return x, sizes.astype(np.float32, copy=False)
