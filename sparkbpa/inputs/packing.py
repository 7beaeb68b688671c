"""Write long or wide data in the packed layout, and add new steps to what is already packed.

A packed folder has a Parquet file for each bucket of series, and an index that names the current
files. New files are written out of sight, and take effect when the index is replaced.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyarrow import fs

from sparkbpa.core.panel import Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.files import Session, locate
from sparkbpa.inputs.grid import MAX_STEPS, Grid
from sparkbpa.inputs.index import FORMAT_VERSION, read_index, stored_grid
from sparkbpa.inputs.packed import Packed
from sparkbpa.inputs.reading import Notes, Reading, listing
from sparkbpa.inputs.reshape import BUCKET_CELLS, Long, bucket_of
from sparkbpa.inputs.review import Review
from sparkbpa.inputs.sources import open_sources, session_for
from sparkbpa.inputs.timeline import Source, absent_unsaid, gather, lay_grid, place, stated_step
from sparkbpa.inputs.writer import Writer, children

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
    if append and not old and any(map(_PART.fullmatch, children(system, folder))):
        raise InputError(f"{output} has lost its index. Pack all the data again, without --append.")
    reading = _inherit(reading, old) if old else reading
    spark = session_for(spark, candidates)
    sources, aims, reading = open_sources(reading, spark, notes, candidates)
    if isinstance(sources[0], Packed):
        raise InputError(f"{sources[0].name} is packed already. Use it as it is.")
    fresh = lay_grid(sources, aims, reading, notes, like=stored_grid(old) if old else None)
    writer = Writer(system, folder, fresh, old, reading, _traits(sources, fresh, old))
    _check_fit(writer, sources)
    try:
        system.create_dir(writer.staging)
        reviews = _write(writer, sources, notes)
        index = writer.publish(len(reviews), sum(review.count for review in reviews))
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error}. Check that every node can.") from None
    finally:
        _sweep(system, folder)
    Review.merge(reviews).report(notes, absent_unsaid(sources, reading))
    return index | {"left_out": notes.left_out, "warnings": notes.warnings}


def _claim(output: str) -> tuple[fs.FileSystem, str]:
    if (place := locate(output)) is None:
        raise InputError(f"pyarrow cannot reach {output}. Pack to a mounted, s3, gs or hdfs path.")
    system, folder = place
    if system.get_file_info(folder).is_file:
        raise InputError(f"{output} is a file. Give --output a new or empty folder.")
    names = children(system, folder)
    if others := [name for name in names if not _PART.fullmatch(name) and name[0] not in "._"]:
        raise InputError(f"{output} holds {listing(others)}. Give --output a new or empty folder.")
    return system, folder.rstrip("/")


def _sweep(system: fs.FileSystem, folder: str) -> None:
    """Delete what this or an earlier pack wrote, and the index does not name."""
    with suppress(OSError):
        current = (read_index(system, folder) or {}).get("files", ())
        for name in children(system, folder):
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


def _traits(sources: Sequence[Source], grid: Grid, old: dict[str, Any] | None) -> dict[str, Any]:
    """What every file, and every later append, must keep to."""
    narrow = all(not isinstance(source, Packed) and source.narrow for source in sources)
    steps = [source.times.step for source in sources if source.times.known.sum() > 1]
    finer = any(step is None or step.length < grid.step.length for step in steps)
    if old:
        narrow, finer = narrow and old["type"] == "float32", finer or old["from_finer_data"]
    return {"type": "float32" if narrow else "float64", "from_finer_data": finer}


def _check_fit(writer: Writer, sources: Sequence[Source]) -> None:
    fresh, before = writer.fresh, writer.before
    if writer.grid.size > min(MAX_STEPS, 2 * (fresh.size + before.size)):
        raise InputError(
            f"The new data, {fresh.times().span()}, lie far from the packed "
            f"{before.times().span()}. Check their times, or pack without --append."
        )
    if writer.traits["from_finer_data"] and all(s.times.known.sum() == 1 for s in sources):
        raise InputError(
            f"The folder aggregates finer data to {fresh.step}, and the new data have one time. "
            "Append all the rows of a step at once."
        )


def _write(writer: Writer, sources: Sequence[Source], notes: Notes) -> list[Review]:
    """Write every bucket: on the executors for a large long table, else here."""
    count = len(writer.old["files"]) if writer.old else 0
    if isinstance(source := sources[0], Long):
        placement = place(source, writer.fresh, writer.reading, notes)
        panel, count = source.buckets(placement, count)
        done = panel.reduce(
            lambda buckets: {k: writer.write(k, tiles) for k, tiles in buckets},
            lambda parts: {k: review for part in parts for k, review in part.items()},
        )
        return [done.get(k) or writer.write(k, []) for k in range(count)]
    ids, values = gather(sources, writer.fresh, writer.reading, notes)
    count = count or values.size // BUCKET_CELLS + 1
    owners = bucket_of(ids, count)
    return [writer.write(k, [Tile(ids[owners == k], values[owners == k])]) for k in range(count)]
