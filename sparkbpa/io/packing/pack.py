"""Write long or wide data in the packed layout, and add new steps to what is already packed.

A packed folder has a Parquet file for each bucket of series, and an index that names the current
files. New files are written out of sight, and take effect when the index is replaced.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

import pyarrow as pa
from pyarrow import fs

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.filesystems import Place, children, resolve
from sparkbpa.io.formats.pack_index import PACK_VERSION, PART, read_index, stored_grid
from sparkbpa.io.packing.writer import Writer, Written
from sparkbpa.io.sources.base import Source, in_buckets
from sparkbpa.io.sources.checks import SeriesChecks
from sparkbpa.io.sources.open import open_sources
from sparkbpa.io.sources.shared_grid import align, shared_grid, to_panel
from sparkbpa.model.grid import Grid
from sparkbpa.model.names import listing
from sparkbpa.model.panel import Panel, SeriesBatch, collect
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.steps import MAX_STEPS, Step
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.session import SessionFactory, session_for

Bucket = tuple[int, Iterable[SeriesBatch]]  # its number, and its series

_STAGING = re.compile(r"_pack-[0-9a-f]{12}")
_INHERITED = ("step", "absent", "aggregate")


def pack(
    options: ReadOptions,
    output: str | os.PathLike[str],
    spark: SessionFactory | None = None,
    append: bool = False,
    *,
    candidates: Any = None,
) -> dict[str, Any]:
    """Pack the candidates into a folder. Returns its index, with any warnings.

    Parameters
    ----------
    options
        What to read, and how.
    output
        The folder, which must be new, empty or an earlier pack.
    spark
        Gives the session that is to do the work. It is called only once Spark is needed.
    append
        Whether the new values join those already there. They replace them where both exist.
    candidates
        Paths or a data frame that take the place of the paths in `options`.
    """
    notes = Notes(left_out=dict.fromkeys(options.exclude, "excluded"))
    spark = session_for(spark, candidates)
    system, folder = _output_folder(os.fspath(output), spark)
    old_index = read_index(system, folder) if append else None
    if append and not old_index and any(map(PART.fullmatch, _names(system, folder))):
        raise InputError(f"{output} has lost its index. Pack all the data again, without --append.")
    if old_index:
        options = _inherit(options, old_index)
    sources, targets, options = open_sources(options, spark, notes, candidates)
    new_grid = shared_grid(
        sources, targets, options, notes, like=stored_grid(old_index) if old_index else None
    )
    if not old_index and new_grid.step.is_within_days:  # Only an old pack leaves this open.
        new_grid = replace(new_grid, step=new_grid.step.labelled(new_grid.step.names_end_instants))
    writer = Writer(
        system, folder, new_grid, old_index, options, _storage(sources, new_grid, old_index)
    )
    _check_fit(writer, sources)
    try:
        system.create_dir(writer.staging)
        files = _write(writer, sources, notes)
        index = writer.publish(files)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot write {output}: {error}. Check that every node can.") from None
    finally:
        _remove_unlisted(writer)
    SeriesChecks.merge(file.checks for file in files).report(notes, sources, options)
    return index | {"left_out": notes.left_out, "warnings": notes.warnings}


def _names(system: fs.FileSystem, folder: str) -> list[str]:
    return [entry.base_name for entry in children(system, folder)]


def _output_folder(output: str, spark: SessionFactory | None) -> Place:
    try:
        system, folder = resolve(output, spark, to_write=True)
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error}.") from None
    if system.get_file_info(folder).is_file:
        raise InputError(f"{output} is a file. Give --output a new or empty folder.")
    names = _names(system, folder)
    others = [name for name in names if not PART.fullmatch(name) and name[0] not in "._"]
    if others:
        raise InputError(f"{output} holds {listing(others)}. Give --output a new or empty folder.")
    return system, folder.rstrip("/")


def _remove_unlisted(writer: Writer) -> None:
    """Delete what packs wrote and the index does not name. With no index, only this pack's own."""
    system = writer.system
    folder = writer.folder

    def is_stale(name: str) -> bool:
        return name not in index["files"] if index else name.startswith(writer.prefix)

    with suppress(OSError):
        index = read_index(system, folder)
        for name in _names(system, folder):
            if _STAGING.fullmatch(name):
                system.delete_dir(f"{folder}/{name}")
            elif PART.fullmatch(name) and is_stale(name):
                system.delete_file(f"{folder}/{name}")


def _inherit(options: ReadOptions, old: dict[str, Any]) -> ReadOptions:
    """New steps are read by the same rules as the history."""
    if old["format_version"] > PACK_VERSION:
        raise InputError("A newer sparkbpa packed this folder. Upgrade, or pack without --append.")
    if options.increments not in (None, "none"):
        raise InputError(
            "--append replaces values, so it would lose the earlier reports that --increments adds "
            "up. Pack all the reports again, without --append."
        )
    if options.step:
        options = replace(options, step=str(Step.parse(options.step)))
    for name in _INHERITED:
        if old[name] and getattr(options, name) not in (None, old[name]):
            raise InputError(f"The folder was packed with --{name} {old[name]}. Drop the option.")
    return replace(options, **{name: old[name] for name in _INHERITED if old[name]})


def _storage(sources: Sequence[Source], grid: Grid, old: dict[str, Any] | None) -> dict[str, Any]:
    """What every file, and every later append, must keep to."""
    is_float32 = all(source.is_float32 for source in sources)
    steps = [source.times.step for source in sources if source.times.known.sum() > 1]
    finer = any(step is None or step.length < grid.step.length for step in steps)
    if old:
        is_float32 = is_float32 and old["type"] == "float32"
        finer = finer or old["from_finer_data"]
    return {"type": "float32" if is_float32 else "float64", "from_finer_data": finer}


def _check_fit(writer: Writer, sources: Sequence[Source]) -> None:
    fresh = writer.fresh
    before = writer.before
    if writer.grid.size > min(MAX_STEPS, 2 * (fresh.size + before.size)):
        raise InputError(
            f"The new data, {fresh.times().span()}, lie far from the packed "
            f"{before.times().span()}. Check their times, or pack without --append."
        )
    has_one_time = all(source.times.known.sum() == 1 for source in sources)
    if writer.storage["from_finer_data"] and has_one_time:
        raise InputError(
            f"The folder aggregates finer data to {fresh.step}, and the new data have one time. "
            "Append all the rows of a step at once."
        )


def _write(writer: Writer, sources: Sequence[Source], notes: Notes) -> list[Written]:
    """Write every bucket: on the executors if they hold it and can reach the folder, else here."""
    count = len(writer.old["files"]) if writer.old else 0
    if len(sources) == 1:
        alignment = align(sources[0], writer.fresh, writer.options, notes)
        buckets, count = sources[0].buckets(alignment, count)
    else:
        (batch,) = collect(to_panel(sources, writer.fresh, writer.options, notes))
        buckets, count = in_buckets(batch, count)
    if isinstance(buckets, SparkPanel) and isinstance(writer.system, fs.PyFileSystem):
        written = _write_on_driver(writer, buckets, count)
    else:
        written = _write_in_tasks(writer, buckets)
    for bucket in range(count):
        if bucket not in written:  # A bucket with no new series still needs its file.
            written[bucket] = writer.write(bucket, [])
    return [written[bucket] for bucket in range(count)]


def _write_in_tasks(writer: Writer, buckets: Panel) -> dict[int, Written]:
    def write_each(pairs: Iterable[Bucket]) -> Iterator[tuple[int, Written]]:
        for bucket, batches in pairs:
            yield bucket, writer.write(bucket, batches)

    return dict(collect(buckets.pipe(write_each)))


def _write_on_driver(writer: Writer, buckets: SparkPanel, count: int) -> dict[int, Written]:
    """Stream the buckets to the driver, for a file system that only it can reach."""

    def keyed_batches(pairs: Iterable[Bucket]) -> Iterator[tuple[int, SeriesBatch]]:
        for bucket, batches in pairs:
            for batch in batches:
                yield bucket, batch

    arriving = buckets.pipe(keyed_batches).stream_by_key(count)
    written = {}
    for bucket, pairs in groupby(arriving, key=lambda pair: pair[0]):
        written[bucket] = writer.write(bucket, (batch for _, batch in pairs))
    return written
