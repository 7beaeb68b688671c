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
    """The table of a text that has an object per line, or a list of objects in one document."""
    from pyarrow import json as arrow_json

    # GluonTS writes "NaN" in its arrays. As the whole value of a field, it may be a name.
    text = re.sub(r'"NaN"(?<!: "NaN")(?<!:"NaN")', "null", text).strip()
    try:
        document, end = json.JSONDecoder().raw_decode(text)
    except ValueError as error:
        raise InputError(f"This is not JSON ({error}). Write it again.") from None
    has_more_documents = end < len(text)
    if has_more_documents:
        table = arrow_json.read_json(pa.BufferReader(text.encode()))
    else:
        table = _table(_rows(document, notes))
    is_gluonts = {"start", "target"} <= set(table.column_names)
    if is_gluonts and not matching(ID_NAMES, table.column_names):
        table = table.append_column("item_id", pa.array(range(len(table))))
    return table


def _rows(value: Any, notes: Notes, in_list: bool = False) -> list[Row]:
    """The longest run of objects within a value. `in_list` says that it is an item of a list."""
    if isinstance(value, list):
        return _rows_of_list(value, notes)
    if isinstance(value, dict):
        return _rows_of_object(value, notes, in_list)
    return []


def _rows_of_list(items: list[Any], notes: Notes) -> list[Row]:
    if _is_table(items) and not any(isinstance(item, list) for item in items):
        return [row for item in items for row in _rows(item, notes, in_list=True)]
    tables = (_rows(item, notes) for item in items if _is_table(item))
    return max(tables, key=len, default=[])


def _rows_of_object(fields: Row, notes: Notes, in_list: bool) -> list[Row]:
    """An object in a list is a row itself, or hands its fields down to the rows that it holds."""
    tables = {key: _rows(item, notes) for key, item in fields.items() if _is_table(item)}
    other_fields = {key: item for key, item in fields.items() if key not in tables}
    if tables:
        rows = _longest(tables, notes)
        if not in_list:
            return rows
        if len(rows) > 1:
            inherited = _flat(other_fields)
            return [inherited | row for row in rows]
    if not in_list and _has_columns(fields):
        cells_by_row = zip(*fields.values(), strict=True)
        return [dict(zip(fields, cells, strict=True)) for cells in cells_by_row]
    return [_flat(other_fields)]


def _longest(tables: dict[str, list[Row]], notes: Notes) -> list[Row]:
    """The table with the most rows. Any other that is over half as long gets a warning."""
    longest = max(tables, key=lambda key: len(tables[key]))
    n_rows = len(tables[longest])
    rivals = [key for key, rows in tables.items() if key != longest and 2 * len(rows) > n_rows]
    if rivals:
        notes.warn(f"Only the rows under {longest!r} were read, and not {listing(rivals)}.")
    return tables[longest]


def _is_table(value: Any) -> bool:
    """Whether a value holds a list of objects, or columns, at any depth."""
    if isinstance(value, dict):
        return _has_columns(value) or any(map(_is_table, value.values()))
    if isinstance(value, list):
        return any(isinstance(item, dict) or _is_table(item) for item in value[:2])
    return False


def _has_columns(fields: Row) -> bool:
    """Whether an object has several fields, which are all lists of one length."""
    lengths = {len(item) if isinstance(item, list) else 0 for item in fields.values()}
    return len(fields) > 1 and len(lengths) == 1 and lengths != {0}


def _flat(row: Row, prefix: str = "") -> Row:
    """A row with the fields of its inner objects under names such as `outer.inner`."""
    flat: Row = {}
    for key, value in row.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _table(rows: list[Row]) -> pa.Table:
    def column(name: str) -> pa.Array:
        cells = [row.get(name) for row in rows]
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError):  # There are words among the numbers.
            return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())

    names = dict.fromkeys(key for row in rows for key in row)
    return pa.table({name: column(name) for name in names})
