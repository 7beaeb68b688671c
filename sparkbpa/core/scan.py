"""One pass over the candidates: which series pull hardest on each fit's residual?"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkbpa.core.design import Design
from sparkbpa.core.panel import Tile
from sparkbpa.core.series import Cleaning, filtered, shifted, standardised

# A variance found as a difference of sums is trusted down to this share of the larger sum.
# Single precision then errs by well under MARGIN in a score; the rest is recomputed directly.
TRUSTED = 1e-3
MARGIN = 1.01


class Probe(NamedTuple):
    rows: np.ndarray
    residual: np.ndarray  # on those rows, orthogonal to the controls


@dataclass(frozen=True)
class Question:
    """For each probe, the `keep` series most correlated with its residual at any lag."""

    design: Design
    probes: Sequence[Probe]
    keep: int
    grouped: bool = False  # score a series by its root mean square over lags, not its largest
    precise: bool = False  # double precision, in which exact ties are seen as ties

    @classmethod
    def marginal(cls, design: Design, keep: int) -> Question:
        """The series most correlated with the target itself, on all rows."""
        return cls(design, [Probe(design.rows, design.response(design.rows))], keep)


class Scorer:
    """Correlations for all probes at once. Lags are offsets into one matrix, never copies."""

    def __init__(self, question: Question) -> None:
        self.question = question
        design, probes = question.design, question.probes
        self.dtype = np.float64 if question.precise else np.float32
        self.first, self.stop = design.rows[0], design.rows[-1] + 1
        self.spans = [design.span(probe.rows) for probe in probes]
        self.units = [p.residual / (np.linalg.norm(p.residual) or 1) for p in probes]
        shape = (self.stop - self.first, 1 + max(map(len, self.spans)), len(probes))
        weights = np.zeros(shape, self.dtype)  # per probe: its residual, then its controls
        self.masks = np.zeros((shape[0], len(probes)), self.dtype)
        for at, (probe, unit, span) in enumerate(zip(probes, self.units, self.spans, strict=True)):
            weights[probe.rows - self.first, : 1 + len(span), at] = np.vstack([unit, span]).T
            self.masks[probe.rows - self.first, at] = 1
        self.weights = weights.reshape(shape[0], -1)

    def __call__(self, values: np.ndarray, centred: np.ndarray) -> np.ndarray:
        """Squared correlations, (series, probes). `centred` is `normalised(values)`."""
        question, lags = self.question, self.question.design.lags
        x = filtered(centred.astype(self.dtype, copy=False), question.design.filter)
        squares = x * x
        combine = np.add if question.grouped else np.maximum
        total = self._at_lag(values, x, squares, lags[0])
        for lag in lags[1:]:
            combine(total, self._at_lag(values, x, squares, lag), out=total)
        if question.grouped:
            total /= len(lags)
        return total.round(10) if question.precise else total

    def _at_lag(
        self, values: np.ndarray, x: np.ndarray, squares: np.ndarray, lag: int
    ) -> np.ndarray:
        window = slice(self.first - lag, self.stop - lag)
        products = (x[:, window] @ self.weights).reshape(len(x), -1, len(self.units))
        total = squares[:, window] @ self.masks
        variance = total - np.einsum("nkf,nkf->nf", products[:, 1:], products[:, 1:])
        total *= TRUSTED
        shaky = variance < total
        score = np.square(products[:, 0])
        score /= np.maximum(variance, 1e-30, out=variance)
        if shaky.any():
            some = np.flatnonzero(shaky.any(axis=1))
            exact = filtered(shifted(values[some].astype(float)), self.question.design.filter)
            for at in np.flatnonzero(shaky.any(axis=0)).tolist():
                which, rows = shaky[some, at], self.question.probes[at].rows
                z = standardised(exact[which].take(rows - lag, axis=1), self.spans[at])
                score[some[which], at] = (z @ self.units[at]) ** 2 / len(rows)
        return score


def normalised(values: np.ndarray) -> np.ndarray:
    """Rows without their level, and at a scale whose squares single precision can hold."""
    x = shifted(values)
    with np.errstate(over="ignore"):
        size = np.einsum("nt,nt->n", x, x)
    extreme = np.flatnonzero((size < 1e-12) | (size > 1e24))
    largest = np.abs(x[extreme]).max(axis=1, keepdims=True, initial=0)
    x[extreme] /= np.where(largest > 0, largest, 1)
    return x


class Leaders:
    """The `keep` series with the highest positive score in each column. Ties go to lower ids."""

    def __init__(self, keep: int, columns: int) -> None:
        self.keep = keep
        self.floor = np.full(columns, 1e-30, np.float32)  # no series dropped so far scored above
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._waiting = 0

    def add(self, tile: Tile, scores: np.ndarray) -> None:
        passing = np.flatnonzero((scores >= self.floor).any(axis=1))
        if len(passing):
            self._parts.append((tile.ids[passing], tile.values[passing], scores[passing]))
            self._waiting += len(passing)
            if self._waiting > max(len(self._parts[0][0]), 2 * self.keep):
                self.prune()

    def absorb(self, other: Leaders) -> None:
        self.floor = np.maximum(self.floor, other.floor)
        self._parts += other._parts

    def prune(self) -> np.ndarray:
        """Drop the series that lead in no column. Returns which of the rest lead in which."""
        if not self._parts:
            return np.zeros((0, len(self.floor)), dtype=bool)
        ids, values, scores = map(np.concatenate, zip(*self._parts, strict=True))
        if len(ids) >= self.keep:
            last = np.partition(scores.T.copy(), -self.keep, axis=1)[:, -self.keep]
            self.floor = np.maximum(self.floor, last)
        leads = scores >= self.floor
        excess = leads.sum(axis=0) - self.keep
        for column in np.flatnonzero(excess > 0):
            tied = np.flatnonzero(scores[:, column] == self.floor[column])
            leads[tied[np.argsort(ids[tied])[-excess[column] :]], column] = False
        stay = leads.any(axis=1)
        self._parts, self._waiting = [(ids[stay], values[stay], scores[stay])], 0
        return leads[stay]

    def pools(self) -> list[dict[str, np.ndarray]]:
        """Each column's leaders, with their values."""
        leads = self.prune()
        series = [pair for ids, values, _ in self._parts for pair in zip(ids, values, strict=True)]
        return [dict(series[at] for at in np.flatnonzero(column)) for column in leads.T]


class Answering:
    """The state of one task that answers some questions."""

    def __init__(self, questions: Sequence[Question]) -> None:
        self.questions = questions
        self.leaders = [Leaders(q.keep, len(q.probes)) for q in questions]
        self._scorers: list[Scorer] = []

    def add(self, tile: Tile, centred: np.ndarray) -> None:
        self._scorers = self._scorers or [Scorer(question) for question in self.questions]
        for scorer, leaders in zip(self._scorers, self.leaders, strict=True):
            leaders.add(tile, scorer(tile.values, centred))

    def finish(self) -> list[Leaders]:
        for leaders in self.leaders:
            leaders.prune()
        return self.leaders


def scan(cleaning: Cleaning, questions: Sequence[Question], tiles: Iterable[Tile]) -> list[Leaders]:
    answering = Answering(questions)
    precise = any(question.precise for question in questions)
    for piece in (piece for tile in tiles for piece in tile.split()):
        clean, _ = cleaning(piece)
        if len(clean.ids):
            answering.add(
                clean, normalised(clean.values.astype(float) if precise else clean.values)
            )
    return answering.finish()


def merge_leaders(parts: list[list[Leaders]]) -> list[Leaders]:
    for leaders, *others in zip(*parts, strict=True):
        for other in others:
            leaders.absorb(other)
        leaders.prune()
    return parts[0]
