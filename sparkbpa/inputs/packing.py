"""Write long or wide data in the packed layout, and add new steps to what is already packed.

A packed folder has a Parquet file for each bucket of series, and an index that names the current
files. New files are written out of sight, and take effect when the index is replaced.
"""

from __future__ import annotations

import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from sparkbpa.core.panel import Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.files import Session, locate
from sparkbpa.inputs.grid import DAY, MAX_STEPS, Grid, Step
from sparkbpa.inputs.packed import Packed
from sparkbpa.inputs.reading import Notes, Reading, listing
from sparkbpa.inputs.records import without_excluded
from sparkbpa.inputs.reshape import BUCKET_CELLS, Long, bucket_of
from sparkbpa.inputs.review import Review
from sparkbpa.inputs.sources import open_sources, session_for
from sparkbpa.inputs.tables import FORMAT_VERSION, INDEX, STAMP, read_index
from sparkbpa.inputs.timeline import Source, find_step, gather, lay_grid, place, stated_step

_PART = re.compile(r"pack-[0-9a-f]{12}-\d+\.parquet")
_STAGING = re.compile(r"_pack-[0-9a-f]{12}")
_INHERITED = ("step", "absent", "aggregate")


def pack(
    reading: Reading,
    output: str | os.PathLike[str],
    spark: Session | None = None,
    append: bool = False,
    *,
    candidates: Any = None,
) -> dict[str, Any]:
    """Pack the candidates into the folder `output`. Returns its index, with any warnings.

    With `append`, the new values join those already there, and replace them where both exist.
    """
    notes = Notes(left_out=dict.fromkeys(reading.exclude, "excluded"))
    system, folder = _claim(os.fspath(output))
    old = read_index(system, folder) if append else None
    reading = _inherit(reading, old) if old else reading
    sources, aims, reading = open_sources(
        reading, session_for(spark, candidates), notes, candidates
    )
    if isinstance(sources[0], Packed):
        raise InputError(f"{sources[0].name} is packed already. Use it as it is.")
    step = stated_step(reading) or find_step(aims or sources)
    fresh = lay_grid(sources, aims, step, reading, notes, like=_grid(old) if old else None)
    kind = (
        "float32"
        if all(getattr(s, "narrow", False) for s in sources)
        and (old or {}).get("type") != "float64"
        else "float64"
    )
    writer = _Writer(system, folder, f"pack-{uuid.uuid4().hex[:12]}", fresh, old, reading, kind)
    if writer.grid.size > MAX_STEPS or writer.grid.size > 2 * (fresh.size + writer.before.size):
        raise InputError(
            f"The new data, {fresh.times().span()}, lie far from the packed "
            f"{writer.before.times().span()}. Check their times, or pack without --append."
        )
    try:
        system.create_dir(writer.staging)
        reviews = _write(writer, sources, notes)
        index = writer.publish(len(reviews), sum(review.count for review in reviews))
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error}. Check that every node can.") from None
    finally:
        _sweep(system, folder)
    Review.merge(reviews).report(notes, sources[0].layout == "long" and reading.absent is None)
    return index | {"left_out": notes.left_out, "warnings": notes.warnings}


def _claim(output: str) -> tuple[fs.FileSystem, str]:
    if (place := locate(output)) is None:
        raise InputError(f"pyarrow cannot reach {output}. Pack to a mounted, s3, gs or hdfs path.")
    system, folder = place
    if system.get_file_info(folder).is_file:
        raise InputError(f"{output} is a file. Give --output a new or empty folder.")
    names = _children(system, folder)
    if others := [name for name in names if not _PART.fullmatch(name) and name[0] not in "._"]:
        raise InputError(f"{output} holds {listing(others)}. Give --output a new or empty folder.")
    return system, folder.rstrip("/")


def _children(system: fs.FileSystem, folder: str) -> list[str]:
    entries = system.get_file_info(fs.FileSelector(folder, allow_not_found=True))
    return sorted(entry.base_name for entry in entries)


def _sweep(system: fs.FileSystem, folder: str) -> None:
    """Delete what this or an earlier pack wrote, and the index does not name."""
    with suppress(OSError):
        current = (read_index(system, folder) or {}).get("files", ())
        for name in _children(system, folder):
            if _STAGING.fullmatch(name):
                system.delete_dir(f"{folder}/{name}")
            elif _PART.fullmatch(name) and name not in current:
                system.delete_file(f"{folder}/{name}")


def _inherit(reading: Reading, old: dict[str, Any]) -> Reading:
    """New steps are read by the rules that the history was."""
    if old["format_version"] > FORMAT_VERSION:
        raise InputError("A newer sparkbpa packed this folder. Upgrade, or pack without --append.")
    reading = replace(reading, step=reading.step and str(stated_step(reading)))
    for name in _INHERITED:
        if old[name] and getattr(reading, name) not in (None, old[name]):
            raise InputError(f"The folder was packed with --{name} {old[name]}. Drop the option.")
    return replace(reading, **{name: old[name] for name in _INHERITED if old[name]})


def _grid(index: dict[str, Any]) -> Grid:
    return Grid(Step.parse(index["step"]), size=index["n_times"], **index["grid"])


def _write(writer: _Writer, sources: Sequence[Source], notes: Notes) -> list[Review]:
    """Write every bucket: on the executors for a large long table, else here."""
    count, done = len(writer.old["files"]) if writer.old else 0, {}
    if isinstance(source := sources[0], Long):
        placement = place(source, writer.fresh, writer.reading, notes)
        panel, count = source.buckets(placement, count)
        done = panel.reduce(
            lambda buckets: {k: writer.write(k, tiles) for k, tiles in buckets},
            lambda parts: {k: review for part in parts for k, review in part.items()},
        )
        return [done.get(k) or writer.write(k, []) for k in range(count)]
    ids, values = gather(sources, writer.fresh, writer.reading, notes)
    owners = bucket_of(ids, count := count or values.size // BUCKET_CELLS + 1)
    return [writer.write(k, [Tile(ids[owners == k], values[owners == k])]) for k in range(count)]


def _at_least_one(tiles: Iterable[Tile], grid: Grid, kind: str) -> Iterator[Tile]:
    tiles = iter(tiles)
    yield next(tiles, Tile(np.empty(0, object), np.empty((0, grid.size), kind)))
    yield from tiles


@dataclass(frozen=True)
class _Writer:
    system: fs.FileSystem
    folder: str
    run: str
    fresh: Grid  # the steps that are being added
    old: dict[str, Any] | None
    reading: Reading
    kind: str  # float32 or float64, the same in every file

    @property
    def staging(self) -> str:
        return f"{self.folder}/_{self.run}"

    @property
    def before(self) -> Grid:
        return _grid(self.old) if self.old else self.fresh

    @property
    def grid(self) -> Grid:
        """The old steps and the new."""
        first = int(self.before.locate(self.fresh.label))
        last = max(self.before.size, first + self.fresh.size) - 1
        return self.before.window(min(0, first), last)

    def write(self, bucket: int, tiles: Iterable[Tile]) -> Review:
        """One file, with a row group for each tile."""
        reviews = []
        with ExitStack() as stack:
            file: pq.ParquetWriter | None = None
            for tile in (
                self._extend(bucket, tiles)
                if self.old
                else _at_least_one(tiles, self.fresh, self.kind)
            ):
                tile = without_excluded(tile, self.reading)
                reviews.append(review := Review.of([tile]))
                table = self._table(tile)
                sparse = 2 * (review.zeros + review.missing) > review.cells
                file = file or stack.enter_context(self._open(bucket, table.schema, sparse))
                file.write_table(table)
        return Review.merge(reviews)

    def publish(self, buckets: int, series: int) -> dict[str, Any]:
        written = set(_children(self.system, self.staging))
        if missing := [self._name(k) for k in range(buckets) if self._name(k) not in written]:
            raise OSError(f"the driver cannot see {listing(missing)}")
        grid, times = self.grid, self.grid.times()
        index = {
            "format_version": FORMAT_VERSION,
            "n_series": series,
            "n_times": grid.size,
            "start": times.show(times.wall[0]),
            "end": times.show(times.wall[-1]),
            "step": str(grid.step),
            "type": self.kind,
            "absent": self.reading.absent,
            "aggregate": self.reading.aggregate,
            "grid": {
                "origin": grid.origin,
                "label": grid.label,
                "utc": grid.utc,
                "offset": grid.offset,
            },
            "files": sorted(written),
        }
        with self.system.open_output_stream(f"{self.staging}/{INDEX}") as stream:
            stream.write(json.dumps(index, indent=2).encode())
        for name in (*written, INDEX):
            self.system.move(f"{self.staging}/{name}", f"{self.folder}/{name}")
        return index

    def _name(self, bucket: int) -> str:
        return f"{self.run}-{bucket:05}.parquet"

    def _open(self, bucket: int, schema: pa.Schema, sparse: bool) -> pq.ParquetWriter:
        """Dense floats scan fastest as they are; mostly-zero ones shrink to almost nothing."""
        self.system.create_dir(self.staging)
        return pq.ParquetWriter(
            f"{self.staging}/{self._name(bucket)}",
            schema,
            self.system,
            compression="zstd" if sparse else "none",
            use_dictionary=["start"],
            write_statistics=["series_id", "start"],
        )

    def _table(self, tile: Tile) -> pa.Table:
        grid, count = self.grid, len(tile.ids)
        start = pa.scalar(grid.label)
        if grid.step.unit != "integer":
            zone = None if grid.offset is None else grid.times().show(grid.label)[-6:]
            start = pa.scalar(grid.label - (grid.offset or 0), pa.timestamp("us", zone))
            start = start if grid.step.length < DAY else start.cast(pa.date32())
        values = pa.array(tile.values.astype(self.kind, copy=False).ravel())
        kind = pa.list_(pa.field("element", values.type, nullable=False))
        offsets = np.arange(count + 1, dtype=np.int32) * grid.size
        columns = {
            "series_id": pa.array(tile.ids, pa.string()),
            "start": pa.repeat(start, count),
            "values": pa.ListArray.from_arrays(offsets, values, kind),
        }
        schema = pa.schema([pa.field(name, c.type, nullable=False) for name, c in columns.items()])
        stamp = {"format_version": FORMAT_VERSION, "step": str(grid.step)}
        return pa.table(columns, schema=schema.with_metadata({STAMP: json.dumps(stamp)}))

    def _extend(self, bucket: int, tiles: Iterable[Tile]) -> Iterator[Tile]:
        """The bucket's history with the new steps, then its new series."""
        assert self.old
        path = f"{self.folder}/{self.old['files'][bucket]}"
        history = pq.ParquetFile(self.system.open_input_file(path))
        parts = zip(*_at_least_one(tiles, self.fresh, self.kind), strict=True)
        ids, values = (np.concatenate(part) for part in parts)
        known, unseen = pd.Index(ids), np.ones(len(ids), bool)
        size = max(1, BUCKET_CELLS // self.grid.size)
        for batch in history.iter_batches(size):
            names = batch["series_id"].to_numpy(zero_copy_only=False)
            rows = known.get_indexer(names)
            unseen[rows[rows >= 0]] = False
            past = batch["values"].flatten().to_numpy().reshape(len(names), -1)
            yield self._joined(names, past, rows >= 0, values[rows[rows >= 0]])
        for rows in np.array_split(np.flatnonzero(unseen), len(ids) // size + 1):
            yield self._joined(ids[rows], None, slice(None), values[rows])

    def _joined(self, ids: np.ndarray, past: np.ndarray | None, rows: Any, new: np.ndarray) -> Tile:
        grid = self.grid
        values = np.full((len(ids), grid.size), np.nan, self.kind)
        old_steps, new_steps = (
            values[:, grid.locate(part.label) :][:, : part.size]
            for part in (self.before, self.fresh)
        )
        if self.reading.absent == "zero":
            zeroed = ~pd.Index(ids).isin(self.reading.target_col)
            old_steps[zeroed] = new_steps[zeroed] = 0
        if past is not None:
            old_steps[:] = past
        new_steps[rows] = np.where(np.isnan(new), new_steps[rows], new)
        return Tile(ids, values)
