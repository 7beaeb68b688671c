"""The request for the series that are most correlated with each fit's residual."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from sparkbpa.model.design import Design
from sparkbpa.model.series import filtered, shifted, standardised
from sparkbpa.scan.kernel import Kernel
from sparkbpa.scan.pieces import ALL, Piece, normalised
from sparkbpa.scan.segments import Segments
from sparkbpa.scan.top import TopSeries

# A variance found as a difference of sums is trusted down to this share of the larger sum.
# Single precision then errs by well under MARGIN in a score; the rest is recomputed directly.
TRUSTED = 1e-3
MARGIN = 1.01


class FitResidual(NamedTuple):
    """One fit's rows, and its residual on them."""

    rows: np.ndarray  # (n,)
    residual: np.ndarray  # (n,), orthogonal to the controls
    least: float = 0.0  # series with a smaller absolute correlation are of no interest


@dataclass(frozen=True)
class ScanRequest:
    """Asks a scan for the `keep` series most correlated with each fit's residual, at any lag."""

    design: Design
    fits: Sequence[FitResidual]
    keep: int
    grouped: bool = False  # score a series by its root mean square over lags, not its largest
    precise: bool = False  # double precision, in which exact ties are seen as ties

    @property
    def most_series(self) -> int:
        return self.keep * len(self.fits)

    @classmethod
    def marginal(cls, design: Design, keep: int) -> ScanRequest:
        """The series most correlated with the target itself, on all rows."""
        return cls(design, [FitResidual(design.rows, design.response(design.rows))], keep)

    def accumulator(self) -> Strongest:
        return Strongest(self)

    def merge(self, parts: list[TopSeries]) -> TopSeries:
        return TopSeries.merged(parts)

    def series_in(self, answer: TopSeries) -> list[str]:
        return answer.named()


class Strongest:
    """The top series that one task has seen so far. Only those that may lead are scored exactly."""

    def __init__(self, request: ScanRequest) -> None:
        self.request = request
        self.top = TopSeries(request.keep, np.square([fit.least for fit in request.fits]))

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.request)

    def add(self, piece: Piece, allowed: np.ndarray | None = None) -> Collection[str]:
        """Consider a piece's series, or those that a mask allows. Returns those that may lead."""
        if not len(piece.clean.ids):
            return ()
        to_score = self.scorer.may_reach(piece, self.top.floor)
        if allowed is not None:
            to_score &= allowed
        if not to_score.any():
            return ()
        rows = ALL if to_score.all() else to_score
        batch = piece.clean.only(rows)
        filter = self.request.design.filter
        if self.request.precise:
            x, _ = normalised(batch.values.astype(float))
            x = filtered(x, filter)
        else:
            x = piece.filtered(filter, rows)
        return self.top.add(batch.ids, self.scorer(batch.values, x))

    def result(self) -> TopSeries:
        return self.top.prune()


class Scorer:
    """Squared partial correlations of a batch of series with all the fits' residuals at once.

    The kernel covers the steps from the design's first row to its last. A lag moves that window
    over the series, and copies nothing.
    """

    def __init__(self, request: ScanRequest) -> None:
        self.request = request
        design = request.design
        self.design = design
        self.spans = [design.span(fit.rows) for fit in request.fits]
        self.units = [_unit(fit.residual) for fit in request.fits]
        self.kernel = Kernel.of(
            [np.vstack(pair) for pair in zip(self.units, self.spans, strict=True)],
            [fit.rows - design.rows[0] for fit in request.fits],
            design.n_window_steps,
            np.float64 if request.precise else np.float32,
        )
        self.segments = None
        if not request.precise:
            self.segments = Segments.of(design, [fit.rows for fit in request.fits])

    def may_reach(self, piece: Piece, floor: np.ndarray) -> np.ndarray:
        """A mask of the series that may score above some fit's `floor`, which is (fits,)."""
        if self.segments is None:
            return np.ones(len(piece.clean.ids), bool)
        by_time = piece.by_time(self.design.filter)
        floor = (floor / MARGIN).astype(np.float32)[:, None]
        may_reach = np.zeros(len(piece.clean.ids), bool)
        for lag in self.design.lags:
            x = by_time[self.design.window(lag)]
            needed = self.segments.least_rss(x, self.segments.squares(x), piece.sizes)
            needed *= floor
            products = self.kernel.directions[:, 0] @ x
            may_reach |= (np.square(products, out=products) > needed).any(axis=0)
        return may_reach

    def __call__(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The scores, as (series, fits).

        `values` are the cleaned series, (series, T). `x` is the same, normalised and filtered.
        """
        squares = np.square(x)
        by_lag = (self._at_lag(values, x, squares, lag) for lag in self.design.lags)
        if self.request.grouped:
            scores = reduce(np.add, by_lag) / len(self.design.lags)
        else:
            scores = reduce(np.maximum, by_lag)
        if self.request.precise:
            scores = scores.round(10)
        return scores.T

    def _at_lag(
        self, values: np.ndarray, x: np.ndarray, squares: np.ndarray, lag: int
    ) -> np.ndarray:
        """The scores at one lag, as (fits, series)."""
        window = self.design.window(lag)
        projection = self.kernel.project(x[:, window], squares[:, window])
        scores = projection.squared_correlations()
        imprecise = projection.rss < TRUSTED * projection.total
        if imprecise.any():
            self._recompute(scores, imprecise, values, lag)
        return scores

    def _recompute(
        self, scores: np.ndarray, imprecise: np.ndarray, values: np.ndarray, lag: int
    ) -> None:
        """Replace the `imprecise` scores by way of residuals, which subtracts no sums."""
        series = np.flatnonzero(imprecise.any(axis=0))
        x = filtered(shifted(values[series].astype(float)), self.design.filter)
        for fit in np.flatnonzero(imprecise.any(axis=1)).tolist():
            in_fit = imprecise[fit, series]
            rows = self.request.fits[fit].rows
            z = standardised(x[in_fit].take(rows - lag, axis=1), self.spans[fit])
            scores[fit, series[in_fit]] = (z @ self.units[fit]) ** 2 / len(rows)


def _unit(vector: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(vector)
    return vector / length if length else vector
