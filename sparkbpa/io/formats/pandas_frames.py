"""Data frames in this process as tables: those of pandas, and any that offers Arrow's streams."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkbpa.errors import InputError
from sparkbpa.io.formats.table import Table, plain, tidy, without_repeats
from sparkbpa.io.formats.vectors import VECTOR


def from_pandas(data: pd.DataFrame | pd.Series) -> Table:
    """The index becomes the first columns. An unnamed one is the time only if no column is."""
    frame = data.to_frame(data.name or "target") if isinstance(data, pd.Series) else data
    columns = []
    for level, level_name in enumerate(frame.index.names):
        label = level_name or ""
        if label not in frame:
            columns.append((label, frame.index.get_level_values(level)))
    columns += zip(frame.columns, _columns(frame), strict=True)
    names = [_column_name(label) for label, _ in columns]
    arrays = [_to_arrow(column) for _, column in columns]
    return Table("the DataFrame", without_repeats(pa.table(arrays, names)))


def from_arrow_stream(data: Any) -> Table:
    """A polars DataFrame, an Arrow table or reader, a DuckDB relation, or the like."""
    try:
        table = pa.table(data)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            f"The {type(data).__name__} is no table ({error}). Pass one that has a column of times."
        ) from None
    columns = [plain(column.combine_chunks()) for column in table.columns]
    names = [tidy(name) for name in table.column_names]
    return Table("the DataFrame", without_repeats(pa.table(columns, names)))


def _columns(frame: pd.DataFrame) -> Iterator[pd.Series | np.ndarray]:
    """The columns in order. Plain floats come as arrays, since each Series is slow to make."""
    arrays: dict[int, np.ndarray] = {}
    for dtype in (np.float32, np.float64):
        positions = np.flatnonzero(frame.dtypes == dtype)
        block = np.ascontiguousarray(frame.iloc[:, positions].to_numpy().T)
        arrays.update(zip(positions.tolist(), block, strict=True))
    for position in range(frame.shape[1]):
        yield arrays[position] if position in arrays else frame.iloc[:, position]


def _column_name(label: Hashable) -> str:
    """The levels of a MultiIndex are joined, as in Close/AAPL."""
    if isinstance(label, tuple):
        return tidy("/".join(map(str, label)))
    return tidy(str(label))


def _to_arrow(column: pd.Series | pd.Index | np.ndarray) -> pa.Array:
    if isinstance(column, np.ndarray):
        return pa.array(column, from_pandas=True)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if column.dtype == object and _holds_vectors(column):
        arrays = [cell.toArray() if hasattr(cell, "toArray") else None for cell in column]
        return pa.array(arrays, VECTOR)
    try:
        return plain(pa.array(column, from_pandas=True))
    except (pa.ArrowException, TypeError):  # There are words among the numbers.
        return pa.array(column.astype("string"), pa.string())


def _holds_vectors(column: pd.Series | pd.Index) -> bool:
    """Whether the cells are MLlib's Vectors, as `toPandas` leaves them."""
    first_cell = next((cell for cell in column if cell is not None), None)
    return hasattr(first_cell, "toArray")
