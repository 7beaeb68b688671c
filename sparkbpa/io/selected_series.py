"""Read a few series from new data, with the options and on the periods of a finished run."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.open import needs_spark, open_tables
from sparkbpa.io.formats.table import Table
from sparkbpa.io.sources.base import SeriesByName, Source
from sparkbpa.io.sources.of_tables import open_candidates
from sparkbpa.io.sources.open import as_paths
from sparkbpa.io.sources.shared_grid import shared_grid, to_panel
from sparkbpa.io.sources.targets import open_target
from sparkbpa.io.time.hints import INTEGER
from sparkbpa.io.time.zones import zone_of
from sparkbpa.model.grid import Grid
from sparkbpa.model.names import listing, match, matching
from sparkbpa.model.panel import collect
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.records import RunRecord
from sparkbpa.model.steps import WEEKLY, Step
from sparkbpa.spark.session import SessionFactory, session, session_for


@dataclass(frozen=True)
class SeriesOnGrid:
    """Values are as read: untransformed, unfilled, and NaN where missing."""

    grid: Grid
    values: SeriesByName

    def index(self) -> pd.Index:
        """The time of each step. Times that have a zone are given in UTC."""
        times = self.grid.index().rename("time")
        if self.grid.offset is None:
            return times
        if self.grid.zone:
            return times.tz_convert("UTC")
        return (times - pd.Timedelta(microseconds=self.grid.offset)).tz_localize("UTC")


def read_series(
    candidates: Any, series_ids: Sequence[str], record: RunRecord, left_out: Collection[str]
) -> SeriesOnGrid:
    """Fetch some series on every step that the candidates cover.

    Parameters
    ----------
    candidates
        Paths or a data frame.
    series_ids
        The series to fetch, which may include the run's targets.
    record
        The run, which gives the reading options and the periods.
    left_out
        The series that the run did not use.
    """
    step = Step.parse(record.step)
    options = _options_for_new_data(record, step)
    candidates = as_paths(candidates)
    if candidates is None:
        raise InputError("There is nothing to read. Give paths or a DataFrame.")
    spark = _session_to_read(candidates)
    notes = Notes()
    target_ids = [name for name in series_ids if name in record.targets]
    candidate_ids = [name for name in series_ids if name not in record.targets]

    tables = open_tables(candidates, options, spark, notes)
    target_tables = _target_tables(tables, options.target_col, candidate_ids)
    tables = [table for table in tables if not any(table is other for other in target_tables)]
    sources = open_candidates(tables, options, step, spark, notes)
    sources = [source.with_exact_end() for source in sources]
    first_period = _period_of_run(record, sources, step)
    grid = shared_grid(sources, (), replace(options, step=record.step), notes, like=first_period)

    values = _fetch(sources, candidate_ids, grid, options)
    _refuse_lacking_candidates([name for name in candidate_ids if name not in values], notes)
    for name in target_ids:
        # The run leaves out a candidate that merely has the name of the target in another file.
        has_namesake = name in left_out and bool(options.target)
        holders = [] if has_namesake else sources
        values[name] = _target_values(name, holders, target_tables, grid, options, record)
    return SeriesOnGrid(grid, values)


def _options_for_new_data(record: RunRecord, step: Step) -> ReadOptions:
    """The run's options without its end, which the new data are meant to pass."""
    options = record.reading or ReadOptions()
    options = replace(options, end=None, as_of=None, target_col=tuple(record.targets))
    if options.target == options.candidates:
        options = replace(options, target=())
    if step.unit == "integer":  # Otherwise numbers such as 1990 would be taken for years.
        options = replace(options, time_format=(*options.time_format, INTEGER))
    return options


def _session_to_read(data: Any) -> SessionFactory | None:
    """A Spark DataFrame's session, or one for paths that are too large or remote to read here."""
    if isinstance(data, tuple) and needs_spark(ReadOptions(candidates=data)):
        return cache(session)
    return session_for(None, data)


def _target_tables(
    tables: Sequence[Table], target_ids: Sequence[str], candidate_ids: Sequence[str]
) -> list[Table]:
    """Among several tables, those with a column for a target and none for a wanted candidate."""
    target_tables = []
    for table in tables:
        columns = table.data.column_names
        if matching(target_ids, columns) and not matching(candidate_ids, columns):
            target_tables.append(table)
    return target_tables if len(target_tables) < len(tables) else []


def _period_of_run(record: RunRecord, sources: Sequence[Source], step: Step) -> Grid | None:
    """One period of the run, which fixes all the others. None lets the sources fix them."""
    stored = record.sources[0].get("grid")
    if stored:
        return _on_clock_of(sources, Grid(step, **stored))
    # A manifest without a grid has only the label of the first step to go by.
    if any(source.times.step == step for source in sources):
        return None
    if step.unit == "integer":
        return Grid.around(int(record.start), step)
    if step == WEEKLY and record.reading and record.reading.week_ending in ("target", "all"):
        step = replace(step, ends_on_label=True)
    return Grid.around(pd.Timestamp(record.start).value // 1000, step)


def _on_clock_of(sources: Sequence[Source], period: Grid) -> Grid:
    """The same period, in UTC if the sources do not keep the run's offset, as in summer time."""
    if period.offset is None:
        return period
    offsets = set()
    for source in sources:
        if source.times.offset is None:
            return replace(period, utc=False, offset=None)
        offsets.update(np.unique(source.times.offset[source.times.known]).tolist())
    if offsets == {period.offset}:
        return period
    origin = period.origin - period.offset
    label = period.label - period.offset
    return replace(
        period, origin=origin, label=label, utc=True, offset=0, zone=zone_of(sources[0].times)
    )


def _fetch(
    sources: Sequence[Source], series_ids: Sequence[str], grid: Grid, options: ReadOptions
) -> SeriesByName:
    """Those of the series that have a value on the grid. No others come to the driver."""
    if not series_ids:
        return {}
    values: SeriesByName = {}
    for source in sources:
        # Vintages take the place of delays, and a few series may have too few dates to show that.
        delays = () if source.has_vintages else options.delays
        wanted = source.only(series_ids)
        if not wanted.ids:
            continue
        (batch,) = collect(to_panel([wanted], grid, replace(options, delays=delays), Notes()))
        for name, row in zip(batch.ids, batch.values.astype(float), strict=True):
            # Files of different kinds may continue one another.
            earlier = values.get(name, row)
            values[name] = np.where(np.isnan(earlier), row, earlier)
    return {name: row for name, row in values.items() if np.isfinite(row).any()}


def _refuse_lacking_candidates(lacking: Sequence[str], notes: Notes) -> None:
    if not lacking:
        return
    reason = notes.left_out.get(lacking[0])
    explanation = f" The column {lacking[0]!r} was left out as {reason}." if reason else ""
    raise InputError(
        f"The data have no values of the selected series {listing(lacking, 12)}.{explanation} "
        "Give data that hold every series in `selected`, under the names that the run read."
    )


def _target_values(
    name: str,
    sources: Sequence[Source],
    target_tables: Sequence[Table],
    grid: Grid,
    options: ReadOptions,
    record: RunRecord,
) -> np.ndarray:
    """A target from the new data if they hold it, and else from the run's own target file."""
    options = replace(options, target_col=(name,), controls=())
    if any(source["role"] == "target" for source in record.sources):
        # A weekly target among daily rows must not be averaged with six absent days.
        options = replace(options, absent=None)
    target_tables = [table for table in target_tables if match(name, table.data.column_names)]
    if not target_tables:
        values = _fetch(sources, [name], grid, options)
        if name in values:
            return values[name]
    explanation = ""
    try:
        values = _fetch_from_target_file(name, target_tables, grid, options)
        if name in values:
            return values[name]
    except InputError as error:
        explanation = f" Its own file could not be used: {error}"
    raise InputError(
        f"A lag of the target {name!r} is selected, but the data have no values of it. "
        f"Add it to them as a series of that name.{explanation}"
    )


def _fetch_from_target_file(
    name: str, tables: Sequence[Table], grid: Grid, options: ReadOptions
) -> SeriesByName:
    """The target from the given tables or, if there are none, from the files that the run read."""
    if not tables and options.target:
        tables = open_tables(options.target, options, _session_to_read(options.target), Notes())
    if not tables:
        return {}
    sources, _ = open_target(tables, options, grid.step, Notes())
    sources = [source.on_own_step(grid.step) for source in sources]
    return _fetch(sources, [name], grid, replace(options, start=None))
