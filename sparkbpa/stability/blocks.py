"""Cut time into blocks a gap apart, and draw disjoint groups of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkbpa.errors import InputError


@dataclass(frozen=True)
class Blocks:
    """How time is cut into blocks, from which the halves are drawn.

    Blocks follow the calendar: a step without a target leaves a hole and shifts nothing.
    """

    length: int
    gap: int
    random_offset: bool
    groups: int = 2

    def cut(self, rows: np.ndarray, offset: int = 0) -> list[np.ndarray]:
        """The usable rows of each whole block that has any."""
        starts = np.arange(rows[0] + offset, rows[-1] - self.length + 2, self.length + self.gap)
        edges = np.searchsorted(rows, [starts, starts + self.length]).T
        return [rows[first:stop] for first, stop in edges.tolist() if stop > first]

    def draw(self, rows: np.ndarray, pairs: int, seed: int) -> list[list[np.ndarray]]:
        """For each pair, the rows of its groups, which have equal numbers of blocks."""
        random = np.random.default_rng(seed)
        aligned = self.cut(rows)
        if len(aligned) < self.groups:
            raise InputError(
                f"{len(rows)} usable steps hold {len(aligned)} block(s) of {self.length} with gaps "
                f"of {self.gap}, and at least {self.groups} are needed. "
                "Lower --block-length or --gap, or supply a longer history."
            )
        draws = []
        for _ in range(pairs):
            blocks = self.cut(rows, offset=int(random.integers(self.offsets)))
            if len(blocks) < self.groups:
                blocks = aligned
            n_dealt = len(blocks) // self.groups * self.groups
            dealt = random.permutation(len(blocks))[:n_dealt].reshape(self.groups, -1)
            groups = np.sort(dealt).tolist()
            draws.append([np.concatenate([blocks[number] for number in group]) for group in groups])
        return draws

    def widened(self, groups: Sequence[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
        """A draw's groups with the unused `rows` added to the nearest, keeping them a gap apart.

        A gap is needed only between blocks of different groups. In a short history the other gaps
        and the two ends hold a fifth of the rows.
        """
        distances = np.empty((len(groups), len(rows)))
        for distance, group in zip(distances, groups, strict=True):
            after = np.searchsorted(group, rows)
            neighbours = group[np.clip([after - 1, after], 0, len(group) - 1)]
            distance[:] = np.abs(neighbours - rows).min(axis=0)
        nearest, second = np.sort(distances, axis=0)[:2]
        is_clear = second - nearest > self.gap
        return [rows[is_clear & (distance == nearest)] for distance in distances]

    @property
    def offsets(self) -> int:
        """How many different steps the first block can start at."""
        return self.length + self.gap if self.random_offset else 1

    def distinct_pairs(self, rows: np.ndarray) -> int:
        """How many different draws the blocks allow at one offset, counted up to 10**15."""
        count = len(self.cut(rows))
        size = count // self.groups
        ways = math.prod(math.comb(count - group * size, size) for group in range(self.groups))
        return min(ways // math.factorial(self.groups), 10**15)
