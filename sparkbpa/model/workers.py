"""Who does a run's arithmetic: Spark's executors, or else this machine."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkbpa.model.stages import stage

RawSeries = Mapping[str, np.ndarray]  # by id, some series as the panel holds them
Row = dict[str, Any]
RowFunction = Callable[[pd.DataFrame, RawSeries], list[Row]]

VOTES = pa.schema(
    {
        "target": pa.int32(),
        "pair": pa.int32(),
        "half": pa.int32(),
        "coef": pa.float64(),
        "predictor": pa.int32(),
        "series": pa.int32(),
        "cluster": pa.int32(),
    }
)
LEVELS = ["predictor", "series", "cluster"]  # one vote counts for a unit at each of these levels
COUNTS = pa.schema(
    {
        "target": pa.int32(),
        "level": pa.string(),
        "unit": pa.int32(),
        "fits": pa.int64(),  # that voted for the unit
        "pairs": pa.int64(),  # in which every fit did
        "positive": pa.int64(),  # of its coefficients
        "coef": pa.float64(),  # their sum
    }
)

TRIAL_SHARE = 1 / 8  # of some work, which is timed
PARALLEL_SECONDS = 5  # work that would take longer goes to further processes


class Item(Protocol):
    """A piece of work, such as the search for one target's model."""

    @property
    def series_ids(self) -> Collection[str]:
        """The series that the work needs."""


ItemT = TypeVar("ItemT", bound=Item)
ResultT = TypeVar("ResultT")


class Workers(Protocol):
    """Each method is one job. A function may be called twice, so it must change no argument."""

    def map_rows(
        self, function: RowFunction, rows: pa.Table, series: RawSeries, schema: pa.Schema
    ) -> list[Row]:
        """Share typed rows among the workers, and return a row of `schema` for each, in order.

        `function` gets some neighbouring rows, and the series that their `series_ids` column names.
        """

    def map_items(
        self,
        function: Callable[[ItemT, RawSeries], ResultT],
        items: Sequence[ItemT],
        series: RawSeries,
    ) -> list[ResultT]:
        """The same for Python objects, with a row and a call for each."""

    def count_votes(self, votes: pa.Table, groups: int) -> pd.DataFrame:
        """From VOTES, a row for each predictor that a fit selected, to COUNTS for each unit."""


@dataclass(frozen=True)
class _Call:
    """An `Item` that carries all that it needs."""

    function: Callable[[], Any]
    series_ids: tuple[str, ...] = ()


def call_each(
    workers: Workers, purpose: str, functions: Sequence[Callable[[], ResultT]]
) -> list[ResultT]:
    """The result of each function, from one job with a row for each. No functions make no job."""
    if not functions:
        return []
    with stage(purpose):
        return workers.map_items(lambda call, _: call.function(), [*map(_Call, functions)], {})


class LocalWorkers:
    """This process. It turns to the machine's other cores once work proves worth their start."""

    def map_rows(
        self, function: RowFunction, rows: pa.Table, series: RawSeries, schema: pa.Schema
    ) -> list[Row]:
        frame = rows.to_pandas()

        def call(share: slice) -> Callable[[], list[Row]]:
            return partial(function, frame[share], _named(frame["series_ids"][share], series))

        return _in_shares(call, len(frame))

    def map_items(
        self,
        function: Callable[[ItemT, RawSeries], ResultT],
        items: Sequence[ItemT],
        series: RawSeries,
    ) -> list[ResultT]:
        def call(share: slice) -> Callable[[], list[ResultT]]:
            needed = _named((item.series_ids for item in items[share]), series)
            return lambda some=items[share]: [function(item, needed) for item in some]  # type: ignore[misc]

        return _in_shares(call, len(items))

    def count_votes(self, votes: pa.Table, groups: int) -> pd.DataFrame:
        unit = ["target", "level", "unit"]
        table = votes.to_pandas().melt(["target", "pair", "half", "coef"], LEVELS, "level", "unit")
        by_pair = table.assign(positive=table["coef"] > 0).groupby([*unit, "pair"])
        pairs = by_pair.agg(
            fits=("half", "nunique"), positive=("positive", "sum"), coef=("coef", "sum")
        )
        pairs.insert(1, "pairs", pairs["fits"] == groups)
        return pairs.groupby(unit).sum().reset_index()


def _named(lists_of_ids: Iterable[Collection[str]], series: RawSeries) -> RawSeries:
    return {name: series[name] for name in set().union(*lists_of_ids)}


def _in_shares(call: Callable[[slice], Callable[[], list[Any]]], count: int) -> list[Any]:
    """The results for `count` pieces of work. `call` prepares the work on a slice of them."""
    if not count:
        return []
    n_tried = math.ceil(TRIAL_SHARE * count)
    started = time.monotonic()
    results = call(slice(n_tried))()
    n_left = count - n_tried
    seconds_left = (time.monotonic() - started) * n_left / n_tried
    if n_left < 2 or seconds_left <= PARALLEL_SECONDS:
        return results + call(slice(n_tried, count))()
    from joblib import Parallel, cpu_count, delayed  # slow to import, and seldom needed

    size = math.ceil(n_left / cpu_count())
    calls = [call(slice(first, first + size)) for first in range(n_tried, count, size)]
    for share in Parallel(cpu_count())(delayed(work)() for work in calls):
        results += share
    return results
