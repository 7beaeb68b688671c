"""What the numerics need from the candidates, wherever they live."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

A = TypeVar("A")
R = TypeVar("R")

TILE_CELLS = 1 << 19  # values in a tile: large enough for BLAS, small enough for the cache


class Tile(NamedTuple):
    """Some whole series on the run's time grid. Consumers never write to it."""

    ids: np.ndarray  # (series,) of str
    values: np.ndarray  # (series, times), float32 or float64, NaN where missing

    def split(self) -> Iterator[Tile]:
        size = max(16, TILE_CELLS // max(1, self.values.shape[1]))
        for at in range(0, len(self.ids), size):
            yield Tile(self.ids[at : at + size], self.values[at : at + size])


class Panel(Protocol):
    """The candidate series, and the processors that stand beside them."""

    def reduce(self, kernel: Callable[[Iterable[Tile]], R], merge: Callable[[list[R]], R]) -> R:
        """One pass: run `kernel` over each partition's tiles and `merge` the results, in any order.

        A partition may be empty. An InputError raised in a task is raised again here, unchanged.
        """

    def map(self, function: Callable[[Sequence[A]], list[R]], items: Sequence[A]) -> list[R]:
        """Deal `items` out to the processors in runs; `function` returns one result per item."""


@dataclass(frozen=True)
class LocalPanel:
    """A panel held in this process."""

    tile: Tile

    def reduce(self, kernel: Callable[[Iterable[Tile]], R], merge: Callable[[list[R]], R]) -> R:
        return merge([kernel([self.tile])])

    def map(self, function: Callable[[Sequence[A]], list[R]], items: Sequence[A]) -> list[R]:
        return function(items)
