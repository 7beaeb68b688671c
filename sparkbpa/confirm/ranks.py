"""The confirmation scan: where does each proposal rank among all predictors, on each half?"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from sparkbpa.confirm.clusters import ALIKE, near_copy_signs, unit_rows
from sparkbpa.confirm.partial import Half, partial_correlations
from sparkbpa.confirm.stepwise import LinearModel
from sparkbpa.model.design import Design, Predictor, WorkingSet
from sparkbpa.model.panel import BATCH_VALUES, SeriesBatch, in_pieces
from sparkbpa.model.series import filtered, residuals, shifted
from sparkbpa.scan.correlations import MARGIN, FitResidual, ScanRequest, Scorer
from sparkbpa.scan.pieces import Piece
from sparkbpa.scan.segments import Segments

# Single precision decides a comparison only if the correlations differ by this much.
RELATIVE_MARGIN, ABSOLUTE_MARGIN = 5e-4, 2e-5
TIE = 1e-7  # a squared correlation must be larger by this share to count as larger
LEAST_ESTIMATED_RANK, SAMPLING = 5000, 16  # one series in 16 then gives a rank to within 6%
FEWEST_TO_BOUND = 500  # series in a piece
SPARSE_SHARE = 0.12  # halves with more of the series to score share one product with them all
WEIGHT_VALUES = 20_000_000  # the most that one process sets up at a time for series that it holds


@dataclass(frozen=True)
class RankRequest:
    """Each proposal is judged given the model's controls and the model's other predictors."""

    model: LinearModel
    proposals: LinearModel  # of the same design; they may or may not be in the model
    halves: Sequence[np.ndarray]  # the rows of each
    series: WorkingSet  # the proposals' series, whose near-copies do not compete with them
    p: int = 0  # if it is given, the ranks of very weak proposals may be estimated

    most_series = 0  # the answer is a count

    @property
    def weak_t(self) -> float:
        """The t statistic below which a proposal's rank is estimated from a sample of the series.

        Such ranks are beyond any usual budget, and counting them would be most of the scan's work.
        """
        share = max(LEAST_ESTIMATED_RANK, 5 * self.p**0.5) / max(self.p, 1)
        return -NormalDist().inv_cdf(share / 2) if share < 1 else 0.0

    @cached_property
    def prepared(self) -> list[Half]:
        return [Half.of(self.model, self.proposals, rows) for rows in self.halves]

    def accumulator(self) -> Ranker:
        return Ranker(self)

    def merge(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.sum(parts, axis=0)

    def series_in(self, answer: np.ndarray) -> Collection[str]:
        return ()


class Ranker:
    """Counts the predictors that beat each proposal on each half."""

    def __init__(self, request: RankRequest) -> None:
        self.request, self.design = request, request.model.design
        self.counts = np.zeros((len(request.halves), len(request.proposals.predictors)), int)
        self.first, self.stop = self.design.rows[0], self.design.rows[-1] + 1
        halves = request.prepared
        self.scores = np.array([half.scores for half in halves])[..., None]
        width, steps = max(len(half.directions) for half in halves), self.stop - self.first
        masks, directions = np.zeros((len(halves), steps)), np.zeros((len(halves), width, steps))
        own, target = np.zeros((2, *self.counts.shape, width))
        for at, (half, rows) in enumerate(zip(halves, request.halves, strict=True)):
            size = len(half.directions)
            masks[at, rows - self.first] = 1
            directions[at][:size, rows - self.first] = half.directions
            own[at, :, :size], target[at, :, :size] = half.own, half.target
        self.double = (masks, directions, own, target)
        self.single = tuple(array.astype(np.float32) for array in self.double)
        root = np.sqrt(self.scores)
        margin = RELATIVE_MARGIN * root + ABSOLUTE_MARGIN
        self.low, self.high = (np.square((root + m).clip(0), dtype="f4") for m in (-margin, margin))
        degrees = np.array([half.degrees for half in halves])[..., None]
        self.estimated = self.scores * degrees < request.weak_t**2 * (1 - self.scores)
        self._waiting: list[tuple[SeriesBatch, np.ndarray]] = []
        self._sampled: list[SeriesBatch] = []

    def add(self, piece: Piece) -> Collection[str]:
        """Set aside the few series that need scoring, until they are enough for fast products."""
        if not len(piece.clean.ids):
            return ()
        able = self._may_beat(piece)
        some = np.flatnonzero(able.any(axis=0))
        self._waiting.append((piece.clean.only(some), able[:, some]))
        if self.estimated.any():
            self._sampled.append(piece.clean.only(piece.hashes % np.uint64(SAMPLING) == 0))
        held = [*self._sampled, *(batch for batch, _ in self._waiting)]
        if sum(batch.values.size for batch in held) > BATCH_VALUES:
            self.result()
        return ()

    def result(self) -> np.ndarray:
        """How many predictors beat each proposal: (halves, proposals)."""
        if self._waiting:
            batches, able = zip(*self._waiting, strict=True)
            self._count(SeriesBatch.join(batches), np.hstack(able), ~self.estimated, 1)
        if self._sampled:
            sample = SeriesBatch.join(self._sampled)
            able = self.estimated.any(axis=1).repeat(len(sample.ids), axis=1)
            self._count(sample, able, self.estimated, SAMPLING)
        self._waiting, self._sampled = [], []
        return self.counts

    def count_extras(self) -> np.ndarray:
        """The same for the targets' lags, which compete but are not in the panel."""
        x = np.zeros((len(self.design.extras), self.stop - self.first))
        x[:, self.design.rows - self.first] = self.design.columns({}, self.design.rows)
        return self._beats_exactly(x).sum(axis=2)

    def _count(self, batch: SeriesBatch, able: np.ndarray, wanted: np.ndarray, weight: int) -> None:
        """Add to the `wanted` (halves, proposals, 1) counts, from the `able` (halves, series)."""
        design, values, piece = self.design, batch.values, Piece.of_clean(batch)
        x = piece.filtered(design.filter)
        for lag in design.lags if len(values) else ():
            window = slice(self.first - lag, self.stop - lag)
            beats, unsure = self._beats(x[:, window], piece.sizes, able, wanted)
            exact = filtered(shifted(values[unsure].astype(float)), design.filter)[:, window]
            half, proposal, series = np.nonzero(self._beats_exactly(exact) & wanted)
            beats = np.hstack([beats, [half, proposal, unsure[series]]])
            half, proposal, _ = beats[:, ~self._is_near_copy(batch, lag, *beats[1:])]
            places = np.ravel_multi_index((half, proposal), self.counts.shape)
            counts = np.bincount(places, minlength=self.counts.size)
            self.counts += weight * counts.reshape(self.counts.shape)

    def _beats(
        self, x: np.ndarray, sizes: np.ndarray, able: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each (half, proposal, series) where the series wins, as (3, n), in single precision.

        The series for which that cannot be settled are left out, and come second.
        """
        low, high = (np.where(wanted, edge, np.float32(np.inf)) for edge in (self.low, self.high))
        shares = able.mean(axis=1)
        sparse = np.flatnonzero((shares > 0) & (shares < SPARSE_SHARE))
        work = [(np.array([half]), able[half].nonzero()[0]) for half in sparse]
        if len(dense := np.flatnonzero(shares >= SPARSE_SHARE)):
            work.append((dense, np.arange(len(x))))
        found, unsure = [np.empty((3, 0), int)], np.zeros(len(x), bool)
        for halves, series in work:
            weights = (array[halves] for array in self.single)
            scores, imprecise = partial_correlations(x[series], sizes[series], *weights)
            half, proposal, at = near = np.nonzero(scores >= low[halves])
            imprecise[at[scores[near] <= high[halves[half], proposal, 0]]] = True
            unsure[series[imprecise]] = True
            found.append(np.array([halves[half], proposal, series[at]]))
        beats = np.hstack(found)
        return beats[:, ~unsure[beats[2]]], np.flatnonzero(unsure)

    def _beats_exactly(self, x: np.ndarray) -> np.ndarray:
        x = residuals(x / (np.abs(x).max(axis=1, keepdims=True) + 1e-300))
        return partial_correlations(x, 0, *self.double)[0] > self.scores * (1 + TIE)

    @cached_property
    def _segments(self) -> Segments | None:
        return Segments.of(self.request.model.as_controls, self.request.halves)

    def _may_beat(self, piece: Piece) -> np.ndarray:
        """Which series may beat some proposal, as (halves, series), by bounds on their variances.

        Let r be a series' correlation with the model's residual, given the model, and e the share
        of its sum of squares that the model explains. It beats a score s outside the model only if
        r^2 > s, and one inside only if r^2 > s (1 - e) / (1 + sqrt(e))^2.
        """
        able, segments = np.zeros((len(self.counts), len(piece.sizes)), bool), self._segments
        if segments is None or len(piece.sizes) < FEWEST_TO_BOUND:
            return ~able
        by_time = piece.by_time(self.design.filter)
        inside = self.single[2].any(axis=2, keepdims=True)  # only those have an `own` part
        kinds = (own & ~self.estimated for own in (inside, ~inside))
        least_inside, least_outside = (self.low.min(1, where=own, initial=1e3) for own in kinds)
        for lag in self.design.lags:
            x = by_time[self.first - lag : self.stop - lag]
            left = segments.least_rss(x, squares := segments.squares(x), piece.sizes)
            needed = left / (segments.most_squares(x, squares) + 1e-30)
            needed *= least_inside / np.square(1 + np.sqrt(1 - needed))
            able |= np.square(self.single[1][:, 0] @ x) > np.minimum(needed, least_outside) * left
        return able

    def _is_near_copy(
        self, batch: SeriesBatch, lag: int, proposal: np.ndarray, series: np.ndarray
    ) -> np.ndarray:
        """For pairs of a proposal and a series at a lag, whether the two are in one cluster."""
        own, (rivals, series) = self.request.series, np.unique(series, return_inverse=True)
        copies = np.zeros((self.counts.shape[1], len(rivals)), bool)
        if own and len(rivals):
            ids, values = batch = batch.only(rivals)
            alike = self._likeness(values, Piece.of_clean(batch).filtered(())) > ALIKE**2 / MARGIN
            for k, (name, own_lag) in enumerate(self.request.proposals.predictors):
                if name in own and own_lag == lag:
                    some = np.unique(series[(proposal == k) & alike[series, [*own].index(name)]])
                    if others := dict(zip(ids[some], values[some], strict=True)):
                        copies[k, some] = near_copy_signs(self.design, {name: own[name]}, others)[0]
        return copies[proposal, series]

    @cached_property
    def _likeness(self) -> Scorer:
        """Gives squared plain correlations with the proposals' series."""
        design = self.design
        plain = Design(design.target, design.y, design.controls[:0], (0,))
        own = [FitResidual(design.rows, row) for row in unit_rows(design, self.request.series)]
        return Scorer(ScanRequest(plain, own, keep=0))


@dataclass(frozen=True)
class Ranking:
    """What is known of the proposals' ranks before a scan. Arrays are (halves, proposals)."""

    proposals: Sequence[Predictor]
    p: int
    beaten_by: np.ndarray  # how many of the predictors that are at hand
    best_possible: np.ndarray  # p times the p-value, since beating a few series proves little

    def ranks(self, beaten_in_scan: np.ndarray | int) -> dict[Predictor, np.ndarray]:
        """Each proposal's rank on each half, given a scan's answer, or 0 if none was needed."""
        ranks = np.maximum(1 + self.beaten_by + beaten_in_scan, self.best_possible)
        return dict(zip(self.proposals, ranks.clip(1, self.p).astype(int).T, strict=True))


def start_ranking(request: RankRequest, p: int, whole_panel: SeriesBatch | None) -> Ranking:
    """Rank among the targets' lags and, if one process holds it, the whole cleaned panel."""
    from scipy.special import betainc  # slow to import, and scans do without it

    design = request.model.design
    values_per_half = len(design.rows) * (2 + len(request.model.as_controls.controls))
    step = max(1, WEIGHT_VALUES // values_per_half)
    beaten_by = np.zeros((len(request.halves), len(request.proposals.predictors)), int)
    p_values = np.empty(beaten_by.shape)
    for first in range(0, len(request.halves), step):
        halves = slice(first, first + step)
        part = replace(request, halves=request.halves[halves])
        if whole_panel or design.extras:
            ranker = Ranker(part)
            for batch in in_pieces([whole_panel] if whole_panel else []):
                ranker.add(Piece.of_clean(batch))
            beaten_by[halves] = ranker.result() + ranker.count_extras()
        scores = np.array([half.scores for half in part.prepared])
        degrees = np.array([half.degrees for half in part.prepared])
        p_values[halves] = betainc(degrees.clip(1) / 2, 0.5, 1 - scores)  # by the t test
    return Ranking(list(request.proposals.predictors), p, beaten_by, np.ceil(p * p_values))
