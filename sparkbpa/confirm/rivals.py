"""Cheap bounds that show which series cannot beat any proposal on a half.

Let r be a series' correlation with the model's residual, given the model. To beat a score s outside
the model, it needs r^2 > s.

Inside the model, a proposal steps aside for its rivals, which may then take up its part. Let e be
the share of the series' variance beyond the controls that the model's predictors explain. The
series then needs r^2 > s (1 - e) / (1 + sqrt(e))^2. That one test serves all the proposals, but it
rules out little where s is small. So a weak proposal has a test of its own: a product with the
target, given the other predictors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkbpa.confirm.partial import Halves
from sparkbpa.model.design import Design
from sparkbpa.scan.kernel import positions
from sparkbpa.scan.pieces import Piece
from sparkbpa.scan.segments import Segments

WEAK_T = 6.5  # below this t statistic, the shared test lets over 1% of unrelated series through


@dataclass(frozen=True)
class RivalScreen:
    """The tests for all the halves. Their vectors lie on the steps of the design's window."""

    design: Design
    segments: Segments  # of the model's controls and predictors
    controls: np.ndarray  # (rank, steps): an orthonormal basis of the controls on all rows
    residuals: np.ndarray  # (halves, steps)
    least_outside: np.ndarray  # (halves, 1): the lowest score to beat outside the model
    least_inside: np.ndarray  # (halves, 1): the same inside it, but for the weak proposals
    # Each case of a weak proposal on a half has a row in these.
    weak_halves: np.ndarray  # (cases,)
    weak_targets: np.ndarray  # (cases, steps)
    weak_scores: np.ndarray  # (cases, 1)

    @classmethod
    def of(
        cls, design: Design, halves: Halves, segments: Segments, to_beat: np.ndarray
    ) -> RivalScreen:
        """`to_beat`, (halves, proposals), has each score, or an infinity where none counts."""
        directions = halves.kernel.directions
        n_rows = halves.kernel.masks.sum(axis=1, keepdims=True)
        in_model = np.asarray(halves.unique.any(axis=2))
        is_weak = in_model & (to_beat < WEAK_T**2 / (n_rows + WEAK_T**2))
        weak_targets = [
            targets[weak] @ of_half
            for targets, weak, of_half in zip(halves.target, is_weak, directions, strict=True)
        ]
        return cls(
            design=design,
            segments=segments,
            controls=design.on_window(design.span(design.rows)).astype(np.float32),
            residuals=directions[:, 0],
            least_outside=_least(to_beat, ~in_model),
            least_inside=_least(to_beat, in_model & ~is_weak),
            weak_halves=np.nonzero(is_weak)[0],
            weak_targets=np.concatenate(weak_targets),
            weak_scores=to_beat[is_weak, None],
        )

    def may_beat(self, piece: Piece) -> np.ndarray:
        """A mask, (halves, series), of the series that may beat some proposal at some lag."""
        by_time = piece.by_time(self.design.filter)
        may_beat = np.zeros((len(self.residuals), len(piece.sizes)), bool)
        for lag in self.design.lags:
            x = self._beyond_controls(by_time[self.design.window(lag)])
            squares = self.segments.squares(x)
            rss = self.segments.least_rss(x, squares, piece.sizes)
            unexplained = rss / (self.segments.most_squares(x, squares) + 1e-30)
            inside = self.least_inside * unexplained / np.square(1 + np.sqrt(1 - unexplained))
            may_beat |= np.square(self.residuals @ x) > np.minimum(inside, self.least_outside) * rss

            needed = self.weak_scores * rss[self.weak_halves]
            cases, series = positions(np.square(self.weak_targets @ x) > needed)
            may_beat[self.weak_halves[cases], series] = True
        return may_beat

    def _beyond_controls(self, x: np.ndarray) -> np.ndarray:
        """The series, (steps, series), less their fit to the controls on all rows.

        No score changes. But a factor or a season would otherwise count in the bound on e.
        """
        fitted = np.dot(self.controls.T, self.controls @ x)  # `@` is slow for a single control
        return np.subtract(x, fitted, out=fitted)


def _least(scores: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Each half's lowest score among some proposals, (halves, 1), or else one out of reach."""
    return scores.min(axis=1, where=among, initial=1e3, keepdims=True)
