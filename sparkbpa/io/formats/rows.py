"""Turn the rows under a header, in a text file or a worksheet, into columns of text."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.ending import count_data_rows
from sparkbpa.io.formats.header import length_when_trimmed
from sparkbpa.model.names import listing

ROWS = pa.list_(pa.string())  # the type of rows of cells
_CELLS_AT_ONCE = 1 << 20  # that are gathered into columns


def tabulate(names: Sequence[str], rows: pa.ListArray, notes: Notes) -> pa.Table:
    """Rows of cells as columns, less the rows that are empty.

    Parameters
    ----------
    names
        The header. A row that has a cell beyond it is refused.
    rows
        Of the type `ROWS`. They may differ in length.
    notes
        Receives the warnings about short rows and footnotes.
    """
    rows = rows[: count_data_rows(len(rows), lambda number: rows[number].as_py(), notes)]
    cells = pc.utf8_trim_whitespace(rows.flatten())
    lengths = pc.list_value_length(rows).to_numpy()
    starts = np.cumsum(lengths) - lengths
    is_filled = pc.binary_length(cells).to_numpy() > 0
    filled_before = np.r_[0, np.cumsum(is_filled, dtype=np.int32)]  # (n_cells + 1,)
    n_filled = filled_before[starts + lengths] - filled_before[starts]
    n_under_header = filled_before[starts + np.minimum(lengths, len(names))] - filled_before[starts]

    is_too_long = n_filled > n_under_header
    if is_too_long.any():
        row = rows[int(is_too_long.argmax())].as_py()
        raise InputError(
            f"The row that starts {listing(row[:3])} has {len(row)} fields, but the header has "
            f"{len(names)}. Quote the values that hold the separator, or correct the row."
        )
    is_short = (lengths < length_when_trimmed(names)) & (n_filled > 0)
    if is_short.any():
        row = rows[int(is_short.argmax())].as_py()
        notes.warn(
            "Some rows have fewer fields than the header, such as the one that starts "
            f"{listing(row[:2])}. What they lack counts as missing."
        )
    kept = (n_filled > 1) | ((n_filled == 1) & ~is_short)
    columns = _columns(cells, starts[kept], lengths[kept], len(names))
    headings = [name or f"Unnamed: {position}" for position, name in enumerate(names)]
    return pa.table(columns, headings)


def _columns(
    cells: pa.Array, starts: np.ndarray, lengths: np.ndarray, n_columns: int
) -> list[pa.Array]:
    """The columns of rows that lie in `cells`, with nulls where a row is too short.

    `starts` and `lengths` have the shape (n_rows,). Many columns are taken in one call, since a
    wide table would spend its time on the calls.
    """
    n_rows = len(starts)
    n_blocks = 1 + n_columns * n_rows // _CELLS_AT_ONCE
    columns: list[pa.Array] = []
    for block in np.array_split(np.arange(n_columns), n_blocks):
        positions = starts + block[:, None]  # (n_columns_in_block, n_rows)
        is_absent = lengths <= block[:, None]
        taken = cells.take(pa.array(positions.ravel(), mask=is_absent.ravel()))
        columns += [taken.slice(column * n_rows, n_rows) for column in range(len(block))]
    return columns


def without_footnotes(table: pa.Table, notes: Notes) -> pa.Table:
    """A table of text, less the notes at its end."""

    def row(number: int) -> list[str]:
        return [column[number].as_py() or "" for column in table.itercolumns()]

    return table[: count_data_rows(len(table), row, notes)]
