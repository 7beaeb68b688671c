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
    """A column that is called series_id or the like, if it does tell series apart."""
    data = table.data
    ids = matching(ID_NAMES, data.column_names)[:1]
    if not ids or _holds_measurements(data[ids[0]], data.column_names):
        return ()
    flat = wanted and not any(is_list(kind) for kind in data.schema.types)
    return () if flat and table.lazy is None and len(data[ids[0]].unique()) == 1 else ids


def _holds_measurements(column: pa.ChunkedArray, header: Sequence[str]) -> bool:
    """Fractions name series, as 250.01 names a diagnosis, only beside a time and a value column."""
    usual = len(header) == 3 and matching(VALUE_NAMES, header)
    return not usual and mostly(_FRACTION.fullmatch, column)


def find_labels(
    data: pa.Table, time: Sequence[str], free: Sequence[str], numbers: NumberFormat
) -> list[str]:
    """Where times repeat throughout, the columns of names and codes. Not all may be needed."""
    if distinct(data, time) > 0.9 * len(data):
        return []
    flat = [name for name in free if not pa.types.is_nested(data[name].type)]
    labels = [n for n in flat if CODE.search(fold(n)) or not numbers.holds_numbers(data[n])]
    codes = [n for n in flat if n not in labels and _looks_like_codes(data[n], numbers)]
    known = distinct(data, labels)
    labels += [n for n in codes if known > 1 and distinct(data, [*labels, n]) == known]
    before = data.column_names[: min(data.column_names.index(time[0]), 5)]
    codes += [name for name in before if name in flat and not role(name) and name not in codes]
    codes = [n for n in codes if n not in labels and 2 * distinct(data, [n]) <= len(data)]
    if codes and len(ids := [*labels, *codes]) < len(flat) and _makes_a_panel(data, time, ids):
        labels = ids
    return sorted(labels, key=lambda name: (name in codes, flat.index(name)))


def _looks_like_codes(column: pa.ChunkedArray, numbers: NumberFormat) -> bool:
    """Digits with a zero in front, or among words, as in 01, 02 and US."""
    if not is_text(column.type):
        return False
    padded = pc.any(pc.match_substring_regex(column[:1000], r"^0\d+$")).as_py()
    return bool(padded) or not numbers.reads_whole(column)


def _makes_a_panel(data: pa.Table, time: Sequence[str], ids: Sequence[str]) -> bool:
    """Whether numbers, as in Store, Date, Sales, leave no repeats and few holes as ids."""
    half_full = distinct(data, ids) * distinct(data, time) <= 2 * len(data)
    return half_full and distinct(data, [*time, *ids]) == len(data)


def fewest(data: pa.Table, time: Sequence[str], labels: Sequence[str]) -> tuple[str, ...]:
    """Drop labels, the last first, while the rest name every row and tell as many apart."""
    best = distinct(data, [*time, *labels])
    for name in labels[::-1]:
        fewer = [other for other in labels if other != name]
        names_all = not fewer or any(_is_filled(data[other]) for other in fewer)
        if names_all and distinct(data, [*time, *fewer]) == best:
            labels = fewer
    return tuple(labels)


def naming(data: pa.Table, free: Sequence[str], series: Sequence[str]) -> tuple[str, ...]:
    """In a long table of one series, the column that holds the name by which it is asked for."""
    if matching(series, data.column_names):
        return ()
    texts = (name for name in free[:50] if is_text(data[name].type))
    return tuple(
        n for n in texts if matching(series, [str(data[n][0])]) and distinct(data, [n]) == 1
    )[:1]


def _is_filled(column: pa.ChunkedArray) -> bool:
    return not pc.any(pc.equal(column.cast(pa.string()).fill_null(""), "")).as_py()
