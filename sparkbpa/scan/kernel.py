"""The correlation kernel: many series against many fits, from one matrix product.

Take a series x on one fit's rows, that fit's orthonormal controls Q, and a unit vector u that is
orthogonal to them, such as its residual. Their squared partial correlation is

    (u'x)^2 / (x'x - |Q x|^2).

Each fit's u and Q are padded with zeros to all the steps, so a series is never copied for a fit.
The denominator is a difference of sums, which loses precision when it is small beside x'x. Callers
check for that, and then compute again in double precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A matrix product first copies its operands, which this few matrix-vector products do not repay.
MOST_VECTOR_PRODUCTS = 8


class Projection(NamedTuple):
    """Some series on each fit's rows."""

    products: np.ndarray  # (fits, directions, series): u'x, then Q x
    total: np.ndarray  # (fits, series): x'x
    rss: np.ndarray  # (fits, series): the residual sum of squares, x'x - |Q x|^2

    def squared_correlations(self) -> np.ndarray:
        """Each series' squared partial correlation with each fit's u, as (fits, series)."""
        scores = np.square(self.products[:, 0])
        scores /= np.maximum(self.rss, 1e-30)
        return scores


@dataclass(frozen=True)
class Kernel:
    """Several fits, spread over the same steps."""

    directions: np.ndarray  # (fits, directions, steps): u, then Q, then any padding
    masks: np.ndarray  # (fits, steps): 1 on a fit's rows

    @classmethod
    def of(
        cls,
        directions: Sequence[np.ndarray],
        rows: Sequence[np.ndarray],
        n_steps: int,
        dtype: type = np.float64,
    ) -> Kernel:
        """From each fit's `directions`, which are (1 + controls, rows), and its `rows`."""
        spread: np.ndarray = np.zeros((len(rows), max(map(len, directions)), n_steps), dtype)
        masks: np.ndarray = np.zeros((len(rows), n_steps), dtype)
        for fit, (fit_directions, fit_rows) in enumerate(zip(directions, rows, strict=True)):
            spread[fit][: len(fit_directions), fit_rows] = fit_directions
            masks[fit, fit_rows] = 1
        return cls(spread, masks)

    def only(self, fits: np.ndarray) -> Kernel:
        """The kernel of the fits at these positions."""
        return Kernel(self.directions[fits], self.masks[fits])

    def project(self, x: np.ndarray, squares: np.ndarray | None = None) -> Projection:
        """Project the series `x`, which are (series, steps). Their `squares` may be at hand."""
        n_fits, n_directions, n_steps = self.directions.shape
        products = _products(self.directions.reshape(-1, n_steps), x)
        products = products.reshape(n_fits, n_directions, len(x))
        total = _products(self.masks, np.square(x) if squares is None else squares)
        explained = np.einsum("fdn,fdn->fn", products[:, 1:], products[:, 1:])
        return Projection(products, total, total - explained)


def positions(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """What `np.nonzero` gives, which is far slower on a sparse mask with several axes."""
    return np.unravel_index(np.flatnonzero(mask), mask.shape)


def _products(vectors: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(vectors, steps) times (series, steps), as (vectors, series)."""
    if len(vectors) <= MOST_VECTOR_PRODUCTS:
        return (x @ vectors[:, :, None])[:, :, 0]
    return vectors @ x.T
