"""Cheap bounds that show which series cannot beat any proposal on a half.

Let r be a series' correlation with the model's residual, given the model. To beat a score s outside
the model, it needs r^2 > s.

Inside the model, a proposal steps aside for its rivals, which may then take up its part. Let e be
the share of the series' variance beyond the controls that the model's predictors explain. The
series then needs r^2 (1 + sqrt(e))^2 / (1 - e) > s / (1 - s). The left side is the series' reach,
and the right side the proposal's odds. One reach serves all the proposals, but it rules out little
where s is small or e is large. So a proposal that many series can reach counts as weak, and has a
test of its own, from a product with its unique part.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkbpa.confirm.partial import Halves
from sparkbpa.model.design import Design
from sparkbpa.scan.kernel import positions
from sparkbpa.scan.pieces import Piece
from sparkbpa.scan.segments import Segments

# A proposal is weak on a half if this share of a piece's series can reach it. To score so many
# costs about as much as one product with all of them.
WEAK_SHARE = 0.02


@dataclass(frozen=True)
class RivalScreen:
    """The tests for all the halves. Their vectors lie on the steps of the design's window."""

    design: Design
    segments: Segments  # of the model's controls and predictors
    controls: np.ndarray  # (rank, steps): an orthonormal basis of the controls on all rows
    residuals: np.ndarray  # (halves, steps)
    least_outside: np.ndarray  # (halves, 1): the lowest score to beat outside the model
    scores: np.ndarray  # (halves, proposals)
    odds: np.ndarray  # the same shape, and infinite outside the model
    unique: np.ndarray  # (halves, proposals, steps), as in `Half`
    # The target, given the other predictors, is a sum of the residual and the unique part.
    weight_of_residual: np.ndarray  # (halves, proposals)
    weight_of_unique: np.ndarray

    @classmethod
    def of(
        cls, design: Design, halves: Halves, segments: Segments, to_beat: np.ndarray
    ) -> RivalScreen:
        """`to_beat`, (halves, proposals), has each score, or an infinity where none counts."""
        directions = halves.kernel.directions
        in_model = np.asarray(halves.unique.any(axis=2))
        odds = to_beat / np.maximum(1 - to_beat, 1e-6)
        return cls(
            design=design,
            segments=segments,
            controls=design.on_window(design.span(design.rows)).astype(np.float32),
            residuals=directions[:, 0],
            least_outside=_least(to_beat, ~in_model),
            scores=to_beat,
            odds=np.where(in_model, odds, np.float32(np.inf)),
            unique=halves.unique @ directions,
            weight_of_residual=halves.target[..., 0],
            weight_of_unique=(halves.target * halves.unique).sum(axis=2),
        )

    def may_beat(self, piece: Piece) -> np.ndarray:
        """A mask, (halves, series), of the series that may beat some proposal at some lag."""
        by_time = piece.by_time(self.design.filter)
        may_beat = np.zeros((len(self.residuals), len(piece.sizes)), bool)
        for lag in self.design.lags:
            x = self._beyond_controls(by_time[self.design.window(lag)])
            squares = self.segments.squares(x)
            rss = self.segments.least_rss(x, squares, piece.sizes)
            products = self.residuals @ x
            squared_products = np.square(products)
            may_beat |= squared_products > self.least_outside * rss

            squared_products[may_beat] = 0  # These are scored anyway.
            reach = _reach(squared_products, rss, self.segments.most_squares(x, squares))
            is_weak = self.odds < _reached_by_many(reach)
            may_beat |= reach > _least(self.odds, ~is_weak)
            may_beat[self._rivals_of_weak(is_weak, x, products, rss)] = True
        return may_beat

    def _rivals_of_weak(
        self, is_weak: np.ndarray, x: np.ndarray, products: np.ndarray, rss: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The halves and series of the cases in which a series may beat a weak proposal.

        This is the score of `Halves.scores`, but for the lower bound on the `rss`.
        """
        halves, _ = np.nonzero(is_weak)
        with_unique = self.unique[is_weak] @ x
        with_target = self.weight_of_residual[is_weak, None] * products[halves]
        with_target += self.weight_of_unique[is_weak, None] * with_unique
        needed = self.scores[is_weak, None] * (rss[halves] + np.square(with_unique))
        cases, series = positions(np.square(with_target) > needed)
        return halves[cases], series

    def _beyond_controls(self, x: np.ndarray) -> np.ndarray:
        """The series, (steps, series), less their fit to the controls on all rows.

        No score changes. But a factor or a season would otherwise count in the bound on e.
        """
        fitted = np.dot(self.controls.T, self.controls @ x)  # `@` is slow for a single control
        return np.subtract(x, fitted, out=fitted)


def _reach(squared_products: np.ndarray, rss: np.ndarray, total: np.ndarray) -> np.ndarray:
    """From lower bounds on the `rss` and upper ones on the `total`. All are (halves, series)."""
    unexplained = rss / (total + 1e-30)
    return squared_products * np.square(1 + np.sqrt(1 - unexplained)) / (rss * unexplained + 1e-30)


def _reached_by_many(reach: np.ndarray) -> np.ndarray:
    """On each half, the odds that WEAK_SHARE of the series reach: (halves, 1)."""
    rank = max(1, round(WEAK_SHARE * reach.shape[1]))
    return np.partition(reach, -rank, axis=1)[:, [-rank]]


def _least(scores: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Each half's lowest score among some proposals, (halves, 1), or else one out of reach."""
    return scores.min(axis=1, where=among, initial=1e3, keepdims=True)
