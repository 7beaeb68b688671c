"""Candidates, targets and controls, joined by time into a Dataset."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.core.panel import LocalPanel, Panel, Tile
from sparkbpa.dataset import Dataset
from sparkbpa.errors import InputError
from sparkbpa.inputs.files import Session, blaming
from sparkbpa.inputs.grid import Grid
from sparkbpa.inputs.reading import Notes, Reading, fold, listing, match, unknown
from sparkbpa.inputs.records import Records
from sparkbpa.inputs.review import Review
from sparkbpa.inputs.rows import StreamedPanel
from sparkbpa.inputs.sources import (
    Source,
    check_columns,
    find_step,
    gather,
    lay_grid,
    load,
    place,
    stated_step,
)
from sparkbpa.inputs.tables import Table, is_spark_frame, open_tables
from sparkbpa.spark.panel import SparkPanel

Series = dict[str, np.ndarray]


def read(
    reading: Reading,
    spark: Session | None = None,
    *,
    candidates: Any = None,
    target: Any = None,
    history: int = 0,
    ahead: int = 0,
) -> Dataset:
    """Put the data on the target's time grid, untransformed and unfilled.

    `spark` is called only once Spark is needed. `candidates` and `target` take the place of the
    paths in `reading`. The grid keeps `history` steps before the first observed target, and ends
    `ahead` steps after the last candidate.
    """
    if frame := next((data for data in (candidates, target) if is_spark_frame(data)), None):
        spark = spark or (lambda: frame.sparkSession)
    notes = Notes()
    sources, aims, reading = open_sources(reading, spark, notes, candidates, target)
    step = stated_step(reading) or find_step(aims or _holders(sources, reading.target_col))
    grid = lay_grid(sources, aims or _holders(sources, reading.target_col), step, reading, notes)
    found = _aim(aims, sources, grid, reading, notes)
    panel = to_panel(sources, grid, reading, notes)
    found |= _fetch(panel, sources, reading, found, notes)
    targets = _frame(found, reading.target_col, grid.size)
    first = max(0, _first_observed(targets, grid) - history)
    panel = _finish(panel, sources, targets, found, reading, notes)
    panel = _reframe(panel, {*found, *notes.left_out}, first, ahead)
    if spark is not None and isinstance(panel, LocalPanel):
        panel = SparkPanel.from_tile(spark(), panel.tile)
    steps = range(first, grid.size + ahead)
    controls = _frame(found, reading.controls, grid.size).drop(columns=targets, errors="ignore")
    return Dataset(
        times=_index(grid.window(first, grid.size - 1 + ahead)),
        step=str(step),
        steps_per_year=step.per_year,
        targets=targets.reindex(steps).reset_index(drop=True),
        controls=controls.reindex(steps).reset_index(drop=True),
        panel=panel,
        left_out=notes.left_out,
        warnings=tuple(notes.warnings),
        sources=(
            *(_describe(s, "candidates") for s in sources),
            *(_describe(s, "target") for s in aims),
        ),
    )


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
    if isinstance(candidates, tuple) and not candidates:
        raise InputError("There is nothing to read. Give --candidates.")
    same = target is candidates or (
        isinstance(target, tuple) and isinstance(candidates, tuple) and target == candidates
    )
    aimed = [] if target is None or same else open_tables(target, reading, spark, notes)
    tables = open_tables(candidates, reading, spark, notes)
    check_columns([*tables, *aimed], reading)
    step = stated_step(reading)
    aims, reading = _load_target(aimed, reading, tables, notes) if aimed else ([], reading)
    sources = load(tables, reading, step or (find_step(aims) if aims else None), notes, spark)
    if not aims and (ids := _local_ids(sources)):
        reading = _name_targets(reading, ids, notes)
    return sources, aims, reading


def _paths(given: Any) -> Any:
    if isinstance(given, (str, os.PathLike)):
        return (os.fspath(given),)
    return tuple(map(os.fspath, given)) if isinstance(given, (list, tuple)) else given


def _local_ids(sources: Sequence[Source]) -> list[str]:
    return [name for s in sources if isinstance(s, Records) for name in s.cells.ids]


def _load_target(
    tables: Sequence[Table], reading: Reading, others: Sequence[Table], notes: Notes
) -> tuple[list[Source], Reading]:
    """Only the series that are asked for: a fault in another column is no concern of the run."""
    own, whole = Notes(), []
    for table in tables:
        with blaming(table.name):
            whole.append(table.whole())
    names = [name for table in whole for name in table.data.column_names]
    columns = reading.target_col if all(match(name, names) for name in reading.target_col) else ()
    narrowed = replace(reading, exclude=(), value_col=columns or reading.value_col, indicators=())
    aims = load(whole, narrowed, stated_step(reading) or others[0].step, own, None)
    ids = _local_ids(aims)
    if not reading.target_col and len(ids) == 1:
        reading = replace(reading, target_col=(ids[0],))
    reading = _name_targets(reading, ids, own, required=True)
    notes.warnings += own.warnings
    wanted = [match(name, ids) for name in reading.target_col + reading.controls]
    narrow = [
        replace(s, cells=s.cells.only(pd.Index(s.cells.ids).isin(wanted)))
        for s in aims
        if isinstance(s, Records)
    ]
    return [*narrow], reading


def _name_targets(
    reading: Reading, ids: Sequence[str], notes: Notes, required: bool = False
) -> Reading:
    if required and not reading.target_col:
        raise InputError(f"Name the target with --target-col: one of {listing(ids, 12)}.")
    exact = (_resolve("--target-col", name, ids, notes) for name in reading.target_col)
    return replace(reading, target_col=tuple(dict.fromkeys(exact)))


def _resolve(flag: str, name: str, ids: Sequence[str], notes: Notes) -> str:
    if found := match(name, ids):
        return found
    if skipped := match(name, list(notes.left_out)):
        raise InputError(f"{flag} names {skipped!r}, which is {notes.left_out[skipped]}.")
    if several := [other for other in ids if fold(other).endswith("/" + fold(name))]:
        raise InputError(f"{flag} {name!r} fits {listing(several)}. Give one of these in full.")
    raise unknown(flag, name, ids)


def _holders(sources: Sequence[Source], names: Sequence[str]) -> list[Source]:
    if not names:
        raise InputError("Name the target with --target-col, or its file with --target.")
    return [s for s in sources if not isinstance(s, Records) or {*names} & {*s.cells.ids}]


def _aim(
    aims: Sequence[Any], sources: Sequence[Source], grid: Grid, reading: Reading, notes: Notes
) -> Series:
    """The series of the target's own file, checked before any heavy work."""
    if not aims:
        return {}
    tile = gather(aims, grid, replace(reading, start=None), notes)
    found = dict(zip(*tile, strict=True))
    if any(np.isnan(found[name]).all() for name in reading.target_col):
        bounds = " within --start and --end" if reading.start or reading.end else ""
        raise InputError(
            f"The target has no value at any of the candidates' times{bounds}: its file runs from "
            f"{aims[0].times.span()}, and they from {sources[0].times.span()}. Use data that overlap."
        )
    _first_observed(_frame(found, reading.target_col, grid.size), grid)
    Review.of([tile]).report(notes)
    return found


def to_panel(sources: Sequence[Source], grid: Grid, reading: Reading, notes: Notes) -> Panel:
    if not isinstance(sources[0], Records):
        return sources[0].panel(place(sources[0], grid, reading, notes))
    return LocalPanel(gather([s for s in sources if isinstance(s, Records)], grid, reading, notes))


def _fetch(
    panel: Panel, sources: Sequence[Source], reading: Reading, have: Series, notes: Notes
) -> Series:
    """The targets and controls that lie among the candidates. Also resolves --exclude."""
    asked = [
        (flag, name)
        for flag, names in [("--target-col", reading.target_col), ("--controls", reading.controls)]
        for name in names
        if not match(name, list(have))
    ]
    sought = {fold(name) for name in (*(name for _, name in asked), *reading.exclude)}
    if not sought:
        return {}

    def pick(tiles: Iterable[Tile]) -> Series:
        rows = (row for tile in tiles for row in zip(*tile, strict=True))
        return {name: values.copy() for name, values in rows if fold(name) in sought}

    found = panel.reduce(pick, lambda parts: {k: v for part in parts for k, v in part.items()})
    known = _local_ids(sources) or list(found) or ["the series' ids"]
    wanted = [_resolve(flag, name, known, notes) for flag, name in asked]
    exclude(reading, known, [*wanted, *have], notes)
    return {name: found[name] for name in wanted}


def exclude(reading: Reading, known: Sequence[str], wanted: Sequence[str], notes: Notes) -> None:
    for name in reading.exclude:
        if not match(name, [*wanted, *notes.left_out]):
            notes.left_out[_resolve("--exclude", name, known, notes)] = "excluded"


def _frame(found: Series, names: Sequence[str], size: int) -> pd.DataFrame:
    exact = [match(name, list(found)) or name for name in names]
    return pd.DataFrame({name: found[name] for name in exact}, index=range(size), dtype=float)


def _first_observed(targets: pd.DataFrame, grid: Grid) -> int:
    for name, values in targets.items():
        if values.nunique() < 2:
            state = f"is {values.max():g} throughout" if values.count() else "has no value in"
            raise InputError(
                f"The target {name!r} {state} {grid.times().span()}, so there is nothing to explain. "
                "Choose another --target-col, or a longer time."
            )
    return int(targets.notna().any(axis=1).argmax())


def _finish(
    panel: Panel,
    sources: Sequence[Source],
    targets: pd.DataFrame,
    found: Series,
    reading: Reading,
    notes: Notes,
) -> Panel:
    """Review the series, unless that would cost a pass that nothing else needs."""
    if sources[0].layout == "packed" and not isinstance(panel, LocalPanel):
        return panel
    review = panel.reduce(lambda tiles: Review.of(tiles, targets), Review.merge)
    for name in (*found, *notes.left_out):
        review.copies.pop(name, None), review.twins.pop(name, None)
    review.report(notes, sources[0].layout == "long" and reading.absent is None)
    return panel


def _reframe(panel: Any, unwanted: Collection[str], first: int, ahead: int) -> Panel:
    """Without some series, from step `first` on, and with empty steps at the end."""

    def change(tile: Tile) -> Tile:
        ids, values = tile.ids, tile.values[:, first:]
        if not set(unwanted).isdisjoint(ids):
            kept = ~pd.Index(ids).isin(unwanted)
            ids, values = ids[kept], values[kept]
        if ahead:
            values = np.pad(values, ((0, 0), (0, ahead)), constant_values=np.nan)
        return Tile(ids, values)

    def changed(tiles: Iterable[Tile]) -> Iterable[Tile]:
        return (tile for tile in map(change, tiles) if len(tile.ids))

    if isinstance(panel, LocalPanel):
        if not len((tile := change(panel.tile)).ids):
            raise InputError(
                "No series is left to choose from. Give --candidates beside the target."
            )
        return LocalPanel(tile)
    if isinstance(panel, StreamedPanel):
        return StreamedPanel(lambda: changed(panel.tiles()))
    decode: Callable[..., Iterable[Tile]] = panel.decode
    return replace(panel, decode=lambda batches: changed(decode(batches)))


def _index(grid: Grid) -> pd.Index:
    times = grid.times()
    return (
        pd.DatetimeIndex(times.wall.astype("M8[us]")).as_unit("ns")
        if times.dated
        else pd.Index(times.wall)
    )


def _describe(source: Source, role: str) -> dict[str, Any]:
    count = len(source.cells.ids) if isinstance(source, Records) else getattr(source, "count", None)
    clock = source.times.wall[source.times.known]
    return {
        "role": role,
        "path": source.name,
        "layout": source.layout,
        "n_series": count,
        "start": source.times.show(clock.min()),
        "end": source.times.show(clock.max()),
        "step": source.times.step and str(source.times.step),
    }
