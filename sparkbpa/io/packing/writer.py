"""The files of a packed folder, and the index that makes them current."""

import json
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from sparkbpa.io.filesystems import in_threads, replace_file
from sparkbpa.io.formats.pack_index import INDEX, PACK_VERSION, STAMP, label_position, stored_grid
from sparkbpa.io.sources.base import BUCKET_CELLS
from sparkbpa.io.sources.checks import SeriesChecks
from sparkbpa.model.grid import Grid
from sparkbpa.model.names import among
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.read_options import GridOptions
from sparkbpa.model.steps import DAY


class Written(NamedTuple):
    """The file that one attempt at a bucket finished."""

    path: str
    size: int
    checks: SeriesChecks


def _at_least_one(batches: Iterable[SeriesBatch], grid: Grid, dtype: str) -> Iterator[SeriesBatch]:
    batches = iter(batches)
    yield next(batches, SeriesBatch(np.empty(0, object), np.empty((0, grid.size), dtype)))
    yield from batches


def _parquet_writer(sink: pa.NativeFile, schema: pa.Schema, sparse: bool) -> pq.ParquetWriter:
    """Dense floats scan fastest as they are; mostly-zero ones shrink to almost nothing."""
    return pq.ParquetWriter(
        sink,
        schema,
        compression="zstd" if sparse else "none",
        use_dictionary=["start"],
        write_statistics=["series_id", "start"],
    )


def _start_of(grid: Grid) -> pa.Scalar:
    """The grid's first time as it is stored: an integer, a date, or a timestamp with any zone."""
    if grid.step.unit == "integer":
        return pa.scalar(grid.label)
    zone = grid.zone
    if grid.offset is not None and not zone:
        zone = grid.times().show(grid.label)[-len("+00:00") :]
    start = pa.scalar(grid.label - (grid.offset or 0), pa.timestamp("us", zone))
    return start if grid.step.length < DAY else start.cast(pa.date32())


@dataclass(frozen=True)
class Writer:
    """One pack or append. It writes a file for each bucket out of sight, then publishes them."""

    system: fs.FileSystem
    folder: str
    fresh: Grid  # the steps that are being added
    old: dict[str, Any] | None  # the index of the pack that is being extended
    options: GridOptions
    storage: dict[str, Any]
    prefix: str = field(default_factory=lambda: f"pack-{uuid.uuid4().hex[:12]}")  # of its files

    @property
    def dtype(self) -> str:
        return self.storage["type"]

    @property
    def staging(self) -> str:
        return f"{self.folder}/_{self.prefix}"

    @property
    def before(self) -> Grid:
        return stored_grid(self.old).labelled_as(self.fresh.step) if self.old else self.fresh

    @property
    def grid(self) -> Grid:
        """The old steps and the new."""
        first = int(self.before.locate(self.fresh.label))
        last = max(self.before.size, first + self.fresh.size) - 1
        return self.before.window(min(0, first), last)

    def write(self, bucket: int, batches: Iterable[SeriesBatch]) -> Written:
        """One file, with a row group for each batch. Each attempt writes under its own name."""
        path = f"{self.staging}/{bucket:05}-{uuid.uuid4().hex}"
        batches = _at_least_one(batches, self.fresh, self.dtype)
        if self.old:
            batches = self._extend(bucket, batches)
        checks = []
        self.system.create_dir(self.staging)
        with self.system.open_output_stream(path) as sink:
            with ExitStack() as stack:
                file: pq.ParquetWriter | None = None
                for batch in batches:
                    batch = batch.only(~among(batch.ids, self.options.exclude))
                    counts = SeriesChecks.of(batch, {})
                    checks.append(counts)
                    table = self._table(batch)
                    if file is None:  # The first batch decides how the file is compressed.
                        sparse = 2 * (counts.zeros + counts.missing) > counts.cells
                        file = stack.enter_context(_parquet_writer(sink, table.schema, sparse))
                    file.write_table(table)
            return Written(path, sink.tell(), SeriesChecks.merge(checks))

    def publish(self, files: Sequence[Written]) -> dict[str, Any]:
        """Put each bucket's file in place and verify it there, then replace the index."""
        names = in_threads(lambda pair: self._install(*pair), enumerate(files))
        grid = self.grid
        index = {
            "format_version": PACK_VERSION,
            "n_series": sum(file.checks.count for file in files),
            "n_times": grid.size,
            **grid.times().ends(),
            "step": str(grid.step),
            **label_position(grid),
            **self.storage,
            "absent": self.options.absent,
            "aggregate": self.options.aggregate,
            "grid": grid.placement(),
            "zone": grid.zone,
            "files": names,
        }
        with self.system.open_output_stream(f"{self.staging}/{INDEX}") as stream:
            stream.write(json.dumps(index, indent=2).encode())
        replace_file(self.system, f"{self.staging}/{INDEX}", f"{self.folder}/{INDEX}")
        return index

    def _install(self, bucket: int, file: Written) -> str:
        name = f"{self.prefix}-{bucket:05}.parquet"
        if not self.system.get_file_info(file.path).is_file:
            raise OSError(f"the driver cannot see {file.path}")
        self.system.move(file.path, f"{self.folder}/{name}")
        with self.system.open_input_file(f"{self.folder}/{name}") as stored:
            if stored.size() != file.size or pq.read_metadata(stored).num_rows != file.checks.count:
                raise OSError(f"{name} is not as it was written")
        return name

    def _table(self, batch: SeriesBatch) -> pa.Table:
        grid = self.grid
        count = len(batch.ids)
        values = pa.array(batch.values.astype(self.dtype, copy=False).ravel())
        list_type = pa.list_(pa.field("element", values.type, nullable=False))
        offsets = np.arange(count + 1, dtype=np.int32) * grid.size
        columns = {
            "series_id": pa.array(batch.ids, pa.string()),
            "start": pa.repeat(_start_of(grid), count),
            "values": pa.ListArray.from_arrays(offsets, values, list_type),
        }
        schema = pa.schema(
            [pa.field(name, column.type, nullable=False) for name, column in columns.items()]
        )
        stamp = {"format_version": PACK_VERSION, "step": str(grid.step), **label_position(grid)}
        return pa.table(columns, schema=schema.with_metadata({STAMP: json.dumps(stamp)}))

    def _extend(self, bucket: int, batches: Iterable[SeriesBatch]) -> Iterator[SeriesBatch]:
        """The bucket's history with the new steps, then its new series."""
        assert self.old
        path = f"{self.folder}/{self.old['files'][bucket]}"
        history = pq.ParquetFile(self.system.open_input_file(path), pre_buffer=False)
        ids, values = (np.concatenate(part) for part in zip(*batches, strict=True))
        new_ids = pd.Index(ids)
        unseen = np.ones(len(ids), bool)
        size = max(1, BUCKET_CELLS // self.grid.size)
        for batch in history.iter_batches(size):
            names = batch["series_id"].to_numpy(zero_copy_only=False)
            rows = new_ids.get_indexer(names)
            is_continued = rows >= 0
            unseen[rows[is_continued]] = False
            past = batch["values"].flatten().to_numpy().reshape(len(names), -1)
            yield self._joined(names, past, is_continued, values[rows[is_continued]])
        for rows in np.array_split(np.flatnonzero(unseen), len(ids) // size + 1):
            yield self._joined(ids[rows], None, slice(None), values[rows])

    def _joined(
        self, ids: np.ndarray, past: np.ndarray | None, rows: Any, new: np.ndarray
    ) -> SeriesBatch:
        """Old and new values side by side, as (series, all steps).

        `past` is (series, old steps), or None for series that the pack did not have. `rows` indexes
        the series that have new values, and `new` is (those series, new steps).
        """
        grid = self.grid
        values = np.full((len(ids), grid.size), np.nan, self.dtype)
        # These are views, so writing to them fills `values`. They may overlap.
        old_steps = values[:, grid.locate(self.before.label) :][:, : self.before.size]
        new_steps = values[:, grid.locate(self.fresh.label) :][:, : self.fresh.size]
        if self.options.absent == "zero":
            zeroed = ~among(ids, self.options.target_col)
            old_steps[zeroed] = new_steps[zeroed] = 0
            new_steps[rows] = np.nan  # `new` has its own zeros, and may state a missing value
        if past is not None:
            old_steps[:] = past
        new_steps[rows] = np.where(np.isnan(new), new_steps[rows], new)
        return SeriesBatch(ids, values)
