"""Partial correlations with the target, beside each proposal in turn, from one matrix product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkbpa.confirm.stepwise import LinearModel

TRUSTED_SHARE = 1e-2  # of a predictor's sum of squares, which the controls must leave in float32


@dataclass(frozen=True)
class Half:
    """What turns a predictor's products with `directions` into its partial correlations.

    The directions are orthonormal: first the model's unit residual, then a basis of its controls
    and predictors. For proposal k, `own[k]` is the part of it that the model's other predictors do
    not explain, and `target[k]` is the target given those others. Both are unit vectors in those
    coordinates; `own[k]` is zero for a proposal outside the model.
    """

    directions: np.ndarray  # (directions, rows)
    own: np.ndarray  # (proposals, directions)
    target: np.ndarray  # (proposals, directions)
    scores: np.ndarray  # (proposals,) their squared partial correlations
    degrees: np.ndarray  # (proposals,) of freedom

    @classmethod
    def of(cls, model: LinearModel, proposals: LinearModel, rows: np.ndarray) -> Half:
        span = model.design.span(rows)
        z, y = model.columns(rows, span), model.design.response(rows, span)
        basis = _orthonormal(z / len(rows) ** 0.5)
        residual = _unit(y - (basis @ y) @ basis, np.linalg.norm(y))
        directions = np.vstack([residual, span, basis])
        inside, goal = z @ directions.T, directions @ y
        names, columns = list(model.predictors), proposals.columns(rows, span)
        own, target = np.zeros((2, len(columns), len(directions)))
        scores, degrees = np.zeros(len(columns)), np.zeros(len(columns))
        for k, (name, column) in enumerate(zip(proposals.predictors, columns, strict=True)):
            others = _orthonormal(inside[[other != name for other in names]] / len(rows) ** 0.5)
            given = others @ directions
            rest = _unit(column - (given @ column) @ given, len(rows) ** 0.5)
            target[k] = _unit(goal - (others @ goal) @ others, np.linalg.norm(y))
            own[k] = directions @ rest * (name in names)
            degrees[k] = len(rows) - len(span) - len(others) - 1
            scores[k] = min(1, (target[k] @ directions @ rest) ** 2) * (degrees[k] > 0)
        return cls(directions, own, target, scores, degrees)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """A basis of the span of rows whose lengths are 1 or 0."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > 1e-6]


def _unit(vector: np.ndarray, scale: float | np.floating) -> np.ndarray:
    """The vector at length 1, or zeros if it is rounding error beside `scale`."""
    size = np.linalg.norm(vector)
    return vector / size if size > 1e-6 * scale else np.zeros_like(vector)


def partial_correlations(
    x: np.ndarray,
    sizes: np.ndarray | float,
    masks: np.ndarray,
    directions: np.ndarray,
    own: np.ndarray,
    target: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Squared, as (halves, proposals, predictors), and which predictors have lost precision.

    x is (predictors, steps), with the `sizes` of its `Piece`. The other arrays are those of each
    `Half`, stacked and spread over all the steps. With c = directions @ x, the result beside
    proposal k is (target[k] @ c)^2 / (x'x - |c[1:]|^2 + (own[k] @ c)^2).
    """
    products = (directions.reshape(-1, x.shape[1]) @ x.T).reshape(*directions.shape[:2], len(x))
    total = masks @ np.square(x).T
    left = total - np.einsum("hdn,hdn->hn", products[:, 1:], products[:, 1:])
    scores, variances = target @ products, own @ products
    np.square(scores, out=scores)
    np.square(variances, out=variances)
    variances += (np.maximum(left, 0) + (1e-11 * total + 1e-30))[:, None]
    scores /= variances
    return scores, ((left < TRUSTED_SHARE * total + 1e-4 * sizes) & (total > 0)).any(axis=0)
