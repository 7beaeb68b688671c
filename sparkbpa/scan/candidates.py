"""Scans: each answers many requests in one pass over all the candidates."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence, Set
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparkbpa.model.held import HeldSeries
from sparkbpa.model.panel import Panel, SeriesBatch, in_pieces
from sparkbpa.model.series import Cleaning
from sparkbpa.model.stages import stage
from sparkbpa.model.workers import ItemT, RawSeries, ResultT
from sparkbpa.scan.pieces import Piece

ANSWER_BYTES = 256 << 20  # of the series that one task may return; Spark allows 1 GiB for a job


class Accumulator(Protocol):
    """Builds the answer to one request from the pieces of one partition."""

    def add(self, piece: Piece) -> Collection[str]:
        """Take in a piece. Returns the ids of its series that the answer may come to name."""

    def result(self) -> Any:
        """The answer for the pieces so far."""


class Request(Protocol):
    """A question about all the series."""

    @property
    def most_series(self) -> int:
        """The most series that its answer can name."""

    def accumulator(self) -> Accumulator:
        """An accumulator that has seen no series yet."""

    def merge(self, parts: list[Any]) -> Any:
        """The answers of several partitions as one."""

    def series_in(self, answer: Any) -> Iterable[str]:
        """The ids that an answer names. Their values come back with it."""


class Question(NamedTuple):
    """A request, and how the series are to be prepared for it."""

    cleaning: Cleaning
    request: Request


class Answers(NamedTuple):
    """What a task returns: an answer to each question, and each series that they name, once."""

    answers: list[Any]
    series: list[SeriesBatch]


class Candidates:
    """A panel, and the few of its series that scans have brought to the driver.

    The driver holds each of those once, as the panel has it, however many targets use it. All other
    state names series by their ids, and whoever computes with them cleans them first.
    """

    def __init__(self, panel: Panel, n_times: int) -> None:
        self.panel = panel
        self.held = HeldSeries()
        self.n_scans = 0
        self._n_series: int | None = None
        self._series_bytes = 8 * n_times

    def scan(self, purpose: str, questions: Sequence[Question]) -> list[Any]:
        """An answer to each question. Without questions there is no scan."""
        if not questions:
            return []
        self.n_scans += 1
        answers = []
        with stage(f"Scan {self.n_scans}: {purpose}"):
            for group in self._groups(questions):
                kernel = partial(answer, group, frozenset(self.held.ids))
                merged = self.panel.reduce(kernel, partial(merge, group), self._most_parts(group))
                answers += merged.answers
                self.held = self.held.plus(merged.series)
        self._series_bytes = self.held.bytes_per_series
        return answers

    def map(
        self, purpose: str, function: Callable[[ItemT, RawSeries], ResultT], items: Sequence[ItemT]
    ) -> list[ResultT]:
        """The workers' result for each item, from the held series. No items make no job."""
        if not items:
            return []
        with stage(purpose):
            return self.panel.workers.map_items(function, items, self.held)

    def counted(self, n_series: int) -> None:
        """Note the panel's size, which no answer can exceed."""
        self._n_series = n_series

    def keep_only(self, ids: Set[str]) -> None:
        """Forget the other series, if they are enough to repay a copy of these."""
        if 2 * len(ids) < len(self.held):
            self.held = self.held.only(ids)

    def _is_small(self) -> bool:
        """Whether the driver could take all the series that it does not hold yet."""
        if self._n_series is None:
            return False
        return (self._n_series - len(self.held)) * self._series_bytes <= ANSWER_BYTES

    def _most_bytes(self, questions: Iterable[Question]) -> int:
        return self._series_bytes * sum(question.request.most_series for question in questions)

    def _groups(self, questions: Sequence[Question]) -> Iterator[list[Question]]:
        """The questions in as few groups as keep within ANSWER_BYTES. Each group takes a read."""
        group: list[Question] = []
        for question in questions:
            too_large = self._most_bytes([*group, question]) > ANSWER_BYTES
            if group and too_large and not self._is_small():
                yield group
                group = []
            group.append(question)
        yield group

    def _most_parts(self, questions: Sequence[Question]) -> int | None:
        """How many tasks' answers the driver can take at once, where that needs a limit."""
        if self._is_small() or not self._most_bytes(questions):
            return None
        return max(1, 2 * ANSWER_BYTES // self._most_bytes(questions))


def answer(
    questions: Sequence[Question], held: Set[str], batches: Iterable[SeriesBatch]
) -> Answers:
    """Scan one partition. The driver has the `held` series, so those are not sent again."""
    _reuse_freed_memory()
    accumulators = [question.request.accumulator() for question in questions]
    by_cleaning: dict[Cleaning, list[Accumulator]] = {}
    for question, accumulator in zip(questions, accumulators, strict=True):
        by_cleaning.setdefault(question.cleaning, []).append(accumulator)
    most_series = sum(question.request.most_series for question in questions)

    series: list[SeriesBatch] = []
    for batch in in_pieces(batches):
        wanted = _add_batch(batch, by_cleaning) - held
        if wanted:  # Positions make a copy, which frees the rest of the batch.
            series.append(batch.only(np.flatnonzero(batch.is_in(wanted))))
        if sum(len(kept.ids) for kept in series) > 2 * most_series:
            series = _trimmed(questions, [each.result() for each in accumulators], series).series
    return _trimmed(questions, [each.result() for each in accumulators], series)


def merge(questions: Sequence[Question], parts: list[Answers]) -> Answers:
    """The answers of several partitions as one."""
    answers = [
        question.request.merge([part.answers[number] for part in parts])
        for number, question in enumerate(questions)
    ]
    return _trimmed(questions, answers, [batch for part in parts for batch in part.series])


def _reuse_freed_memory() -> None:
    """After freeing a block this large, glibc reuses smaller ones, and stops mapping each anew."""
    np.empty(31 << 20, np.uint8)


def _add_batch(batch: SeriesBatch, by_cleaning: dict[Cleaning, list[Accumulator]]) -> set[str]:
    """Give a batch to every accumulator, cleaned once for all that agree on how."""
    wanted: set[str] = set()
    by_transform: dict[str, np.ndarray] = {}
    for cleaning, accumulators in by_cleaning.items():
        piece = Piece(*cleaning(batch, by_transform))
        for accumulator in accumulators:
            wanted.update(accumulator.add(piece))
    return wanted


def _trimmed(
    questions: Sequence[Question], answers: list[Any], series: Sequence[SeriesBatch]
) -> Answers:
    """The answers, with only the series that they name."""
    named: set[str] = set()
    for question, its_answer in zip(questions, answers, strict=True):
        named.update(question.request.series_in(its_answer))
    kept = [batch.only(batch.is_in(named)) for batch in series]
    return Answers(answers, [batch for batch in kept if len(batch.ids)])
