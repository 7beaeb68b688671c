"""The confirmation scan: where does each proposal rank among all predictors, on each half?"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparkbpa.confirm.clusters import ALIKE, near_copy_signs, unit_rows
from sparkbpa.confirm.partial import Half, Halves
from sparkbpa.confirm.rivals import RivalScreen
from sparkbpa.confirm.stepwise import LinearModel
from sparkbpa.lasso.solve import chance_sigmas
from sparkbpa.model.design import Design, Predictor, WorkingSet
from sparkbpa.model.panel import BATCH_VALUES, SeriesBatch, in_pieces
from sparkbpa.model.series import filtered, residuals, shifted
from sparkbpa.scan.correlations import MARGIN, FitResidual, ScanRequest, Scorer
from sparkbpa.scan.kernel import positions
from sparkbpa.scan.pieces import Piece
from sparkbpa.scan.segments import Segments

# Single precision decides a comparison only if the correlations differ by this much.
RELATIVE_MARGIN = 5e-4
ABSOLUTE_MARGIN = 2e-5
TIE = 1e-7  # a squared correlation must be larger by this share to count as larger
LEAST_ESTIMATED_RANK = 5000
SAMPLING = 16  # one series in 16 gives such a rank to within 6%
FEWEST_TO_BOUND = 500  # series in a piece
SPARSE_SHARE = 0.3  # halves with more of the series to score share one product with them all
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
        return chance_sigmas(share)

    @cached_property
    def prepared(self) -> list[Half]:
        return [Half.of(self.model, self.proposals, rows) for rows in self.halves]

    def accumulator(self) -> Ranker:
        return Ranker(self)

    def merge(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.sum(parts, axis=0)

    def series_in(self, answer: np.ndarray) -> Collection[str]:
        return ()


class _Wins(NamedTuple):
    """Each case in which a series beats a proposal on a half, as positions. All are (wins,)."""

    half: np.ndarray
    proposal: np.ndarray
    series: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[_Wins]) -> _Wins:
        return cls(*np.hstack([np.empty((3, 0), int), *map(np.array, parts)]))

    def only(self, mask: np.ndarray) -> _Wins:
        return _Wins(self.half[mask], self.proposal[mask], self.series[mask])


class Ranker:
    """Counts the predictors that beat each proposal on each half."""

    def __init__(self, request: RankRequest) -> None:
        self.request = request
        self.design = request.model.design
        self.counts = np.zeros((len(request.halves), len(request.proposals.predictors)), int)
        self.single = Halves.of(self.design, request.prepared, request.halves, np.float32)
        self.double = Halves.of(self.design, request.prepared, request.halves, np.float64)

        # The next arrays are (halves, proposals, 1), so that they broadcast over series.
        self.scores = np.array([half.scores for half in request.prepared])[..., None]
        degrees = np.array([half.degrees for half in request.prepared])[..., None]
        self.estimated = self.scores * degrees < request.weak_t**2 * (1 - self.scores)
        # In single precision a score below `low` surely loses, and one above `high` surely wins.
        correlations = np.sqrt(self.scores)
        margin = RELATIVE_MARGIN * correlations + ABSOLUTE_MARGIN
        self.low = np.square((correlations - margin).clip(0), dtype=np.float32)
        self.high = np.square(correlations + margin, dtype=np.float32)

        self._waiting: list[tuple[SeriesBatch, np.ndarray]] = []  # each with its `_may_beat`
        self._sampled: list[SeriesBatch] = []

    def add(self, piece: Piece) -> Collection[str]:
        """Set aside the few series that need scoring, until they are enough for fast products."""
        if not len(piece.clean.ids):
            return ()
        may_beat = self._may_beat(piece)
        rivals = np.flatnonzero(may_beat.any(axis=0))
        self._waiting.append((piece.clean.only(rivals), may_beat[:, rivals]))
        if self.estimated.any():
            self._sampled.append(piece.clean.only(piece.hashes % np.uint64(SAMPLING) == 0))
        held = [*self._sampled, *(batch for batch, _ in self._waiting)]
        if sum(batch.values.size for batch in held) > BATCH_VALUES:
            self._count_held()
        return ()

    def result(self) -> np.ndarray:
        """How many predictors beat each proposal: (halves, proposals)."""
        self._count_held()
        return self.counts

    def count_extras(self) -> np.ndarray:
        """The same for the targets' lags, which compete but are not in the panel."""
        x = self.design.on_window(self.design.columns({}, self.design.rows))
        return self._beats_exactly(x).sum(axis=2)

    def _count_held(self) -> None:
        if self._waiting:
            batches, masks = zip(*self._waiting, strict=True)
            self.counts += self._count(SeriesBatch.join(batches), np.hstack(masks), ~self.estimated)
        if self._sampled:
            sample = SeriesBatch.join(self._sampled)
            may_beat = self.estimated.any(axis=1).repeat(len(sample.ids), axis=1)
            self.counts += SAMPLING * self._count(sample, may_beat, self.estimated)
        self._waiting = []
        self._sampled = []

    def _count(self, batch: SeriesBatch, may_beat: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """How many of a batch's predictors beat each proposal: (halves, proposals).

        `may_beat`, (halves, series), marks the series to score. `wanted`, (halves, proposals, 1),
        marks the counts to make.
        """
        counts = np.zeros(self.counts.size, int)
        if not len(batch.ids):
            return counts.reshape(self.counts.shape)
        piece = Piece.of_clean(batch)
        x = piece.filtered(self.design.filter)
        for lag in self.design.lags:
            window = self.design.window(lag)
            clear_wins, unsure = self._clear_wins(x[:, window], piece.sizes, may_beat, wanted)
            exact = filtered(shifted(batch.values[unsure].astype(float)), self.design.filter)
            half, proposal, series = positions(self._beats_exactly(exact[:, window]) & wanted)
            wins = _Wins.join([clear_wins, _Wins(half, proposal, unsure[series])])
            wins = wins.only(~self._is_near_copy(batch, lag, wins))
            places = np.ravel_multi_index((wins.half, wins.proposal), self.counts.shape)
            counts += np.bincount(places, minlength=len(counts))
        return counts.reshape(self.counts.shape)

    def _clear_wins(
        self, x: np.ndarray, sizes: np.ndarray, may_beat: np.ndarray, wanted: np.ndarray
    ) -> tuple[_Wins, np.ndarray]:
        """The wins of `x`, (series, steps), that single precision settles.

        The series that it cannot settle are left out, and their positions come second.
        """
        low = np.where(wanted, self.low, np.float32(np.inf))
        parts = []
        unsure = np.zeros(len(x), bool)
        for halves, series in _blocks_to_score(may_beat):
            scores, imprecise = self.single.only(halves).scores(x[series], sizes[series])
            half, proposal, rival = positions(scores >= low[halves])
            is_close = scores[half, proposal, rival] <= self.high[halves[half], proposal, 0]
            imprecise[rival[is_close]] = True
            unsure[series[imprecise]] = True
            parts.append(_Wins(halves[half], proposal, series[rival]))
        wins = _Wins.join(parts)
        return wins.only(~unsure[wins.series]), np.flatnonzero(unsure)

    def _beats_exactly(self, x: np.ndarray) -> np.ndarray:
        """Where `x`, (series, steps), wins in double precision: (halves, proposals, series)."""
        x = residuals(x / (np.abs(x).max(axis=1, keepdims=True) + 1e-300))
        scores, _ = self.double.scores(x)
        return scores > self.scores * (1 + TIE)

    def _may_beat(self, piece: Piece) -> np.ndarray:
        """Which series may beat a proposal whose rank is not estimated, as (halves, series)."""
        if len(piece.sizes) < FEWEST_TO_BOUND or self._screen is None:
            return np.ones((len(self.counts), len(piece.sizes)), bool)
        return self._screen.may_beat(piece)

    @cached_property
    def _screen(self) -> RivalScreen | None:
        segments = Segments.of(self.request.model.as_controls, self.request.halves)
        if segments is None:
            return None
        to_beat = np.where(self.estimated, np.float32(np.inf), self.low)[..., 0]
        return RivalScreen.of(self.design, self.single, segments, to_beat)

    def _is_near_copy(self, batch: SeriesBatch, lag: int, wins: _Wins) -> np.ndarray:
        """For each win at a lag, whether the series is in the cluster of the proposal."""
        leaders = self.request.series
        if not leaders or not len(wins.series):
            return np.zeros(len(wins.series), bool)
        # For each win, the place among the leaders of its proposal's series, or else -1.
        places = {(name, lag): place for place, name in enumerate(leaders)}
        proposals = self.request.proposals.predictors
        leader = np.array([places.get(proposal, -1) for proposal in proposals])[wins.proposal]
        rivals, rival = np.unique(wins.series, return_inverse=True)
        piece = Piece.of_clean(batch.only(rivals))
        likeness = self._likeness(piece.clean.values, piece.filtered(()))
        is_suspect = (leader >= 0) & (likeness[rival, leader] > ALIKE**2 / MARGIN)
        is_copy = np.zeros(len(wins.series), bool)
        if is_suspect.any():
            suspects, suspect = np.unique(wins.series[is_suspect], return_inverse=True)
            others = dict(zip(*batch.only(suspects), strict=True))
            signs = near_copy_signs(self.design, leaders, others)
            is_copy[is_suspect] = signs[leader[is_suspect], suspect] != 0
        return is_copy

    @cached_property
    def _likeness(self) -> Scorer:
        """Gives squared plain correlations with the proposals' series."""
        design = self.design
        plain = Design(design.target, design.y, design.controls[:0], (0,))
        leaders = [FitResidual(design.rows, row) for row in unit_rows(design, self.request.series)]
        return Scorer(ScanRequest(plain, leaders, keep=0))


def _blocks_to_score(may_beat: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Positions of halves and of series, whose blocks cover the mask (halves, series).

    A half with few series is scored on those alone. The others share one product with all of them.
    """
    shares = may_beat.mean(axis=1)
    is_dense = shares > SPARSE_SHARE
    for half in np.flatnonzero((shares > 0) & ~is_dense):
        yield np.array([half]), np.flatnonzero(may_beat[half])
    if is_dense.any():
        yield np.flatnonzero(is_dense), np.arange(may_beat.shape[1])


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
    """Rank among the targets' lags and, if one process holds it, the cleaned `whole_panel`.

    `p` is the number of all predictors.
    """
    from scipy.special import betainc  # slow to import, and scans do without it

    design = request.model.design
    batches = [] if whole_panel is None else [whole_panel]
    values_per_half = len(design.rows) * (2 + len(request.model.as_controls.controls))
    step = max(1, WEIGHT_VALUES // values_per_half)
    beaten_by = np.zeros((len(request.halves), len(request.proposals.predictors)), int)
    p_values = np.empty(beaten_by.shape)
    for first in range(0, len(request.halves), step):
        halves = slice(first, first + step)
        part = replace(request, halves=request.halves[halves])
        if batches or design.extras:
            ranker = Ranker(part)
            for batch in in_pieces(batches):
                ranker.add(Piece.of_clean(batch))
            beaten_by[halves] = ranker.result() + ranker.count_extras()
        scores = np.array([half.scores for half in part.prepared])
        degrees = np.array([half.degrees for half in part.prepared])
        p_values[halves] = betainc(degrees.clip(1) / 2, 0.5, 1 - scores)  # by the t test
    return Ranking(list(request.proposals.predictors), p, beaten_by, np.ceil(p * p_values))
