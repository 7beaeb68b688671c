"""Which columns of a table hold the time, the series' names and the values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import CLOCK, DATE, role, time_keys
from sparkbpa.inputs.reading import Notes, Reading, fold, listing, match
from sparkbpa.inputs.tables import ID_NAMES, Table
from sparkbpa.inputs.values import Numerals, is_list, is_text

UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__|index")
_VALUE_NAMES = ("values", "value", "y", "target")
_CALENDAR = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class Layout:
    """`kind` is long, packed, wide, or transposed: a row per series and a column per time."""

    kind: str
    time: tuple[str, ...]
    ids: tuple[str, ...]
    values: tuple[str, ...]
    numerals: Numerals

    @property
    def columns(self) -> list[str]:
        return [*self.ids, *self.time, *self.values]

    def names(self, data: pa.Table | pa.RecordBatch) -> pa.Array:
        """Each row's series, as text."""
        parts = [data[name].cast(pa.string()) for name in self.ids]
        names = pc.binary_join_element_wise(*parts, "/") if len(parts) > 1 else parts[0]
        if names.null_count or pc.min(pc.binary_length(names)).as_py() == 0:
            raise InputError(f"Some rows have no {listing(self.ids)}. Name them or remove them.")
        return names.combine_chunks() if isinstance(names, pa.ChunkedArray) else names


def find_layout(table: Table, reading: Reading, notes: Notes) -> Layout:
    data, names = table.data, table.data.column_names
    if len(data) == 0:
        raise InputError("The table has no rows of data. Check the export that wrote it.")
    wanted = named(reading.target_col + reading.controls, names)
    unwanted = {*named(reading.exclude, names)} - {*wanted} | {*named(reading.indicators, names)}
    ids = named(reading.id_col, names) or named(ID_NAMES, names)[:1]
    headings = [name for name in names if DATE.match(name.upper()) and name not in unwanted]
    if 2 * len(headings) > len(names) > 2 and not named(reading.time_col, names):
        labels = [name for name in names if name not in {*headings} and is_text(data[name].type)]
        numerals = Numerals.detect([data[name] for name in headings], table.delimiter, reading)
        ids = ids or tuple(name for name in labels if not numerals.holds_numbers(data[name]))
        return Layout("transposed", (), ids or (names[0],), tuple(headings), numerals)
    time = named(reading.time_col, names) or _find_time(
        data, [n for n in names if n not in {*wanted, *ids}]
    )
    rest = [name for name in names if name not in {*time, *ids} and name not in unwanted]
    chosen = named(reading.value_col, names)
    usual = (chosen or named(_VALUE_NAMES, rest))[:1]
    if ids and usual and _holds_arrays(data[usual[0]], time):
        return Layout("packed", time, ids, usual, Numerals(False, reading.na_values))
    numerals = Numerals.detect([data[name] for name in chosen or rest], table.delimiter, reading)
    if ids and usual and not chosen:
        chosen = usual
    words = [name for name in rest if name not in chosen and not numerals.holds_numbers(data[name])]
    ids = ids or _find_ids(data, time, words, rest)
    rest = [name for name in rest if name not in ids]
    chosen += tuple(name for name in wanted if chosen and name in rest and name not in chosen)
    reasons = {
        name: _reason(name, data[name], name in words, numerals) for name in rest if not chosen
    }
    reasons |= dict.fromkeys({*rest} - {*chosen} if chosen else (), "not a value column")
    reasons |= {name: None for name in wanted if name not in words}
    notes.left_out |= {n: why for n, why in reasons.items() if why and not UNNAMED.fullmatch(n)}
    values = chosen or tuple(name for name in rest if not reasons[name])
    if not values and not named(reading.indicators, names):
        raise InputError(
            f"No column holds numbers beside {listing(time)}. Name one with --value-col."
        )
    return Layout("long" if ids else "wide", time, ids, values, numerals)


def named(asked: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """Those of the columns asked for that this table has."""
    found = (match(name, names) for name in asked)
    return tuple(dict.fromkeys(name for name in found if name is not None))


def _sample(column: pa.ChunkedArray) -> list[str]:
    if not is_text(column.type):
        return []
    cells = column[:200].to_pylist()
    return [cell.strip().upper() for cell in cells if cell and re.search(r"\d", cell)]


def _mostly(pattern: re.Pattern[str], column: pa.ChunkedArray, whole: bool = False) -> bool:
    cells, test = _sample(column), pattern.fullmatch if whole else pattern.match
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _holds_arrays(column: pa.ChunkedArray, time: Sequence[str]) -> bool:
    listed = re.compile(r"\[|[^,; ]+[,; ]+[^,; ]+[,; ]")
    return is_list(column.type) or (fold(time[0]) == "start" and _mostly(listed, column))


def _find_time(data: pa.Table, names: Sequence[str]) -> tuple[str, ...]:
    """Dates if there are any, else a year and its parts, else numbers that are named like times."""
    parts: dict[str | None, str] = {role(name): name for name in reversed(names)}
    near = dict.fromkeys([*(name for name in names if role(name)), *names[:50], *names[-5:]])
    dates = [name for name in near if _holds_dates(data[name])]
    if dates:
        clocks = [name for name in near if name != dates[0] and _holds_clock(name, data[name])]
        timed = any(
            ":" in cell and "00:00" not in cell
            for cell in data[dates[0]][:50].cast(pa.string()).fill_null("").to_pylist()
        )
        return (dates[0], *clocks[: not timed])
    if "year" in parts:
        for smaller in (("month", "day", "hour", "minute", "second"), ("week",), ("quarter",)):
            if smaller[0] in parts and ("day" in parts or "week" not in parts or "week" in smaller):
                if re.fullmatch(r"\d{6}", str(data[parts[smaller[0]]][0].as_py())):
                    return (parts[smaller[0]],)
                return tuple(parts[part] for part in ("year", *smaller) if part in parts)
    numbered = [parts[part] for part in ("date", "time", *_CALENDAR) if part in parts]
    numbered += [name for name in names[:1] + names[-1:] if UNNAMED.fullmatch(name)]  # type: ignore[operator]
    if not numbered:
        raise InputError(f"Found no time among {listing(names, 8)}. Name it with --time-col.")
    return (numbered[0],)


def _holds_dates(column: pa.ChunkedArray) -> bool:
    typed = pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)
    return typed or (_mostly(DATE, column) and not _mostly(_NOT_DATE, column, whole=True))


_NOT_DATE = re.compile(r"[012]?\d\.[0-5]\d\.00|\d{1,3}(\.\d{3})+")


def _holds_clock(name: str, column: pa.ChunkedArray) -> bool:
    if pa.types.is_time(column.type) or role(name) == "hour":
        return True
    spelt = role(name) == "time" or any(":" in cell for cell in _sample(column))
    return spelt and _mostly(
        re.compile(rf"(1899-\S+ |1900-\S+ )?{CLOCK.pattern}"), column, whole=True
    )


def _find_ids(
    data: pa.Table, time: Sequence[str], words: Sequence[str], rest: Sequence[str]
) -> tuple[str, ...]:
    """Where times repeat throughout, the fewest labels that tell the rows apart."""
    keys = time_keys(data, time)
    if len(keys.unique()) > 0.9 * len(keys):
        return ()
    coded = [name for name in rest if re.search(r"(^|[\W_])(id|code|fips)$", fold(name))]
    labels = [
        name for name in dict.fromkeys([*words, *coded]) if not pa.types.is_nested(data[name].type)
    ]
    labels = [name for name in labels if len(data[name].unique()) > 1]

    def rows_told_apart(ids: Sequence[str]) -> int:
        return len(time_keys(data, [*time, *ids]).unique())

    best = rows_told_apart(labels)
    for name in reversed(labels.copy()):
        if rows_told_apart(fewer := [other for other in labels if other != name]) == best:
            labels = fewer
    return tuple(labels)


def _reason(name: str, column: pa.ChunkedArray, is_words: bool, numerals: Numerals) -> str | None:
    """Why a column is no series."""
    if is_words:
        return (
            "text; --indicators makes a series of each category"
            if is_text(column.type)
            else "not numbers"
        )
    part, unnamed = role(name), UNNAMED.fullmatch(name)
    cells = column[:9].to_pylist()
    if not (
        part
        or unnamed
        or (
            str(cells[-1]).isdigit()
            and str(cells[0]).isdigit()
            and int(cells[-1]) - int(cells[0]) == 8
        )
    ):
        return None
    values = numerals.read(column, name)
    if unnamed and (np.isnan(values).all() or (name[:1] != "U" and name != "index")):
        return "empty"
    if len(values) > 8 and (np.diff(values) == 1).all():
        return "a row counter"
    calendar = part in _CALENDAR and not (np.nan_to_num(values) % 1).any()
    return "a part of the date" if calendar else None
