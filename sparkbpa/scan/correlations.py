"""The request for the series that are most correlated with each fit's residual."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from sparkbpa.model.design import Design
from sparkbpa.model.series import filtered, shifted, standardised
from sparkbpa.scan.pieces import ALL, Piece, normalised
from sparkbpa.scan.segments import FEWEST_FITS, Segments
from sparkbpa.scan.top import TopSeries

# A variance found as a difference of sums is trusted down to this share of the larger sum.
# Single precision then errs by well under MARGIN in a score; the rest is recomputed directly.
TRUSTED = 1e-3
MARGIN = 1.01


class FitResidual(NamedTuple):
    """One fit's rows, and its residual on them."""

    rows: np.ndarray
    residual: np.ndarray  # orthogonal to the controls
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
        return answer.ids()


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
        able = None if self.request.precise else self.scorer.may_reach(piece, self.top.floor)
        if able is not None:
            allowed = able if allowed is None else allowed & able
        rows = ALL if allowed is None or allowed.all() else allowed
        batch = piece.clean.only(rows)
        if not len(batch.ids):
            return ()
        filter = self.request.design.filter
        if self.request.precise:
            x = filtered(normalised(batch.values.astype(float))[0], filter)
        else:
            x = piece.filtered(filter, rows)
        return self.top.add(batch.ids, self.scorer(batch.values, x))

    def result(self) -> TopSeries:
        return self.top.prune()


class Scorer:
    """Squared partial correlations of a batch of series with all the fits' residuals at once.

    For a filtered series x on a fit's rows, with that fit's unit residual u and its orthonormal
    controls Q, the score is (u'x)^2 / (x'x - |Q x|^2). One product of (series, T) by
    (T, fits x (1 + controls)) gives every u'x and Q x. Lags are offsets into it, never copies.
    """

    def __init__(self, request: ScanRequest) -> None:
        self.request = request
        design, fits = request.design, request.fits
        dtype = np.float64 if request.precise else np.float32
        # A product with few columns is slow, so a few fits get columns of their own for each lag.
        together = len(fits) < FEWEST_FITS and len(fits) * len(design.lags) <= 64
        inner = design.lags if together else (0,)
        self.offsets: Sequence[int] = (0,) if together else design.lags
        self.first, self.stop = design.rows[0] - max(inner), design.rows[-1] + 1
        self.rows = [fit.rows - lag for lag in inner for fit in fits]
        self.spans = [design.span(fit.rows) for fit in fits] * len(inner)
        self.units = [fit.residual / (np.linalg.norm(fit.residual) or 1) for fit in fits] * len(
            inner
        )
        shape = (self.stop - self.first, 1 + max(map(len, self.spans)), len(self.rows))
        weights = np.zeros(shape, dtype)  # for each fit: its residual, then its controls
        self.masks = np.zeros((shape[0], len(self.rows)), dtype)
        for at, (rows, unit, span) in enumerate(
            zip(self.rows, self.units, self.spans, strict=True)
        ):
            weights[rows - self.first, : 1 + len(span), at] = np.vstack([unit, span]).T
            self.masks[rows - self.first, at] = 1
        self.weights, self.residuals = weights.reshape(shape[0], -1), weights[:, 0].T.copy()
        self.segments = Segments.of(design, [fit.rows for fit in fits])
        self.idle = 0  # pieces for which to skip the bounds, since they ruled out too little

    def may_reach(self, piece: Piece, floor: np.ndarray) -> np.ndarray | None:
        """Which series may score above the floor of some fit. None if that was not worked out."""
        self.idle -= 1
        if self.segments is None or self.idle >= 0:
            return None
        x, sizes = piece.by_time(self.request.design.filter), piece.sizes
        able, floor = np.zeros(len(sizes), bool), (floor / MARGIN).astype(np.float32)[:, None]
        for lag in self.offsets:
            window = x[self.first - lag : self.stop - lag]
            needed = self.segments.least_rss(window, self.segments.squares(window), sizes)
            needed *= floor
            products = self.residuals @ window
            able |= (np.square(products, out=products) > needed).any(axis=0)
        self.idle = 8 if able.mean() > 0.5 else 0
        return able

    def __call__(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Squared correlations, (series, fits). `x` holds the values normalised and filtered."""
        request, squares = self.request, x * x
        combine = np.add if request.grouped else np.maximum
        total = reduce(combine, (self._at_lag(values, x, squares, lag) for lag in self.offsets))
        total = reduce(combine, np.hsplit(total, len(self.rows) // len(request.fits)))
        if request.grouped:
            total /= len(request.design.lags)
        return total.round(10) if request.precise else total

    def _at_lag(
        self, values: np.ndarray, x: np.ndarray, squares: np.ndarray, lag: int
    ) -> np.ndarray:
        window = slice(self.first - lag, self.stop - lag)
        products = (x[:, window] @ self.weights).reshape(len(x), -1, len(self.units))
        total = squares[:, window] @ self.masks
        variance = total - np.einsum("nkf,nkf->nf", products[:, 1:], products[:, 1:])
        total *= TRUSTED
        imprecise = variance < total
        score = np.square(products[:, 0])
        score /= np.maximum(variance, 1e-30, out=variance)
        if imprecise.any():
            some = np.flatnonzero(imprecise.any(axis=1))
            exact = filtered(shifted(values[some].astype(float)), self.request.design.filter)
            for at in np.flatnonzero(imprecise.any(axis=0)).tolist():
                which, rows = imprecise[some, at], self.rows[at]
                z = standardised(exact[which].take(rows - lag, axis=1), self.spans[at])
                score[some[which], at] = (z @ self.units[at]) ** 2 / len(rows)
        return score
