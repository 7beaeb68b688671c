"""From tables to sources of series: one large one, or any number in memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from sparkbpa.errors import Notes, errors_in
from sparkbpa.io.formats import open as formats
from sparkbpa.io.formats.table import MemoryTable, Table
from sparkbpa.io.schema.layout import find_layout
from sparkbpa.io.schema.reshape import unstacked
from sparkbpa.io.sources.base import Source
from sparkbpa.io.sources.join import merge
from sparkbpa.io.sources.long import LongSource
from sparkbpa.io.sources.memory import MemorySource, read_table
from sparkbpa.io.sources.packed import open_packed
from sparkbpa.model.read_options import ColumnOptions, ReadOptions
from sparkbpa.model.steps import Step
from sparkbpa.spark.session import SessionFactory


def open_candidates(
    tables: Sequence[Table],
    options: ReadOptions,
    step: Step | None,
    spark: SessionFactory | None,
    notes: Notes,
) -> list[Source]:
    """One large source, or any number in memory. `step` is the run's, if it is known yet."""
    options = for_role("candidates", options)
    large = _open_large(tables, options, step, spark, notes)
    if large:
        return [large]
    held = [open_in_memory(table, options, step, notes).on_own_step(step) for table in tables]
    if spark and len(held) == 1 and tables[0].lazy is None and _is_large_on_grid(held[0]):
        for_spark = replace(tables[0], lazy=MemoryTable(tables[0].data, spark))
        large = _open_large([for_spark], options, step, spark, notes)
        if large:
            return [large]
    return [*merge(held, bool(options.aggregate), notes)]


def _is_large_on_grid(source: MemorySource) -> bool:
    """A long table with many absent rows may be small only until it is on the grid."""
    n_cells = len(source.ids) * len(source.times.wall)
    return source.layout == "long" and 4 * n_cells > formats.LOCAL_BYTES


def for_role(role: str, options: ReadOptions) -> ReadOptions:
    """The options as they apply to the tables of the target, or of the candidates."""
    if options.week_ending not in ("target", "candidates"):
        return options
    return replace(options, week_ending="all" if options.week_ending == role else None)


def _open_large(
    tables: Sequence[Table],
    options: ColumnOptions,
    step: Step | None,
    spark: SessionFactory | None,
    notes: Notes,
) -> Source | None:
    """The source for one large table, if it is packed, or long and there is Spark to reshape it."""
    table = tables[0]
    if len(tables) > 1 or table.lazy is None:
        return None
    with errors_in(table.name):
        first_look = Notes()
        layout = find_layout(table, options, first_look)
        if layout.kind == "packed":
            return open_packed(table, layout, step, notes)
        if layout.kind == "long" and spark:
            notes.left_out |= first_look.left_out
            return LongSource.open(table, layout, notes)
    return None


def open_in_memory(
    table: Table, options: ColumnOptions, step: Step | None, notes: Notes
) -> MemorySource:
    with errors_in(table.name):
        table = unstacked(table.in_memory(notes), options, notes)
        layout = find_layout(table, options, notes)
        if layout.kind == "packed":
            return cast(MemorySource, open_packed(table, layout, step, notes))
        return read_table(table, layout, options, notes)
