"""From the options to sources of series, and from the sources to the grid that they share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.core.panel import Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.files import Session, blaming, find_files, is_local, is_table
from sparkbpa.inputs.grid import DAY, MAX_STEPS, Grid, Step, Times
from sparkbpa.inputs.layouts import find_layout, named
from sparkbpa.inputs.local import to_records
from sparkbpa.inputs.packed import Packed, open_packed
from sparkbpa.inputs.reading import Notes, Reading, match, unknown
from sparkbpa.inputs.records import Placement, Records, merge
from sparkbpa.inputs.reshape import Long
from sparkbpa.inputs.rows import open_parquet, text_bytes
from sparkbpa.inputs.tables import LOCAL_BYTES, Table
from sparkbpa.options import flag

Source = Records | Packed | Long


def needs_spark(reading: Reading) -> bool:
    """False when everything is a local file, and all of it is small enough for one process."""
    size = 0
    for name in (*reading.candidates, *filter(None, [reading.target])):
        files = find_files(name, Notes()) if is_local(name) and not is_table(name) else None
        if files is None:
            return True
        for file in files:
            with blaming(file.name):
                size += _bytes_in_memory(file)
            if size > LOCAL_BYTES:
                return True
    return False


def _bytes_in_memory(file: Any) -> int:
    if file.format != "parquet":
        return text_bytes(file)
    footer = open_parquet(file).metadata
    groups = map(footer.row_group, range(footer.num_row_groups))
    return 8 * sum(group.column(k).num_values for group in groups for k in range(group.num_columns))


def check_columns(tables: Sequence[Table], reading: Reading) -> None:
    """An option that names a column applies to the tables that have it, so some table must."""
    names = [name for table in tables for name in table.data.column_names]
    for option in ("time_col", "id_col", "value_col", "indicators"):
        for name in getattr(reading, option):
            if not any(match(name, table.data.column_names) for table in tables):
                raise unknown(flag(option), name, list(dict.fromkeys(names)))


def stated_step(reading: Reading) -> Step | None:
    return Step.parse(reading.step) if reading.step else None


def load(
    tables: Sequence[Table],
    reading: Reading,
    step: Step | None,
    notes: Notes,
    spark: Session | None,
) -> list[Source]:
    """Records, or else one source that stays with the executors. `step` is for packed tables."""
    sources = [_load(table, reading, step, notes, spark, len(tables) == 1) for table in tables]
    records = [source for source in sources if isinstance(source, Records)]
    return [*merge(records, notes)] if records else sources


def _load(
    table: Table,
    reading: Reading,
    step: Step | None,
    notes: Notes,
    spark: Session | None,
    alone: bool,
) -> Source:
    with blaming(table.name):
        if table.rows is not None:
            layout = find_layout(table, reading, first_look := Notes())
            if alone and (layout.kind == "packed" or (layout.kind == "long" and spark)):
                notes.left_out |= first_look.left_out
                if layout.kind == "long":
                    return Long.open(table, layout, reading, notes)
                return open_packed(table, layout, step, reading, notes)
            table = table.whole()
        layout = find_layout(table, reading, notes)
        if layout.kind != "wide" and named(reading.indicators, table.data.column_names):
            raise InputError("--indicators takes columns of a wide table. Drop the option.")
        if layout.kind == "packed":
            return open_packed(table, layout, step, reading, notes)
        return to_records(table, layout, reading, notes)


def find_step(sources: Sequence[Source]) -> Step:
    """The longest of the sources' steps, to which the others can be aggregated."""
    steps = [source.times.step for source in sources if source.times.step]
    if not steps:
        source = sources[0]
        raise InputError(f"{source.name}: {_unevenness(source.times)}")
    return max(steps, key=lambda step: (step.length, step.unit == "weekday"))


def _unevenness(times: Times) -> str:
    clock = np.unique(times.wall[times.known])
    if len(clock) < 2:
        return f"there is only one time, {times.show(clock[0])}. Add data, or give --step."
    gaps = np.diff(clock)
    at = int(np.argmax(gaps != np.sort(gaps)[len(gaps) // 2]))
    return (
        f"the times keep no one step: {times.show(clock[at])} is followed by "
        f"{times.show(clock[at + 1])}. Correct them, or give the step to aggregate to with --step."
    )


def lay_grid(
    sources: Sequence[Source], aims: Sequence[Source], step: Step, reading: Reading, notes: Notes
) -> Grid:
    """The periods from the candidates' first to their last, which open and close as `aims`' do."""
    everyone = [*aims, *sources]
    for source in everyone:
        _check_step(source, step)
    zoned = [source.times.offset is not None for source in everyone]
    if step.length < DAY and any(zoned) and not all(zoned):
        notes.warn(
            "Only some inputs have a time zone, so all were joined on their own clock times."
        )
    utc = step.length < DAY and all(zoned)
    leader = next((source for source in everyone if source.times.step == step), None)
    grid = Grid.around(
        _label(leader, utc) if leader else _round_label(everyone[0], step), step, utc
    )
    spans = [_span(source, grid, reading) for source in sources]
    if not any(spans):
        raise InputError(
            f"The candidates run from {sources[0].times.span()}, which leaves no whole step of "
            f"{step} to use. Check --start, --end and --step."
        )
    first, last = min(span[0] for span in spans if span), max(span[1] for span in spans if span)
    if last - first >= MAX_STEPS:
        raise InputError(
            f"{sources[0].times.span()} makes {last - first + 1:,} steps of {step}, and the limit is "
            f"{MAX_STEPS:,}. Correct a mistyped time, or set --start, --end or a longer --step."
        )
    if peer := next((source for source in sources if source.times.step == step), None):
        label = _label(peer, utc)
        grid = replace(grid, label=int(step.shift(label, -grid.locate(label, step))))
    return grid.window(first, last)


def _label(source: Source, utc: bool) -> int:
    """A time that falls where most of a source's do within their steps."""
    clock = np.sort(source.times.on(utc)[source.times.known])
    step = source.times.step
    phases = clock % step.size if step and step.unit == "clock" else np.zeros_like(clock)
    return int(clock[np.argmax(phases == pd.Series(phases).mode()[0])])


def _round_label(source: Source, step: Step) -> int:
    """Where no source has the step, weeks open on Sunday and other periods on round times."""
    first = int(source.times.wall[source.times.known].min())
    if step.unit == "month":
        return int(step.shift(0, step.ticks(first) // step.size)[()])
    if step.unit == "weekday":
        return int(step.shift(first, 0)[()])
    return first - (first - 3 * DAY * (step.size % (7 * DAY) == 0)) % step.size


def _check_step(source: Source, step: Step) -> None:
    own = source.times.step
    if source.times.dated == (step.unit == "integer"):
        raise InputError(
            f"The times of {source.name}, {source.times.span()}, do not go with the step {step}. "
            "Use dates in both the candidates and the target, or integers in both."
        )
    if own and own.length > step.length and not _may_be_sparse(source, step):
        raise InputError(
            f"{source.name} has a step of {own}, longer than the run's {step}. "
            f"Leave it out, or aggregate everything to its step with --step {own}."
        )


def _may_be_sparse(source: Source, step: Step) -> bool:
    """A time or two show no step."""
    return source.layout != "packed" and source.times.known.sum() <= 2


def _span(source: Source, grid: Grid, reading: Reading) -> tuple[int, int] | None:
    placement = Placement.of(source.times, grid, reading)
    periods = np.unique(placement.positions[placement.used])
    if len(periods) == 0:
        return None
    if len(periods) >= 10:
        gaps = np.diff(periods)
        at = int(gaps.argmax())
        few = min(at + 1, len(gaps) - at) <= max(1, len(periods) // 100)
        if few and 2 * gaps[at] > gaps.sum():
            stray = periods[0] if 2 * at < len(gaps) else periods[-1]
            time = source.times.show(source.times.wall[placement.positions == stray][0])
            raise InputError(
                f"{source.name}: the time {time} lies {gaps[at]:,} steps from the others. "
                "Correct it, or leave it out with --start or --end."
            )
    return int(periods[0]), int(periods[-1])


def place(source: Source, grid: Grid, reading: Reading, notes: Notes) -> Placement:
    placement = Placement.of(source.times, grid, reading)
    if placement.finer:
        notes.warn(
            f"{source.name} is finer than the step {grid.step}, so each step takes the "
            f"{reading.aggregate or 'mean'} of its values. --aggregate chooses the rule."
        )
    zero = source.layout == "long" and reading.absent == "zero"
    return replace(placement, zero=zero, spared=reading.target_col)


def gather(sources: Sequence[Records], grid: Grid, reading: Reading, notes: Notes) -> Tile:
    """All the series of local sources, on the grid."""
    tiles = []
    for source in sources:
        with blaming(source.name):
            placement = place(source, grid, reading, notes)
            tiles.append(placement.scatter(source.cells))
    if len(tiles) == 1:
        return tiles[0]
    ids, values = (np.concatenate(parts) for parts in zip(*tiles, strict=True))
    if not pd.Index(ids).is_unique:  # files of different kinds that continue one another
        joined = pd.DataFrame(values).groupby(ids, sort=False).first()
        ids, values = joined.index.to_numpy(), joined.to_numpy()
    return Tile(ids, values)
