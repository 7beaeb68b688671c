"""Tables as bytes: Parquet that Spark and pandas both read, and CSV for a spreadsheet."""

import csv
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

SUPPORT = pa.struct([("series_id", pa.string()), ("lag", pa.int64()), ("coef", pa.float64())])
RANKS = pa.struct([("series_id", pa.string()), ("lag", pa.int64()), ("rank", pa.int64())])
TYPES = {  # of the columns whose type an empty table, or an empty list, would hide
    "target": pa.string(),
    "series_id": pa.string(),
    "reason": pa.string(),
    "part": pa.string(),
    "lag": pa.int64(),
    "bpa": pa.float64(),
    "sbs": pa.float64(),
    "selected": pa.bool_(),
    "aliases": pa.list_(pa.string()),
    "rows": pa.list_(pa.int32()),
    "support": pa.list_(SUPPORT),
    "ranks": pa.list_(RANKS),
}
FORMULA = re.compile(r"\s*[=+\-@'\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
NUMBER_OR_DATE = re.compile(r"(?![1-9]\d{0,10}$|0$)[\s$(.]*\d[\d\s.,:/%)eE+-]*$")


def to_parquet(frame: pd.DataFrame) -> bytes:
    return _encode(pa.table({name: _column(name, frame[name]) for name in frame.columns}))


def from_parquet(parts: list[bytes]) -> pd.DataFrame:
    table = pa.concat_tables(pq.ParquetFile(pa.BufferReader(part)).read() for part in parts)
    frame = table.to_pandas()
    for name in {"aliases", "support", "ranks"} & {*table.column_names}:
        frame[name] = pd.Series(table[name].to_pylist(), dtype=object)
    if "active" in frame:  # Its nulls would make it a column of objects, on which ~ goes wrong.
        frame["active"] = frame["active"].astype("boolean")
    return frame


def to_csv(frame: pd.DataFrame) -> bytes:
    """Names that a spreadsheet would run or rewrite, such as =A1 or 007, get an apostrophe."""
    cells = frame.astype(object).apply(lambda column: column.map(_as_text))
    text = cells.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark


def _as_text(cell: Any) -> Any:
    if isinstance(cell, (list, tuple, np.ndarray)):
        cell = "; ".join(map(str, cell))
    risky = isinstance(cell, str) and (FORMULA.match(cell) or NUMBER_OR_DATE.match(cell))
    return "'" + cell if risky else cell


def _column(name: str, values: pd.Series) -> pa.Array:
    known = TYPES.get(name)
    if known is not None:
        return pa.array(values.tolist(), known, from_pandas=True)
    column = pa.array(values)
    return column.cast(pa.string()) if pa.types.is_null(column.type) else column


def _encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    # Spark refuses the nanoseconds that pandas uses.
    pq.write_table(table, sink, coerce_timestamps="us", allow_truncated_timestamps=True)
    return sink.getvalue().to_pybytes()
