"""From the options to sources of series: the candidates', and those of the target's own file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, cast

from sparkbpa.errors import InputError, Notes, errors_in
from sparkbpa.io.formats import open as formats
from sparkbpa.io.formats.table import MemoryTable, Table
from sparkbpa.io.schema.layout import find_layout
from sparkbpa.io.schema.reshape import unstacked
from sparkbpa.io.sources.base import Source
from sparkbpa.io.sources.join import merge
from sparkbpa.io.sources.long import LongSource
from sparkbpa.io.sources.memory import MemorySource, read_table
from sparkbpa.io.sources.packed import open_packed
from sparkbpa.io.sources.shared_grid import longest_step
from sparkbpa.io.time.dates import INTEGER
from sparkbpa.model.declaration import flag
from sparkbpa.model.grid import Step
from sparkbpa.model.names import fold, listing, match, matching, unknown
from sparkbpa.model.read_options import ColumnOptions, ReadOptions
from sparkbpa.spark.session import SessionFactory


class Sources(NamedTuple):
    """Everything that a run reads."""

    candidates: list[Source]  # several only if all of them are in memory
    targets: Sequence[Source]  # empty if the targets share the candidates' table and step
    options: ReadOptions  # with the targets' names as the data spell them, where that is known


def open_sources(
    options: ReadOptions,
    spark: SessionFactory | None,
    notes: Notes,
    candidates: Any = None,
    target: Any = None,
    all_targets: bool = False,
) -> Sources:
    """Stages 1 to 3. `candidates` and `target`, paths or frames, replace those in the options."""
    candidates = as_paths(options.candidates if candidates is None else candidates)
    target = as_paths(options.target if target is None else target)
    if candidates is None:
        raise InputError("There is nothing to read. Give --candidates.")
    apart = target is not None and not _same(target, candidates)
    target_tables = formats.open_tables(target, options, spark, notes) if apart else []
    tables = formats.open_tables(candidates, options, spark, notes)
    _check_columns([*tables, *target_tables], options)
    if all_targets and target_tables and not options.target_col:
        own = [_open_in_memory(t, _for("target", options), None, Notes()) for t in target_tables]
        others = matching([*options.controls, *options.exclude], ids := known_ids(own))
        options = replace(
            options, target_col=tuple(n for n in dict.fromkeys(ids) if n not in others)
        )
    found = _open_both(tables, target_tables, options, spark, notes)
    sources = [*found.candidates, *found.targets]
    steps = {source.times.step for source in sources if source.times.dated}
    counts = any(not source.times.dated for source in sources) or (options.step or "").isdigit()
    if counts and steps == {Step("month", 12)}:  # beside other integers, years are integers too
        as_integers = replace(options, time_format=(*options.time_format, INTEGER))
        found = _open_both(tables, target_tables, as_integers, spark, notes)
    _forget_columns_in_use(found.candidates, notes)
    return found


def _open_both(
    tables: Sequence[Table],
    target_tables: Sequence[Table],
    options: ReadOptions,
    spark: SessionFactory | None,
    notes: Notes,
) -> Sources:
    step = stated = Step.parse(options.step) if options.step else None
    targets = list[MemorySource]()
    if target_tables:
        targets, options = open_target(target_tables, options, step or tables[0].step, notes)
        targets = [_on_own_step(target, stated, notes) for target in targets]
        step = step or longest_step(targets)
    candidates = open_candidates(tables, options, step, spark, notes)
    held = [source for source in candidates if isinstance(source, MemorySource)]
    if targets or not held:
        return Sources(candidates, targets, options)
    options = _with_exact_targets(options, held, notes)
    held, targets = _split_off_target(held, options.target_col, stated, notes)
    return Sources([*held], targets, options)


def open_candidates(
    tables: Sequence[Table],
    options: ReadOptions,
    step: Step | None,
    spark: SessionFactory | None,
    notes: Notes,
) -> list[Source]:
    """One large source, or any number in memory. `step` is the run's, if it is known yet."""
    own = _for("candidates", options)
    if large := _open_large(tables, own, step, spark, notes):
        return [large]
    held = [_open_in_memory(table, own, step, notes).on_own_step(step) for table in tables]
    is_long = len(held) == 1 and held[0].layout == "long" and tables[0].lazy is None
    if spark and is_long and 4 * len(held[0].ids) * len(held[0].times.wall) > formats.LOCAL_BYTES:
        # Such a table is small only until it is on the grid.
        sent = replace(tables[0], lazy=MemoryTable(tables[0].data, spark))
        if large := _open_large([sent], own, step, spark, notes):
            return [large]
    return [*merge(held, bool(options.aggregate), notes)]


def _for(role: str, options: ReadOptions) -> ReadOptions:
    """The options as they apply to the tables of the target, or of the candidates."""
    if options.week_ending not in ("target", "candidates"):
        return options
    return replace(options, week_ending="all" if options.week_ending == role else None)


def _on_own_step(target: MemorySource, stated: Step | None, notes: Notes) -> MemorySource:
    own = target.on_own_step(stated)
    if own is not target and not stated:
        notes.warn(
            f"{listing(target.ids)} has values only at steps of {own.times.step}, in rows of "
            f"{target.times.step}. So the run takes --step {own.times.step}."
        )
    return own


def _forget_columns_in_use(sources: Sequence[Source], notes: Notes) -> None:
    """A column that one file leaves out may be a series all the same, from another file."""
    if unused := {name for name, why in notes.left_out.items() if why != "excluded"}:
        used = {part for name in known_ids(sources) for part in (name, name.rpartition("/")[2])}
        for name in unused & used:
            del notes.left_out[name]


def resolve_name(flag: str, name: str, ids: Sequence[str], notes: Notes) -> str:
    """The series that an option means, or an error that says why there is none."""
    if found := match(name, ids):
        return found
    if skipped := match(name, notes.left_out):
        raise InputError(f"{flag} names {skipped!r}, which is {notes.left_out[skipped]}.")
    if several := [other for other in ids if fold(other).endswith("/" + fold(name))]:
        raise InputError(f"{flag} {name!r} fits {listing(several)}. Give one of these in full.")
    raise unknown(flag, name, ids)


def known_ids(sources: Sequence[Source]) -> list[str]:
    return [name for source in sources for name in source.ids]


def as_paths(given: Any) -> Any:
    """Paths as a tuple, or None if there are none. A data frame stays as it is."""
    if isinstance(given, (str, os.PathLike)):
        return (os.fspath(given),)
    return (tuple(map(os.fspath, given)) or None) if isinstance(given, (list, tuple)) else given


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return [*map(os.path.abspath, one)] == [*map(os.path.abspath, other)]
    return one is other


def _check_columns(tables: Sequence[Table], options: ColumnOptions) -> None:
    """An option that names a column applies to the tables that have it, so some table must."""
    headers = [table.data.column_names for table in tables]
    for option in ("time_col", "id_col", "value_col", "indicators", "as_of_col"):
        for name in as_paths(getattr(options, option)) or ():
            if not any(match(name, header) for header in headers):
                raise unknown(flag(option), name, list(dict.fromkeys(chain(*headers))))


def _open_large(
    tables: Sequence[Table],
    options: ColumnOptions,
    step: Step | None,
    spark: SessionFactory | None,
    notes: Notes,
) -> Source | None:
    """The source for one large table, if it is packed, or long and there is Spark to reshape it."""
    if len(tables) > 1 or (table := tables[0]).lazy is None:
        return None
    with errors_in(table.name):
        layout = find_layout(table, options, first_look := Notes())
        if layout.kind == "packed":
            return open_packed(table, layout, step, notes)
        if layout.kind == "long" and spark:
            notes.left_out |= first_look.left_out
            return LongSource.open(table, layout, notes)
    return None


def _open_in_memory(
    table: Table, options: ColumnOptions, step: Step | None, notes: Notes
) -> MemorySource:
    with errors_in(table.name):
        table = unstacked(table.in_memory(notes), options, notes)
        layout = find_layout(table, options, notes)
        if layout.kind == "packed":
            return cast(MemorySource, open_packed(table, layout, step, notes))
        return read_table(table, layout, options, notes)


def open_target(
    tables: Sequence[Table], options: ReadOptions, step: Step | None, notes: Notes
) -> tuple[list[MemorySource], ReadOptions]:
    """Read only the series that are asked for: a fault in another column must not stop the run."""
    columns = matching(options.target_col, [n for table in tables for n in table.data.column_names])
    whole_columns = columns if len(columns) == len(options.target_col) else ()
    narrowed = replace(_for("target", options), value_col=whole_columns or options.value_col)
    own = Notes()
    held = [_open_in_memory(table, narrowed, step, own) for table in tables]
    held = merge(held, bool(options.aggregate), own)
    notes.left_out |= {name: why for name, why in own.left_out.items() if why == "excluded"}
    ids = known_ids(held)
    if not options.target_col and len(ids) > 1:
        raise InputError(
            f"Name the target with --target-col: one of {listing(ids, 12)}. "
            "Or take each of them by itself, with --separate."
        )
    if whole_columns and held[0].layout == "long" and not matching(whole_columns, ids):
        raise InputError(
            f"{held[0].name} has {whole_columns[0]!r} for each of {listing(ids)}. "
            f"Name one, as in --target-col '{ids[0]}/{whole_columns[0]}'."
        )
    options = replace(options, target_col=options.target_col or (ids[0],))
    options = _with_exact_targets(options, held, own)
    for warning in own.warnings:
        notes.warn(warning)
    wanted = matching(options.target_col + options.controls, ids)
    return [source.apart(wanted) for source in held if {*wanted} & {*source.ids}], options


def _split_off_target(
    sources: list[MemorySource], names: Sequence[str], stated: Step | None, notes: Notes
) -> tuple[list[MemorySource], list[MemorySource]]:
    """A table may hold a target with a longer step than its other series have."""
    for source in sources:
        if source.times.step and names and {*names} < {*source.ids}:
            target = _on_own_step(source.apart(names), stated, notes)
            if target.times.step and target.times.step.length > source.times.step.length:
                rest = source.apart({*source.ids} - {*names})
                return [rest if other is source else other for other in sources], [target]
    return sources, []


def _with_exact_targets(options: ReadOptions, held: Sequence[Source], notes: Notes) -> ReadOptions:
    exact = (resolve_name("--target-col", n, known_ids(held), notes) for n in options.target_col)
    return replace(options, target_col=tuple(dict.fromkeys(exact)))
