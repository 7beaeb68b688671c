"""Small helpers for Arrow's types and columns, which every stage of reading uses."""

import pyarrow as pa


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, (pa.ListType, pa.LargeListType, pa.FixedSizeListType))


def is_numeric(kind: pa.DataType) -> bool:
    """Whether a type holds numbers. True and false count as 1 and 0."""
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def contiguous(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column in one piece. One that has a single chunk is not copied."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
