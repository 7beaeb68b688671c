"""Candidates, targets and controls, joined by time into a Dataset."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.core.panel import LocalPanel, Panel, Tile
from sparkbpa.dataset import Dataset
from sparkbpa.errors import InputError
from sparkbpa.inputs.files import Session
from sparkbpa.inputs.grid import Grid
from sparkbpa.inputs.packed import Packed
from sparkbpa.inputs.reading import Notes, Reading, fold, match, named
from sparkbpa.inputs.records import Records, without
from sparkbpa.inputs.reshape import Long
from sparkbpa.inputs.review import Review
from sparkbpa.inputs.rows import StreamedPanel
from sparkbpa.inputs.sources import local_ids, open_sources, resolve, session_for
from sparkbpa.inputs.timeline import Source, absent_unsaid, gather, lay_grid, to_panel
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
    spark, notes = session_for(spark, candidates, target), Notes()
    sources, aims, reading = open_sources(reading, spark, notes, candidates, target)
    if not reading.target_col:
        raise InputError("Name the target with --target-col, or its file with --target.")
    if isinstance(sources[0], Packed):
        sources = [_reaching_target(sources[0], aims, reading)]
    elif isinstance(sources[0], Long) and not aims:
        sources[0].check_names(reading.target_col)
    grid = lay_grid(sources, aims or _holders(sources, reading.target_col), reading, notes)
    found = _aim(aims, sources, grid, reading, notes) if aims else {}
    panel = to_panel(sources, grid, reading, notes)
    fetched, unwanted = _fetch(panel, sources, grid, reading, found, notes)
    found |= fetched
    targets = _columns(found, reading.target_col, grid)
    controls = _columns(found, reading.controls, grid).drop(columns=[*targets], errors="ignore")
    first = max(0, _first_observed(targets, grid) - history)
    unwanted |= _review(panel, sources, targets, unwanted, reading, notes)
    panel = _reframe(panel, unwanted, first, ahead)
    if spark is not None and isinstance(panel, LocalPanel):
        panel = SparkPanel.from_tile(spark(), panel.tile)
    steps = range(first, grid.size + ahead)
    return Dataset(
        times=grid.window(steps[0], steps[-1]).index(),
        step=str(grid.step),
        steps_per_year=grid.step.per_year,
        targets=targets.reindex(steps).reset_index(drop=True),
        controls=controls.reindex(steps).reset_index(drop=True),
        panel=panel,
        left_out=notes.left_out,
        warnings=tuple(notes.warnings),
        sources=(*_summaries(sources, "candidates"), *_summaries(aims, "target")),
    )


def _reaching_target(source: Packed, aims: Sequence[Source], reading: Reading) -> Packed:
    """A presumed end is worth a pass only if a target goes on after it: no fit uses later steps."""
    if not source.presumed:
        return source
    holders = aims or [source.around(reading.target_col).measured()]
    return source.measured() if any(source.ends_before(aim.times) for aim in holders) else source


def _holders(sources: Sequence[Source], names: Sequence[str]) -> list[Source]:
    return [s for s in sources if not isinstance(s, Records) or {*names} & {*s.cells.ids}]


def _aim(
    aims: Sequence[Source], sources: Sequence[Source], grid: Grid, reading: Reading, notes: Notes
) -> Series:
    """The series of the target's own file, checked before any heavy work."""
    tile = gather(aims, grid, replace(reading, start=None), notes)
    found = dict(zip(*tile, strict=True))
    targets = _columns(found, reading.target_col, grid)
    if not targets.count().all():
        bounds = " within --start and --end" if reading.start or reading.end else ""
        raise InputError(
            f"The target has no value at any of the candidates' times{bounds}: its file runs from "
            f"{aims[0].times.span()}, and they from {sources[0].times.span()}. "
            "Use data that overlap in time."
        )
    _first_observed(targets, grid)
    if sources[0].layout == "packed" and 2 * targets.last_valid_index() < grid.size:
        notes.warn(
            f"At steps of {grid.step} the packed series run from {grid.times().span()}, far past "
            "the target's end. If their step is shorter, pack them with `sparkbpa pack --step`."
        )
    Review.of([tile]).report(notes)
    return found


def _fetch(
    panel: Panel,
    sources: Sequence[Source],
    grid: Grid,
    reading: Reading,
    have: Series,
    notes: Notes,
) -> tuple[Series, set[str]]:
    """The targets and controls found among the candidates, and the ids that are no candidates."""
    asked = dict.fromkeys(reading.controls, "--controls")
    asked |= dict.fromkeys(reading.target_col, "--target-col")
    asked = {name: flag for name, flag in asked.items() if not match(name, [*have])}
    excluded = [name for name in reading.exclude if not match(name, [*have, *notes.left_out])]
    found: Series = {}
    if sought := [*asked, *excluded]:
        if isinstance(source := sources[0], Packed):
            panel = to_panel([source.around(sought)], grid, reading, notes)
        found = _pick(panel, {fold(name) for name in sought})
    known = local_ids(sources) or list(found)
    wanted = [resolve(flag, name, known, notes) for name, flag in asked.items()]
    dropped = {resolve("--exclude", name, known, notes) for name in excluded} - {*wanted}
    notes.left_out |= dict.fromkeys(dropped, "excluded")
    notes.left_out |= dict.fromkeys(have.keys() & known, "taken from the target's file instead")
    return {name: found[name] for name in wanted}, {*have, *wanted, *dropped}


def _pick(panel: Panel, sought: Collection[str]) -> Series:
    """The series sought, and a few others to show in a message."""

    def kernel(tiles: Iterable[Tile]) -> Series:
        found: Series = {}
        for ids, values in tiles:
            hits = [k for k, name in enumerate(ids) if fold(name) in sought]
            examples = () if found else range(min(3, len(ids)))
            found |= {ids[k]: values[k].copy() for k in (*hits, *examples)}
        return found

    return panel.reduce(kernel, lambda parts: {k: v for part in parts for k, v in part.items()})


def _columns(found: Series, names: Sequence[str], grid: Grid) -> pd.DataFrame:
    columns = {name: found[name] for name in named(names, list(found))}
    return pd.DataFrame(columns, index=range(grid.size), dtype=float)


def _first_observed(targets: pd.DataFrame, grid: Grid) -> int:
    for name, values in targets.items():
        if values.nunique() < 2:
            state = f"is constant at {values.max():g}" if values.count() else "has no value"
            raise InputError(
                f"The target {name!r} {state} from {grid.times().span()}, so there is nothing to "
                "explain. Choose another --target-col, or a longer time."
            )
    return int(targets.notna().any(axis=1).argmax())


def _review(
    panel: Panel,
    sources: Sequence[Source],
    targets: pd.DataFrame,
    unwanted: Collection[str],
    reading: Reading,
    notes: Notes,
) -> set[str]:
    """The copies of a target. A large packed table is spared the pass that this would cost."""
    if isinstance(sources[0], Packed):
        return set()
    review = panel.reduce(
        lambda tiles: Review.of((without(tile, unwanted) for tile in tiles), targets), Review.merge
    )
    review.report(notes, absent_unsaid(sources, reading))
    if review.count == len(review.copies):
        raise InputError("No series is left to choose from. Give --candidates beside the target.")
    return set(review.copies)


def _reframe(panel: Any, unwanted: Collection[str], first: int, ahead: int) -> Panel:
    """Without some series, from step `first` on, and with empty steps at the end."""

    def change(tile: Tile) -> Tile:
        ids, values = without(Tile(tile.ids, tile.values[:, first:]), unwanted)
        if ahead:
            values = np.pad(values, ((0, 0), (0, ahead)), constant_values=np.nan)
        return Tile(ids, values)

    def changed(tiles: Iterable[Tile]) -> Iterable[Tile]:
        return (tile for tile in map(change, tiles) if len(tile.ids))

    if isinstance(panel, LocalPanel):
        return LocalPanel(change(panel.tile))
    if isinstance(panel, StreamedPanel):
        return StreamedPanel(lambda: changed(panel.tiles()))
    decode = panel.decode
    return replace(panel, decode=lambda batches: changed(decode(batches)))


def _summaries(sources: Sequence[Source], role: str) -> Iterable[dict[str, Any]]:
    for source in sources:
        yield {
            "role": role,
            "path": source.name,
            "layout": source.layout,
            "n_series": source.count,
            **source.times.ends(),
            "step": source.times.step and str(source.times.step),
        }
