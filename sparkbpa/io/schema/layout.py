"""Which columns of a table hold the time, the series' names and the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io import vocabulary
from sparkbpa.io.arrow import contiguous, is_list, is_text
from sparkbpa.io.cells import UNNAMED, distinct, holds_dates, mostly
from sparkbpa.io.formats.table import Table
from sparkbpa.io.formats.vectors import is_vector
from sparkbpa.io.schema.id_columns import fewest, find_labels, naming, usual_id
from sparkbpa.io.schema.numbers import NumberFormat
from sparkbpa.io.schema.time_columns import find_time, publication_columns, says_weekly
from sparkbpa.io.schema.value_columns import partial_flags, why_no_series
from sparkbpa.io.time.dates import TimeFormat
from sparkbpa.io.time.words import dated_heading, numbered_heading, role
from sparkbpa.model.names import fold, listing, matching
from sparkbpa.model.read_options import ColumnOptions

Rows: TypeAlias = "pa.Table | pa.RecordBatch"
_ARRAY = re.compile(r"\[|[^,; ]+[,; ]+[^,; ]+[,; ]")


@dataclass(frozen=True)
class Layout:
    """The type that stage 2 hands on: the role of each column, and how its cells are written."""

    kind: str  # long, packed, wide, or transposed: a row for each series and a column for each time
    time: TimeFormat  # of the headings of `values`, in a transposed table
    ids: tuple[str, ...]  # the columns that together name a series
    values: tuple[str, ...]
    numbers: NumberFormat
    published: TimeFormat | None = None  # when each row was, where rows may revise one another
    partial: tuple[tuple[str, tuple[str, ...]], ...] = ()  # columns, with the cells that flag a row
    names_its_values: bool = False  # whether a series is called ID/COLUMN, and not just ID

    @property
    def columns(self) -> list[str]:
        published = self.published.columns if self.published else ()
        return [*self.ids, *self.time.columns, *published, *dict(self.partial), *self.values]

    def names(self, data: Rows, strict: bool = True) -> pa.Array:
        """Each row's series id, as text. If `strict`, a row without one is refused."""
        parts = [data[name].cast(pa.string()) for name in self.ids]
        names = pc.binary_join_element_wise(*parts, "/") if len(parts) > 1 else parts[0]
        if strict and (names.null_count or pc.min(pc.binary_length(names)).as_py() == 0):
            raise InputError(f"Some rows have no {listing(self.ids)}. Name them or remove them.")
        return contiguous(names)

    def final_rows(self, data: Rows, notes: Notes) -> Rows:
        """The rows that no column flags as covering only a part of their period."""
        for name, cells in self.partial:
            flagged = pc.is_in(pc.utf8_lower(data[name].cast(pa.string())), pa.array(cells))
            if pc.any(flagged).as_py():
                notes.warn(
                    f"Rows that {name!r} flags as partial were skipped. "
                    "To use them, pass that column to --exclude."
                )
                data = data.filter(pc.invert(flagged))
        return data


def find_layout(table: Table, options: ColumnOptions, notes: Notes) -> Layout:
    """Detect whatever the options leave open, and note the columns that are no series."""
    data, names = table.data, table.data.column_names
    if len(data) == 0:
        raise InputError("The table has no rows of data. Check the export that wrote it.")
    wanted = matching(options.target_col + options.controls, names)
    excluded = {*matching(options.exclude, names)} - {*wanted}
    notes.left_out |= dict.fromkeys(sorted(excluded), "excluded")
    ids = matching(options.id_col, names) or usual_id(table, wanted)
    taken = {*excluded, *ids, *matching(options.indicators, names)}
    free = [name for name in names if name not in taken]
    _check_vectors(data, ids, free, options)
    if not matching(options.time_col, names) and (times := _time_headings(data, free)):
        return _transposed(table, ids, times, free, options, notes)
    time, published, dates = _times(data, [n for n in free if n not in wanted], options)
    if is_list(data[time.columns[0]].type):
        raise InputError(
            f"Column {time.columns[0]!r} holds arrays. Give each series one `start` time."
        )
    data = _dated_rows(data, time.columns[0])
    partial = partial_flags(data, [name for name in free if name not in wanted])
    notes.left_out |= dict.fromkeys(dates, "a date of publication")
    notes.left_out |= dict.fromkeys(partial, "a flag for partial rows")
    free = [name for name in free if name not in {*time.columns, *dates, *partial}]
    usual = matching(vocabulary.VALUE_NAMES if ids else vocabulary.OBSERVATION_NAMES, free)
    values = matching(options.value_col, names) or usual[:1]
    if ids and values and _holds_arrays(data[values[0]], time.columns[0]):
        if is_vector(data[values[0]].type) and _has_a_row_for_each_time(data, ids, time):
            raise _misplaced_vectors(values[0])
        return Layout("packed", time, ids, values[:1], NumberFormat(False, options.na_values))
    numbers = NumberFormat.detect([data[name] for name in values or free], table.delimiter, options)
    keys = [*time.columns, *(published.columns if published else ())]
    labels = [] if ids else find_labels(data, keys, [n for n in free if n not in values], numbers)
    ids = ids or fewest(data, keys, labels) or naming(data, free, options.target_col)
    # A user who asks for ID/COLUMN means the table to have a series for each column.
    asked = [fold(name) for name in (*options.target_col, *options.controls, *options.exclude)]
    by_column = bool(ids) and any(a.endswith(f"/{fold(n)}") for a in asked for n in free)
    if (ids or published) and not values and not by_column:
        values = matching(vocabulary.LONG_VALUE_NAMES, free)[:1]
    kept = {*values, *(name for name in wanted if numbers.holds_numbers(data[name]))}
    reasons = dict.fromkeys(
        (n for n in free if n not in ids and n not in kept), "not a value column"
    )
    if not values:
        reasons = why_no_series(data, [*reasons], labels, numbers, bool(ids or dates))
    notes.left_out |= {name: why for name, why in reasons.items() if not UNNAMED.fullmatch(name)}
    values = tuple(name for name in free if name not in ids and name not in reasons)
    if not values and not matching(options.indicators, names):
        raise InputError(
            f"No column beside {listing(time.columns)} holds numbers. If one does, name it with "
            "--value-col."
        )
    suffixed = len(values) > 1 or any(a.endswith(f"/{fold(n)}") for a in asked for n in values)
    kind = "long" if ids else "wide"
    return Layout(kind, time, ids, values, numbers, published, (*partial.items(),), suffixed)


def _check_vectors(
    data: pa.Table, ids: Sequence[str], free: Sequence[str], options: ColumnOptions
) -> None:
    """Refuse a column of MLlib's Vectors, unless it may be packed or another holds the values."""
    kinds = dict(zip(data.column_names, data.schema.types, strict=True))
    vectors = [name for name in free if is_vector(kinds[name])]
    if not vectors:
        return
    usual = matching(vocabulary.VALUE_NAMES, free) if ids else ()
    values = matching(options.value_col, free) or usual[:1]
    if not values:
        raise _misplaced_vectors(vectors[0])
    may_be_packed = bool(ids) and len(values) == 1
    for name in values:
        if name in vectors and not may_be_packed:
            raise _misplaced_vectors(name)


def _has_a_row_for_each_time(data: pa.Table, ids: Sequence[str], time: TimeFormat) -> bool:
    """Whether a table with ids and Vectors is no packed one, whose rows are whole series."""
    if fold(time.columns[0]) == "start" or len(data) == 1:
        return False
    return distinct(data, ids) < len(data) or distinct(data, time.columns) == len(data)


def _misplaced_vectors(name: str) -> InputError:
    return InputError(
        f"Column {name!r} holds MLlib Vectors, which are read only as the values of a packed "
        "table: series_id, start, values. In a table with a row for each time, replace it by a "
        f"column for each element, such as pyspark.ml.functions.vector_to_array({name!r})[0], "
        "or leave it out with --exclude."
    )


def _times(
    data: pa.Table, names: Sequence[str], options: ColumnOptions
) -> tuple[TimeFormat, TimeFormat | None, list[str]]:
    """The time, the date of publication if it counts as one, and all the columns of such dates."""
    stated = matching(options.time_col, data.column_names)
    named = matching(filter(None, [options.as_of_col]), names)
    dates = [
        n for n in dict.fromkeys([*named, *publication_columns(data, names)]) if n not in stated
    ]
    time = TimeFormat(stated, options) if stated else None
    time = time or find_time(data, [name for name in names if name not in dates], options)
    # A date of report is the time in a table that has no other, or only a year or row numbers.
    spare = [name for name in dates if name not in named]
    if spare and not stated and (not time or _is_weak(data, time.columns, spare[0])):
        time = find_time(data, spare, options) or TimeFormat((spare[0],), options)
        dates = [name for name in dates if name not in time.columns]
    if not time:
        raise InputError(f"Found no time among {listing(names, 8)}. Name it with --time-col.")
    time = replace(time, is_weekly=options.has_weekly_step or says_weekly(data))
    certain = (*vocabulary.VINTAGE_NAMES, *map(vocabulary.squeezed, named))
    varying = (n for n in dates if vocabulary.squeezed(n) in certain or distinct(data, [n]) > 1)
    column = next(varying, None)
    return time, replace(time, columns=(column,), options=options) if column else None, dates


def _is_weak(data: pa.Table, time: Sequence[str], report: str) -> bool:
    """Whether the time is only a row number, or the year or month in which the report lies."""
    if UNNAMED.fullmatch(time[0]) and not holds_dates(data[time[0]]):
        return not mostly(lambda cell: len(cell) in (6, 8), data[time[0]])
    reports = distinct(data, [report])
    return reports == distinct(data, [report, *time]) > 3 * distinct(data, time)


def _time_headings(data: pa.Table, free: Sequence[str]) -> dict[str, str]:
    """If the table has a column for each time, the time that each of those headings names."""
    names = data.column_names
    if role(names[0]) in ("date", "time") or holds_dates(data[0]):
        return {}
    dated = {name: time for name in free if (time := dated_heading(name))}
    if 2 * len(dated) > len(names) > 2:
        return dated
    numbered = {name: time for name in free if (time := numbered_heading(name))}
    others = [name for name in names if name not in numbered]
    is_run = len(numbered) > 2 and len({*np.diff([*map(int, numbered.values())])}) == 1
    if not is_run or 2 * len(numbered) <= len(names) or not others or any(map(role, others)):
        return {}
    words = NumberFormat(False, ())
    has_names = any(not words.holds_numbers(data[name]) for name in others)
    return numbered if has_names and not any(holds_dates(data[n]) for n in others) else {}


def _transposed(
    table: Table,
    ids: tuple[str, ...],
    times: dict[str, str],
    free: list[str],
    options: ColumnOptions,
    notes: Notes,
) -> Layout:
    data, others = table.data, [name for name in free if name not in times]
    numbers = NumberFormat.detect([data[name] for name in times], table.delimiter, options)
    if not matching(options.id_col, ids) and distinct(data, ids) < len(data):
        labels = [name for name in others if not numbers.holds_numbers(data[name])]
        ids = fewest(data, (), [*ids, *labels]) or ids
    if not ids and not others:
        raise InputError("The columns are dates, but none names the series. Add one that does.")
    ids = ids or (others[0],)
    notes.left_out |= {n: "not a time" for n in others if n not in ids and not UNNAMED.fullmatch(n)}
    time = TimeFormat(("date",), options, options.has_weekly_step)
    return Layout("transposed", time, ids, tuple(times), numbers)


def _holds_arrays(column: pa.ChunkedArray, time: str) -> bool:
    return is_list(column.type) or (fold(time) == "start" and mostly(_ARRAY.match, column))


def _dated_rows(data: pa.Table, time: str) -> pa.Table:
    """Rows of units and totals say nothing about what a column holds."""
    if not is_text(data[time].type):
        return data
    dated = pc.match_substring_regex(data[time], r"\pN").fill_null(False)
    labelled = pc.match_substring_regex(data[time], r"^\pL{4,} \pL").fill_null(False)
    dated = pc.and_not(dated, labelled)
    return data.filter(dated) if 0 < pc.sum(dated).as_py() < len(data) else data
