"""Cheap bounds on each series' variance on each fit's rows, from partial sums that all fits share.

Exact variances cost a matrix product for every control, and one more for the squares. These bounds
cost less, and show that nearly every series is too weak to need the exact ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkbpa.model.design import Design

SEGMENTS_PER_BLOCK = 4  # so that whole segments hold about four fifths of a fit's rows
# With fewer fits, or shorter segments, exact variances cost no more.
FEWEST_FITS = 16
SHORTEST_SEGMENT = 3


@dataclass(frozen=True)
class Segments:
    """The design's rows, from first to last, cut into S segments of L steps.

    A regression on fewer rows has no larger a residual sum of squares (RSS). So the RSS of a
    series on the k controls, over the segments that lie wholly within a fit, is a lower bound on
    its RSS over that fit. That needs only each segment's sums of x^2 and of x times each control.
    """

    controls: np.ndarray  # (S, k, L)
    within: np.ndarray  # (fits, S): 1 where a fit has all of a segment's steps
    touched: np.ndarray  # (fits, S): 1 where it has any
    whitening: np.ndarray  # (fits, k, k): makes the controls orthonormal on those whole segments

    @classmethod
    def of(cls, design: Design, fits: Sequence[np.ndarray]) -> Segments | None:
        """For the rows of some `fits`. None if bounds would save nothing, or be imprecise."""
        length = _segment_length(design, fits)
        if len(fits) < FEWEST_FITS or length < SHORTEST_SEGMENT:
            return None
        first = design.rows[0]
        count = design.n_window_steps // length
        controls = design.on_window(design.span(design.rows))
        in_fit = np.zeros((len(fits), design.n_window_steps), bool)
        for number, rows in enumerate(fits):
            in_fit[number, rows - first] = True
        in_fit_by_segment = in_fit[:, : count * length].reshape(len(fits), count, length)
        within = np.asarray(in_fit_by_segment.all(axis=2))

        whitening = []
        for whole_segments in within:
            steps = np.flatnonzero(whole_segments.repeat(length))
            sizes, axes = np.linalg.eigh(controls[:, steps] @ controls[:, steps].T)
            is_clear = sizes > 1e-6
            if len(steps) < 2 * len(controls) or is_clear.sum() < len(design.span(first + steps)):
                return None
            whitening.append(axes.T * (is_clear / np.sqrt(sizes.clip(1e-6)))[:, None])
        by_segment = controls[:, : count * length].reshape(-1, count, length).transpose(1, 0, 2)
        arrays = (by_segment, within, in_fit_by_segment.any(axis=2), whitening)
        return cls(*(np.ascontiguousarray(array, np.float32) for array in arrays))

    def squares(self, x: np.ndarray) -> np.ndarray:
        """Each segment's sum of squares, (S, series). Here x is (the window's steps, series)."""
        return np.einsum("sln,sln->sn", self._cut(x), self._cut(x))

    def least_rss(self, x: np.ndarray, squares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The lower bounds, (fits, series). `sizes` are those of a `Piece`, for its rounding."""
        sums = self.within @ (self.controls @ self._cut(x)).reshape(len(squares), -1)
        sums = sums.reshape(len(sums), -1, len(sizes))
        bound = (0.99 * self.within) @ squares  # the 1% covers the rounding of these sums
        if sums.shape[1] == 1:  # This is much faster than a stack of products of 1 by 1.
            sums *= self.whitening
            bound -= np.square(sums, out=sums)[:, 0]
        else:
            sums = self.whitening @ sums
            bound -= np.einsum("fkn,fkn->fn", sums, sums)
        bound -= 1e-4 * sizes
        return np.maximum(bound, 0, out=bound)

    def most_squares(self, x: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Upper bounds on the sums of squares over each fit's rows, (fits, series)."""
        tail = x[len(squares) * self.controls.shape[2] :]
        return self.touched @ squares + np.square(tail).sum(axis=0)

    def _cut(self, x: np.ndarray) -> np.ndarray:
        """x as (S, L, series), without the steps after the last whole segment."""
        count, _, length = self.controls.shape
        return x[: count * length].reshape(count, length, -1)


def _segment_length(design: Design, fits: Sequence[np.ndarray]) -> int:
    """A fraction of the fits' mean block, but short enough to give some 64 segments."""
    n_blocks = sum(1 + np.count_nonzero(np.diff(rows) > 1) for rows in fits)
    block_length = sum(map(len, fits)) / n_blocks
    longest = max(design.n_window_steps // 64, SHORTEST_SEGMENT)
    return min(round(block_length / SEGMENTS_PER_BLOCK), longest)
