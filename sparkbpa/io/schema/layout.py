"""Which columns of a table hold the time, the series' names and the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io import vocabulary
from sparkbpa.io.arrow import contiguous, is_list, is_text
from sparkbpa.io.cells import UNNAMED, distinct, mostly
from sparkbpa.io.formats.table import Table
from sparkbpa.io.schema.id_columns import column_naming, fewest_labels, find_labels, usual_id
from sparkbpa.io.schema.numbers import NumberFormat, ParsedColumns
from sparkbpa.io.schema.time_roles import find_time_roles, time_headings
from sparkbpa.io.schema.value_columns import partial_flags, why_no_series
from sparkbpa.io.schema.vector_columns import check_packed_vectors, check_vector_columns
from sparkbpa.io.time.dates import TimeFormat
from sparkbpa.model.names import fold, listing, matching
from sparkbpa.model.read_options import ColumnOptions

Rows: TypeAlias = "pa.Table | pa.RecordBatch"
_ARRAY = re.compile(r"\[|[^,; ]+[,; ]+[^,; ]+[,; ]")  # how an array starts that is written as text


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
    # The columns of a wide table that were parsed to find the layout, so that none is parsed twice.
    parsed: ParsedColumns | None = field(default=None, compare=False, repr=False)

    @property
    def columns(self) -> list[str]:
        """Every column that must be read."""
        published = self.published.columns if self.published else ()
        return [*self.ids, *self.time.columns, *published, *dict(self.partial), *self.values]

    def names(self, data: Rows, strict: bool = True) -> pa.Array:
        """Each row's series id, as text. If `strict`, a row without one is refused."""
        parts = [data[name].cast(pa.string()) for name in self.ids]
        names = pc.binary_join_element_wise(*parts, "/") if len(parts) > 1 else parts[0]
        if strict and _has_blanks(names):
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

    def read_values(self, data: pa.Table) -> dict[str, np.ndarray]:
        """Each column of values as floats, of shape (n_rows,)."""
        parsed = self.parsed
        if parsed is None or parsed.table is not data:  # The rows differ if some were dropped.
            parsed = ParsedColumns(data, self.values, self.numbers)
        return {name: parsed.values(name) for name in self.values}


def _has_blanks(names: pa.Array | pa.ChunkedArray) -> bool:
    return names.null_count > 0 or pc.min(pc.binary_length(names)).as_py() == 0


def find_layout(table: Table, options: ColumnOptions, notes: Notes) -> Layout:
    """Detect whatever the options leave open.

    Parameters
    ----------
    table
        Of a lazy table, only the first rows are looked at.
    options
        The columns that the user has named, and how their cells are written.
    notes
        Receives the columns that are no series, each with its reason.
    """
    data = table.data
    names = data.column_names
    if len(data) == 0:
        raise InputError("The table has no rows of data. Check the export that wrote it.")
    wanted = matching(options.target_col + options.controls, names)
    excluded = set(matching(options.exclude, names)) - set(wanted)
    notes.left_out |= dict.fromkeys(sorted(excluded), "excluded")
    ids = matching(options.id_col, names) or usual_id(table, wanted)
    indicators = matching(options.indicators, names)
    free = _without(names, [*excluded, *ids, *indicators])  # the columns that have no role yet
    check_vector_columns(data, ids, free, options)

    if not matching(options.time_col, names):
        headings = time_headings(data, free)
        if headings:
            return _transposed(table, ids, headings, free, options, notes)

    time, published, publication_columns = find_time_roles(data, _without(free, wanted), options)
    data = _dated_rows(data, time.columns[0])
    partial = partial_flags(data, _without(free, wanted))
    notes.left_out |= dict.fromkeys(publication_columns, "a date of publication")
    notes.left_out |= dict.fromkeys(partial, "a flag for partial rows")
    free = _without(free, [*time.columns, *publication_columns, *partial])

    usual_names = vocabulary.VALUE_NAMES if ids else vocabulary.OBSERVATION_NAMES
    named_values = matching(options.value_col, names) or matching(usual_names, free)[:1]
    if ids and named_values and _holds_arrays(data[named_values[0]], time.columns[0]):
        check_packed_vectors(data, ids, time.columns, named_values[0])
        return Layout("packed", time, ids, named_values[:1], NumberFormat(False, options.na_values))

    likely_values = [data[name] for name in named_values or free]
    numbers = NumberFormat.detect(likely_values, table.delimiter, options)
    labels: list[str] = []
    if not ids:
        keys = [*time.columns, *published.columns] if published else time.columns
        labels = find_labels(data, keys, _without(free, named_values), numbers)
        ids = fewest_labels(data, keys, labels) or column_naming(data, free, options.target_col)

    # A user who asks for ID/COLUMN means the table to have a series for each column.
    has_series_by_column = bool(ids) and _is_asked_for_by_column(free, options)
    if (ids or published) and not named_values and not has_series_by_column:
        named_values = matching(vocabulary.LONG_VALUE_NAMES, free)[:1]
    wanted_numbers = [name for name in wanted if numbers.holds_numbers(data[name])]
    undecided = _without(free, [*ids, *named_values, *wanted_numbers])
    parsed = None
    if named_values:
        reasons = dict.fromkeys(undecided, "not a value column")
    else:
        parsed = ParsedColumns(data, _without(free, ids), numbers)
        reasons = why_no_series(parsed, undecided, labels, is_long=bool(ids or publication_columns))
    notes.left_out |= {name: why for name, why in reasons.items() if not UNNAMED.fullmatch(name)}
    values = tuple(_without(free, [*ids, *reasons]))
    if not values and not indicators:
        raise InputError(
            f"No column beside {listing(time.columns)} holds numbers. If one does, name it with "
            "--value-col."
        )
    is_wide_in_memory = not ids and table.lazy is None
    return Layout(
        kind="long" if ids else "wide",
        time=time,
        ids=ids,
        values=values,
        numbers=numbers,
        published=published,
        partial=tuple(partial.items()),
        names_its_values=len(values) > 1 or _is_asked_for_by_column(values, options),
        parsed=parsed if is_wide_in_memory else None,
    )


def _without(names: Sequence[str], unwanted: Sequence[str]) -> list[str]:
    dropped = set(unwanted)
    return [name for name in names if name not in dropped]


def _is_asked_for_by_column(columns: Sequence[str], options: ColumnOptions) -> bool:
    """Whether an option names a series as ID/COLUMN, with one of these columns."""
    asked = [fold(name) for name in (*options.target_col, *options.controls, *options.exclude)]
    return any(name.endswith(f"/{fold(column)}") for name in asked for column in columns)


def _transposed(
    table: Table,
    ids: tuple[str, ...],
    headings: Sequence[str],
    free: Sequence[str],
    options: ColumnOptions,
    notes: Notes,
) -> Layout:
    """The layout of a table whose `headings` are times."""
    data = table.data
    others = _without(free, headings)
    numbers = NumberFormat.detect([data[name] for name in headings], table.delimiter, options)
    if not matching(options.id_col, ids) and distinct(data, ids) < len(data):
        labels = [name for name in others if not numbers.holds_numbers(data[name])]
        ids = fewest_labels(data, (), [*ids, *labels]) or ids
    if not ids:
        if not others:
            raise InputError("The columns are dates, but none names the series. Add one that does.")
        ids = (others[0],)
    for name in _without(others, ids):
        if not UNNAMED.fullmatch(name):
            notes.left_out[name] = "not a time"
    time = TimeFormat(("date",), options, options.has_weekly_step)
    return Layout("transposed", time, ids, tuple(headings), numbers)


def _holds_arrays(column: pa.ChunkedArray, time_column: str) -> bool:
    """Text is taken for arrays only beside a time that is called `start`."""
    if is_list(column.type):
        return True
    return fold(time_column) == "start" and mostly(_ARRAY.match, column)


def _dated_rows(data: pa.Table, time_column: str) -> pa.Table:
    """Rows of units and totals say nothing about what a column holds."""
    times = data[time_column]
    if not is_text(times.type):
        return data
    has_digit = pc.match_substring_regex(times, r"\pN").fill_null(False)
    starts_with_words = pc.match_substring_regex(times, r"^\pL{4,} \pL").fill_null(False)
    is_dated = pc.and_not(has_digit, starts_with_words)
    if 0 < pc.sum(is_dated).as_py() < len(data):
        return data.filter(is_dated)
    return data
