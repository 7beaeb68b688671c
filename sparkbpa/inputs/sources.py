"""From the options to sources of series: the candidates', and those of the target's own file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.inputs.files import File, Session, blaming, find_files, is_local, is_table
from sparkbpa.inputs.grid import Step
from sparkbpa.inputs.layouts import find_layout
from sparkbpa.inputs.local import merge, to_records
from sparkbpa.inputs.packed import open_packed
from sparkbpa.inputs.parquet import open_parquet
from sparkbpa.inputs.reading import Notes, Reading, fold, listing, match, named, unknown
from sparkbpa.inputs.records import Records
from sparkbpa.inputs.reshape import Long
from sparkbpa.inputs.rows import HeldRows, text_bytes
from sparkbpa.inputs.tables import LOCAL_BYTES, Table, is_spark_frame, open_tables
from sparkbpa.inputs.timeline import Source, find_step, stated_step
from sparkbpa.options import flag


def needs_spark(reading: Reading, slack: int = 1) -> bool:
    """False when everything is a local file, and all of it is small enough for one process."""
    size = 0
    for name in (*reading.candidates, *filter(None, [reading.target])):
        files = find_files(name, Notes()) if is_local(name) and not is_table(name) else None
        if files is None:
            return True
        for file in files:
            if (size := size + _bytes_in_memory(file)) > slack * LOCAL_BYTES:
                return True
    return False


def _bytes_in_memory(file: File) -> int:
    with blaming(file.name):
        if file.format != "parquet":
            return text_bytes(file)
        footer = open_parquet(file).metadata
    groups = map(footer.row_group, range(footer.num_row_groups))
    return 8 * sum(group.column(k).num_values for group in groups for k in range(group.num_columns))


def session_for(spark: Session | None, *data: Any) -> Session | None:
    """A Spark DataFrame brings its own session."""
    frames = [frame for frame in data if is_spark_frame(frame)]
    return (lambda: frames[0].sparkSession) if frames else spark


def open_sources(
    reading: Reading,
    spark: Session | None,
    notes: Notes,
    candidates: Any = None,
    target: Any = None,
) -> tuple[list[Source], list[Source], Reading]:
    """The candidates' sources, those of the target's own file, and the targets' exact names."""
    candidates = _paths(reading.candidates if candidates is None else candidates)
    target = _paths(reading.target if target is None else target)
    if candidates is None:
        raise InputError("There is nothing to read. Give --candidates.")
    apart = target is not None and not _same(target, candidates)
    aimed = open_tables(target, reading, spark, notes) if apart else []
    tables = open_tables(candidates, reading, spark, notes)
    _check_columns([*tables, *aimed], reading)
    step, aims = stated_step(reading), list[Source]()
    if aimed:
        aims, reading = _load_target(aimed, reading, step or tables[0].step, notes)
    sources = _load(tables, reading, step or (find_step(aims) if aims else None), notes, spark)
    if not aims and (ids := local_ids(sources)):
        reading = _name_targets(reading, ids, notes)
        sources, aims = _part_target(sources, reading.target_col)
    return sources, aims, reading


def local_ids(sources: Sequence[Source]) -> list[str]:
    return [name for source in sources if isinstance(source, Records) for name in source.cells.ids]


def resolve(flag: str, name: str, ids: Sequence[str], notes: Notes) -> str:
    """The series that an option means."""
    if found := match(name, ids):
        return found
    if skipped := match(name, list(notes.left_out)):
        raise InputError(f"{flag} names {skipped!r}, which is {notes.left_out[skipped]}.")
    if several := [other for other in ids if fold(other).endswith("/" + fold(name))]:
        raise InputError(f"{flag} {name!r} fits {listing(several)}. Give one of these in full.")
    raise unknown(flag, name, ids)


def _paths(given: Any) -> Any:
    """Paths as a tuple, or None if there are none. A data frame stays as it is."""
    if isinstance(given, (str, os.PathLike)):
        return (os.fspath(given),)
    if isinstance(given, (list, tuple)):
        return tuple(map(os.fspath, given)) or None
    return given


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return [*map(os.path.abspath, one)] == [*map(os.path.abspath, other)]
    return one is other


def _check_columns(tables: Sequence[Table], reading: Reading) -> None:
    """An option that names a column applies to the tables that have it, so some table must."""
    headers = [table.data.column_names for table in tables]
    for option in ("time_col", "id_col", "value_col", "indicators"):
        for name in getattr(reading, option):
            if not any(match(name, header) for header in headers):
                known = dict.fromkeys(name for header in headers for name in header)
                raise unknown(flag(option), name, list(known))


def _load(
    tables: Sequence[Table],
    reading: Reading,
    step: Step | None,
    notes: Notes,
    spark: Session | None = None,
) -> list[Source]:
    """Records, or else one source that stays with the executors. `step` is for packed tables."""
    if len(tables) == 1 and (table := tables[0]).rows is not None:
        with blaming(table.name):
            layout = find_layout(table, reading, first_look := Notes())
            if layout.kind == "packed":
                return [open_packed(table, layout, step, reading, notes)]
            if layout.kind == "long" and spark:
                notes.left_out |= first_look.left_out
                return [Long.open(table, layout, reading, notes)]
    held = [_hold(table, reading, step, notes) for table in tables]
    if spark and len(held) == 1 and held[0].layout == "long" and tables[0].rows is None:
        dense = 8 * held[0].count * len(held[0].times.wall)
        if dense > 2 * LOCAL_BYTES:  # a sparse log is small only until it is on the grid
            sent = replace(tables[0], rows=HeldRows(tables[0].data, spark))
            return _load([sent], reading, step, notes, spark)
    return [*merge(held, notes)]


def _hold(table: Table, reading: Reading, step: Step | None, notes: Notes) -> Any:
    with blaming(table.name):
        table = table.whole()
        layout = find_layout(table, reading, notes)
        if layout.kind == "packed":
            return open_packed(table, layout, step, reading, notes)
        return to_records(table, layout, reading, notes)


def _load_target(
    tables: Sequence[Table], reading: Reading, step: Step | None, notes: Notes
) -> tuple[list[Source], Reading]:
    """Only the series that are asked for: a fault in another column is no concern of the run."""
    header = [name for table in tables for name in table.data.column_names]
    columns = named(reading.target_col, header)
    whole_columns = columns if len(columns) == len(reading.target_col) else ()
    narrowed = replace(reading, exclude=(), value_col=whole_columns or reading.value_col)
    aims = _load(tables, narrowed, step, own := Notes())
    if not (ids := local_ids(aims)):
        aims = [_hold(tables[0], narrowed, step, own)]
        ids = local_ids(aims)
    if not reading.target_col and len(ids) > 1:
        raise InputError(f"Name the target with --target-col: one of {listing(ids, 12)}.")
    if whole_columns and aims[0].layout == "long" and not named(whole_columns, ids):
        raise InputError(
            f"{aims[0].name} has {whole_columns[0]!r} for each of {listing(ids)}. "
            f"Name one, as in --target-col '{ids[0]}/{whole_columns[0]}'."
        )
    reading = _name_targets(replace(reading, target_col=reading.target_col or (ids[0],)), ids, own)
    notes.warnings += own.warnings
    wanted = named(reading.target_col + reading.controls, ids)
    held = [source for source in aims if isinstance(source, Records)]
    masks = [pd.Index(source.cells.ids).isin(wanted) for source in held]
    return [s.only(mask) for s, mask in zip(held, masks, strict=True) if mask.any()], reading


def _part_target(sources: list[Source], names: Sequence[str]) -> tuple[list[Source], list[Source]]:
    """A long table may hold a target with a longer step than its other series have."""
    for source in sources:
        if isinstance(source, Records) and source.layout == "long" and source.times.step:
            held = pd.Index(source.cells.ids).isin(names)
            if 0 < held.sum() == len(names) < len(held):
                aim = source.only(held)
                if aim.times.step and aim.times.step.length > source.times.step.length:
                    return [source.only(~held) if s is source else s for s in sources], [aim]
    return sources, []


def _name_targets(reading: Reading, ids: Sequence[str], notes: Notes) -> Reading:
    exact = (resolve("--target-col", name, ids, notes) for name in reading.target_col)
    return replace(reading, target_col=tuple(dict.fromkeys(exact)))
