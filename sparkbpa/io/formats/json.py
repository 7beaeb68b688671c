"""JSON files."""

import json
import re
from typing import Any

import pyarrow as pa

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.vocabulary import ID_NAMES
from sparkbpa.model.names import listing, matching

Row = dict[str, Any]


def read_json(text: str, notes: Notes) -> pa.Table:
    """Objects, one per line or anywhere in a document. GluonTS writes "NaN", and may give no id."""
    from pyarrow import json as arrow_json

    text = re.sub(r'"NaN"(?<!: "NaN")(?<!:"NaN")', "null", text)
    try:
        document, end = json.JSONDecoder().raw_decode(text := text.strip())
    except ValueError as error:
        raise InputError(f"This is not JSON ({error}). Write it again.") from None
    if end < len(text):
        table = arrow_json.read_json(pa.BufferReader(text.encode()))
    else:
        table = _table(_rows(document, notes))
    if {"start", "target"} <= {*table.column_names} and not matching(ID_NAMES, table.column_names):
        table = table.append_column("item_id", pa.array(range(len(table))))
    return table


def _rows(value: Any, notes: Notes, in_list: bool = False) -> list[Row]:
    """The longest run of objects within a value. Those in a list hand their fields down to it."""
    if isinstance(value, list):
        if _is_table(value) and not any(isinstance(item, list) for item in value):
            return [row for item in value for row in _rows(item, notes, in_list=True)]
        return max((_rows(item, notes) for item in value if _is_table(item)), key=len, default=[])
    if not isinstance(value, dict):
        return []
    nested = {key: _rows(item, notes) for key, item in value.items() if _is_table(item)}
    if (longest := max(nested, key=lambda key: len(nested[key]), default=None)) is not None:
        if others := [
            k for k in nested if k != longest and 2 * len(nested[k]) > len(nested[longest])
        ]:
            notes.warn(f"Only the rows under {longest!r} were read, and not {listing(others)}.")
        fields = _flat({k: v for k, v in value.items() if k not in nested}) if in_list else {}
        if not in_list or len(nested[longest]) > 1:
            return [fields | row for row in nested[longest]]
    if not in_list and _has_columns(value):
        return [dict(zip(value, cells, strict=True)) for cells in zip(*value.values(), strict=True)]
    return [_flat({key: item for key, item in value.items() if key not in nested})]


def _is_table(value: Any) -> bool:
    """Whether a value holds a list of objects, or columns, at any depth."""
    if isinstance(value, dict):
        return _has_columns(value) or any(map(_is_table, value.values()))
    return isinstance(value, list) and any(isinstance(v, dict) or _is_table(v) for v in value[:2])


def _has_columns(value: Row) -> bool:
    lengths = {len(item) if isinstance(item, list) else 0 for item in value.values()}
    return len(value) > 1 and len(lengths) == 1 and lengths != {0}


def _flat(row: Row, prefix: str = "") -> Row:
    flat: Row = {}
    for key, value in row.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _table(rows: list[Row]) -> pa.Table:
    def column(name: str) -> pa.Array:
        cells = [row.get(name) for row in rows]
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError):  # words among numbers
            return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())

    return pa.table({name: column(name) for name in {key: 0 for row in rows for key in row}})
