"""Partial correlations with the target, beside each proposal in turn, from one matrix product."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkbpa.confirm.stepwise import LinearModel
from sparkbpa.model.design import Design
from sparkbpa.scan.kernel import Kernel

TRUSTED_SHARE = 1e-2  # of a predictor's sum of squares, which the controls must leave in float32


@dataclass(frozen=True)
class Half:
    """What turns a predictor's products with `directions` into its partial correlations.

    The directions are orthonormal: first the model's unit residual, then a basis of its controls
    and predictors. For proposal k, `unique[k]` is the part of it that the model's other predictors
    do not explain, and `target[k]` is the target given those others. Both are unit vectors in those
    coordinates. `unique[k]` is zero for a proposal outside the model.
    """

    directions: np.ndarray  # (directions, rows)
    unique: np.ndarray  # (proposals, directions)
    target: np.ndarray  # (proposals, directions)
    scores: np.ndarray  # (proposals,) their squared partial correlations
    degrees: np.ndarray  # (proposals,) of freedom

    @classmethod
    def of(cls, model: LinearModel, proposals: LinearModel, rows: np.ndarray) -> Half:
        """For the `proposals`, each given the other predictors of the `model`, on some `rows`."""
        root_n = len(rows) ** 0.5
        span = model.design.span(rows)
        z = model.columns(rows, span)
        y = model.design.response(rows, span)
        basis = _orthonormal(z / root_n)
        residual = _unit(y - (basis @ y) @ basis, np.linalg.norm(y))
        directions = np.vstack([residual, span, basis])
        z_coordinates = z @ directions.T
        y_coordinates = directions @ y

        columns = proposals.columns(rows, span)
        unique = np.zeros((len(columns), len(directions)))
        target = np.zeros_like(unique)
        scores = np.zeros(len(columns))
        degrees = np.zeros(len(columns))
        for k, (proposal, column) in enumerate(zip(proposals.predictors, columns, strict=True)):
            is_other = [predictor != proposal for predictor in model.predictors]
            others = _orthonormal(z_coordinates[is_other] / root_n)
            given = others @ directions
            rest = _unit(column - (given @ column) @ given, root_n)
            target[k] = _unit(y_coordinates - (others @ y_coordinates) @ others, np.linalg.norm(y))
            if proposal in model.predictors:
                unique[k] = directions @ rest
            degrees[k] = len(rows) - len(span) - len(others) - 1
            if degrees[k] > 0:
                scores[k] = min(1, (target[k] @ directions @ rest) ** 2)
        return cls(directions, unique, target, scores, degrees)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """A basis of the span of rows whose lengths are 1 or 0."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > 1e-6]


def _unit(vector: np.ndarray, scale: float | np.floating) -> np.ndarray:
    """The vector at length 1, or zeros if it is rounding error beside `scale`."""
    size = np.linalg.norm(vector)
    return vector / size if size > 1e-6 * scale else np.zeros_like(vector)


@dataclass(frozen=True)
class Halves:
    """Several halves, stacked so that the correlation kernel takes them all at once."""

    kernel: Kernel
    unique: np.ndarray  # (halves, proposals, directions)
    target: np.ndarray  # (halves, proposals, directions)

    @classmethod
    def of(
        cls, design: Design, halves: Sequence[Half], rows: Sequence[np.ndarray], dtype: type
    ) -> Halves:
        """From `halves` and the `rows` of each, spread over the `design`'s window."""
        directions = [half.directions for half in halves]
        steps = [half_rows - design.rows[0] for half_rows in rows]
        kernel = Kernel.of(directions, steps, design.n_window_steps, dtype)
        shape = (len(halves), len(halves[0].scores), kernel.directions.shape[1])
        unique: np.ndarray = np.zeros(shape, dtype)
        target = np.zeros_like(unique)
        for number, half in enumerate(halves):
            unique[number, :, : len(half.directions)] = half.unique
            target[number, :, : len(half.directions)] = half.target
        return cls(kernel, unique, target)

    def only(self, halves: np.ndarray) -> Halves:
        """The halves at these positions."""
        return Halves(self.kernel.only(halves), self.unique[halves], self.target[halves])

    def scores(self, x: np.ndarray, sizes: np.ndarray | float = 0) -> tuple[np.ndarray, np.ndarray]:
        """Squared partial correlations, (halves, proposals, series), and the imprecise series.

        x is (series, steps), with the `sizes` of its `Piece`. The kernel gives c = directions @ x,
        and the RSS given the whole model. Leaving proposal k out of the model gives back a part of
        the variance, so the score beside it is (target[k] @ c)^2 / (RSS + (unique[k] @ c)^2).
        """
        products, total, rss = self.kernel.project(x)
        scores = self.target @ products
        np.square(scores, out=scores)
        variances = self.unique @ products
        np.square(variances, out=variances)
        variances += (np.maximum(rss, 0) + (1e-11 * total + 1e-30))[:, None]
        scores /= variances
        imprecise = (rss < TRUSTED_SHARE * total + 1e-4 * sizes) & (total > 0)
        return scores, imprecise.any(axis=0)
