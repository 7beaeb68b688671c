"""Which columns of a table tell its series apart."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.io.arrow import is_list, is_text
from sparkbpa.io.cells import distinct, mostly
from sparkbpa.io.formats.table import Table
from sparkbpa.io.schema.numbers import NumberFormat
from sparkbpa.io.time.words import role
from sparkbpa.io.vocabulary import CODE, ID_NAMES, VALUE_NAMES
from sparkbpa.model.names import fold, matching

_FRACTION = re.compile(r"-?\d+\.\d*[1-9](E-\d+)?")


def usual_id(table: Table, wanted: Sequence[str]) -> tuple[str, ...]:
    """A column that is called series_id or the like, if it does tell series apart.

    `wanted` are the columns that the user asks for as series. With them, a table that has only one
    id is wide.
    """
    data = table.data
    ids = matching(ID_NAMES, data.column_names)[:1]
    if not ids or _holds_measurements(data[ids[0]], data.column_names):
        return ()
    if not wanted or table.lazy is not None or any(map(is_list, data.schema.types)):
        return ids
    has_one_id = len(data[ids[0]].unique()) == 1
    return () if has_one_id else ids


def _holds_measurements(column: pa.ChunkedArray, header: Sequence[str]) -> bool:
    """Whether a column holds fractions that are values, and not names.

    A fraction can be a name, as 250.01 is of a diagnosis. It is taken for one only in a table that
    has nothing else but a time and a value column.
    """
    if len(header) == 3 and matching(VALUE_NAMES, header):
        return False
    return mostly(_FRACTION.fullmatch, column)


def holds_labels(data: pa.Table, name: str, numbers: NumberFormat) -> bool:
    """Whether a column holds words, or its heading says that its numbers name things."""
    return bool(CODE.search(fold(name))) or not numbers.holds_numbers(data[name])


def find_labels(
    data: pa.Table, time: Sequence[str], free: Sequence[str], numbers: NumberFormat
) -> list[str]:
    """The columns of names and codes, in a table whose times repeat. Not all may be needed.

    Parameters
    ----------
    data
        The table.
    time
        The columns of the time, and of the date of publication.
    free
        The columns that have no role yet.
    numbers
        How the table writes its numbers.
    """
    if distinct(data, time) > 0.9 * len(data):
        return []
    flat = [name for name in free if not pa.types.is_nested(data[name].type)]
    labels = [name for name in flat if holds_labels(data, name, numbers)]
    codes = [name for name in flat if name not in labels and _looks_like_codes(data[name], numbers)]

    # A code that only repeats what the labels say is a label too.
    n_series = distinct(data, labels)
    if n_series > 1:
        labels += [name for name in codes if distinct(data, [*labels, name]) == n_series]

    # Plain numbers may be codes if they stand before the time, as in Store, Date, Sales.
    before_time = data.column_names[: min(data.column_names.index(time[0]), 5)]
    codes += [name for name in before_time if name in flat and not role(name) and name not in codes]
    codes = [name for name in codes if name not in labels and _repeats(data, name)]
    with_codes = [*labels, *codes]
    leaves_a_value_column = len(with_codes) < len(flat)
    if codes and leaves_a_value_column and _makes_a_panel(data, time, with_codes):
        labels = with_codes
    return sorted(labels, key=lambda name: (name in codes, flat.index(name)))


def _repeats(data: pa.Table, name: str) -> bool:
    """Whether a column's cells occur at least twice each, on average."""
    return 2 * distinct(data, [name]) <= len(data)


def _looks_like_codes(column: pa.ChunkedArray, numbers: NumberFormat) -> bool:
    """Digits with a zero in front, or among words, as in 01, 02 and US."""
    if not is_text(column.type):
        return False
    is_padded = pc.any(pc.match_substring_regex(column[:1000], r"^0\d+$")).as_py()
    return bool(is_padded) or not numbers.reads_whole(column)


def _makes_a_panel(data: pa.Table, time: Sequence[str], ids: Sequence[str]) -> bool:
    """Whether these ids leave no repeated rows, and fill at least half of series x times."""
    is_half_full = distinct(data, ids) * distinct(data, time) <= 2 * len(data)
    return is_half_full and distinct(data, [*time, *ids]) == len(data)


def fewest_labels(data: pa.Table, time: Sequence[str], labels: Sequence[str]) -> tuple[str, ...]:
    """Drop labels, the last first, while the rest name every row and tell as many rows apart."""
    n_told_apart = distinct(data, [*time, *labels])
    for name in labels[::-1]:
        fewer = [other for other in labels if other != name]
        names_every_row = not fewer or any(_is_filled(data[other]) for other in fewer)
        if names_every_row and distinct(data, [*time, *fewer]) == n_told_apart:
            labels = fewer
    return tuple(labels)


def column_naming(data: pa.Table, free: Sequence[str], series: Sequence[str]) -> tuple[str, ...]:
    """In a long table of one series, the column that holds the name by which it is asked for."""
    if matching(series, data.column_names):
        return ()
    for name in free[:50]:
        if not is_text(data[name].type):
            continue
        first_cell = str(data[name][0])
        if matching(series, [first_cell]) and distinct(data, [name]) == 1:
            return (name,)
    return ()


def _is_filled(column: pa.ChunkedArray) -> bool:
    is_blank = pc.equal(column.cast(pa.string()).fill_null(""), "")
    return not pc.any(is_blank).as_py()
