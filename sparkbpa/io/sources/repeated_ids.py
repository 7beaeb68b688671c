"""Refuse a packed table in which two rows have one id, without holding all the ids anywhere.

The ids' hashes are spread over buckets, and each bucket is sorted on its own.
"""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from sparkbpa.errors import InputError
from sparkbpa.io.formats.table import LazyTable
from sparkbpa.io.schema.layout import Layout
from sparkbpa.io.sources.base import hash_names
from sparkbpa.model.names import listing
from sparkbpa.model.panel import collect
from sparkbpa.spark.panel import SparkPanel

HASHES_AT_ONCE = 1 << 22  # in one bucket. The driver checks so many sooner than a job could.
HASHES_COMPARED = 1000  # of a bucket's repeated ones


def refuse_repeated_ids(table: LazyTable, layout: Layout, n_rows: int) -> None:
    """Raise an InputError that names some of the ids that repeat, if any do."""
    n_buckets = n_rows // HASHES_AT_ONCE + 1
    in_buckets = partial(_in_buckets, layout, n_buckets)
    rows = table.panel(layout.ids) if n_buckets > 1 else None
    if isinstance(rows, SparkPanel):
        repeated = collect(rows.pipe(in_buckets).shuffled(n_buckets).pipe(_repeated))
    else:
        repeated = list(_repeated(_through_files(in_buckets(table.batches(layout.ids)))))
    hashes = np.concatenate(repeated)
    if len(hashes):
        _refuse_equal_ids(map(layout.names, table.batches(layout.ids)), hashes)


def _in_buckets(
    layout: Layout, n_buckets: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, np.ndarray]]:
    """For each batch and each bucket, the bucket's number and its share of the hashes."""
    limits = np.array([2**64 * number // n_buckets for number in range(1, n_buckets)], np.uint64)
    for batch in batches:
        hashes = np.sort(hash_names(layout.names(batch)))
        yield from enumerate(np.split(hashes, np.searchsorted(hashes, limits)))


def _through_files(shares: Iterable[tuple[int, np.ndarray]]) -> Iterator[tuple[int, np.ndarray]]:
    """A shuffle for one process: each bucket's shares as one."""
    with tempfile.TemporaryDirectory() as folder:
        for bucket, hashes in shares:
            with Path(folder, str(bucket)).open("ab") as file:
                hashes.tofile(file)
        for path in Path(folder).iterdir():
            yield int(path.name), np.fromfile(path, np.uint64)


def _repeated(shares: Iterable[tuple[int, np.ndarray]]) -> Iterator[np.ndarray]:
    """Some hashes that repeat in each bucket. A bucket's shares must come side by side."""
    for _, of_bucket in groupby(shares, key=lambda share: share[0]):
        hashes = np.sort(np.concatenate([hashes for _, hashes in of_bucket]))
        yield hashes[1:][hashes[1:] == hashes[:-1]][:HASHES_COMPARED]


def _refuse_equal_ids(id_batches: Iterable[pa.Array], hashes: np.ndarray) -> None:
    """Different ids may share a hash, so compare the ids that have these hashes."""
    counts: Counter[str] = Counter()
    for names in id_batches:
        counts.update(names.filter(np.isin(hash_names(names), hashes)).to_pylist())
    repeats = [name for name, count in counts.items() if count > 1]
    if repeats:
        raise InputError(f"Several rows hold the series {listing(repeats)}. Keep one row for each.")
