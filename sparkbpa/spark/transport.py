"""How Python objects travel between tasks, and between tasks and the driver.

Each object is pickled and cut into rows of SCHEMA. Its `key` says where it belongs in a shuffle,
`number` tells it from the others, and `remaining` counts its rows that follow.
"""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparkbpa.errors import InputError

SCHEMA = pa.schema(
    {"key": pa.int64(), "number": pa.int64(), "remaining": pa.int32(), "data": pa.binary()}
)
# Spark 3.5 puts 10,000 rows in an Arrow batch whatever their size, so rows for tasks are small.
TASK_ROW_BYTES = 4 << 10
DRIVER_ROW_BYTES = 1 << 20
BATCH_BYTES = 8 << 20  # of an Arrow batch that is handed to Spark


def encode(
    pairs: Iterable[tuple[int, Any]], row_bytes: int, origin: int = 0
) -> Iterator[pa.RecordBatch]:
    """Rows for (key, object) pairs. They are numbered in order, after those of a lower `origin`."""
    for number, (key, item) in enumerate(pairs, origin << 32):
        data = _packed(item)
        remaining = np.arange(math.ceil(len(data) / row_bytes), dtype=np.int32)[::-1]
        for first in range(0, len(data), BATCH_BYTES):
            cells = _cut(data[first : first + BATCH_BYTES], row_bytes)
            columns = [
                np.full(len(cells), key),
                np.full(len(cells), number),
                remaining[first // row_bytes :][: len(cells)].copy(),
                cells,
            ]
            yield pa.record_batch(columns, schema=SCHEMA)


def or_refusal(compute: Callable[[], Iterable[tuple[int, Any]]]) -> Iterator[tuple[int, Any]]:
    """The computed pairs. An InputError travels like any object, since no retry would mend it."""
    try:
        yield from compute()
    except InputError as error:
        yield 0, error


def decode_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
    """The (key, object) pairs of rows in their order."""

    def runs() -> Iterator[tuple[int, int, Any]]:
        for batch in filter(len, batches):
            remaining = batch["remaining"].to_numpy()
            first = 0
            for last in np.union1d(np.flatnonzero(remaining == 0), [len(batch) - 1]):
                yield batch["key"][last].as_py(), remaining[last], _bytes(batch[first : last + 1])
                first = last + 1

    return _decoded(runs())


def decode_rows(rows: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    """The same for Spark's `Row` objects."""
    return _decoded((row["key"], row["remaining"], row["data"]) for row in rows)


def _decoded(parts: Iterable[tuple[int, int, Any]]) -> Iterator[tuple[int, Any]]:
    """From each part's key, rows remaining and bytes. An InputError among the objects is raised."""
    so_far = []
    for key, remaining, data in parts:
        so_far.append(data)
        if not remaining:
            item = _unpacked(b"".join(so_far))
            so_far = []
            if isinstance(item, InputError):
                raise item
            yield key, item


def _packed(item: Any) -> pa.Buffer:
    """The length of an object's pickle, which spares the reader from guessing, and then that."""
    pickled = pickle.dumps(item, protocol=5)
    return pa.py_buffer(len(pickled).to_bytes(8, "big") + pa.compress(pickled, "lz4"))


def _unpacked(data: bytes) -> Any:
    length = int.from_bytes(data[:8], "big")
    return pickle.loads(pa.decompress(memoryview(data)[8:], length, "lz4"))


def _cut(data: pa.Buffer, size: int) -> pa.Array:
    """Bytes as cells of a given size, without a copy."""
    offsets = np.append(np.arange(0, len(data), size), len(data)).astype(np.int32)
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), data])


def _bytes(rows: pa.RecordBatch) -> pa.Buffer:
    """The data of neighbouring rows as one buffer, without a copy."""
    cells = rows["data"].cast(pa.large_binary())
    _, offsets, data = cells.buffers()
    edges = np.frombuffer(offsets, np.int64)[cells.offset :][: len(cells) + 1]
    return data[edges[0] : edges[-1]]
