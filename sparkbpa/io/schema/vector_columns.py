"""Refuse MLlib's Vectors anywhere but in the values of a packed table."""

from collections.abc import Sequence

import pyarrow as pa

from sparkbpa.errors import InputError
from sparkbpa.io.cells import distinct
from sparkbpa.io.formats.vectors import is_vector
from sparkbpa.io.vocabulary import VALUE_NAMES
from sparkbpa.model.names import fold, matching
from sparkbpa.model.read_options import ColumnOptions


def check_vector_columns(
    data: pa.Table, ids: Sequence[str], free: Sequence[str], options: ColumnOptions
) -> None:
    """Refuse a `free` column of Vectors, unless it may be packed or another holds the values."""
    types = dict(zip(data.column_names, data.schema.types, strict=True))
    vectors = [name for name in free if is_vector(types[name])]
    if not vectors:
        return
    usual = matching(VALUE_NAMES, free) if ids else ()
    values = matching(options.value_col, free) or usual[:1]
    if not values:
        raise _misplaced(vectors[0])
    may_be_packed = bool(ids) and len(values) == 1
    for name in values:
        if name in vectors and not may_be_packed:
            raise _misplaced(name)


def check_packed_vectors(
    data: pa.Table, ids: Sequence[str], time: Sequence[str], values: str
) -> None:
    """Refuse Vectors in a table that looks packed, if its rows are times and not whole series."""
    if not is_vector(data[values].type):
        return
    if fold(time[0]) == "start" or len(data) == 1:
        return
    ids_repeat = distinct(data, ids) < len(data)
    if ids_repeat or distinct(data, time) == len(data):
        raise _misplaced(values)


def _misplaced(name: str) -> InputError:
    return InputError(
        f"Column {name!r} holds MLlib Vectors, which are read only as the values of a packed "
        "table: series_id, start, values. In a table with a row for each time, replace it by a "
        f"column for each element, such as pyspark.ml.functions.vector_to_array({name!r})[0], "
        "or leave it out with --exclude."
    )
