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
from sparkbpa.io.schema.value_columns import EMPTY
from sparkbpa.io.sources.base import Source
from sparkbpa.io.sources.join import merge
from sparkbpa.io.sources.long import LongSource
from sparkbpa.io.sources.memory import MemorySource, read_table
from sparkbpa.io.sources.packed import open_packed
from sparkbpa.io.sources.shared_grid import longest_step
from sparkbpa.io.time.dates import INTEGER
from sparkbpa.model.declaration import flag
from sparkbpa.model.names import fold, listing, match, matching, unknown
from sparkbpa.model.read_options import ColumnOptions, ReadOptions
from sparkbpa.model.steps import Step
from sparkbpa.spark.session import SessionFactory

NO_VALUE = "It has no value."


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
    """Stages 1 to 3 of reading.

    Parameters
    ----------
    options
        What to read, and how.
    spark
        Gives the session for tables that are too large for the driver.
    notes
        Receives the warnings, and the series that are left out.
    candidates, target
        Paths or data frames that take the place of the paths in `options`.
    all_targets
        Whether to take every series of the target's file if none is named.
    """
    candidates = as_paths(options.candidates if candidates is None else candidates)
    target = as_paths(options.target if target is None else target)
    if candidates is None:
        raise InputError("There is nothing to read. Give --candidates.")
    target_tables: Sequence[Table] = []
    if target is not None and not _same(target, candidates):
        target_tables = formats.open_tables(target, options, spark, notes)
    tables = formats.open_tables(candidates, options, spark, notes)
    _check_columns([*tables, *target_tables], options)
    opened = _open_both(tables, target_tables, options, spark, notes, all_targets)
    if _has_years_beside_integers([*opened.candidates, *opened.targets], options):
        as_integers = replace(options, time_format=(*options.time_format, INTEGER))
        opened = _open_both(tables, target_tables, as_integers, spark, notes, all_targets)
    _forget_columns_in_use(opened.candidates, notes)
    _check_increments(opened, notes)
    return opened


def _check_increments(opened: Sources, notes: Notes) -> None:
    sources = [*opened.targets, *opened.candidates]
    increments = opened.options.increments
    if increments not in (None, "none") and not any(source.has_vintages for source in sources):
        raise InputError(
            "--increments needs the date of each report. Name its column with --as-of-col, or add "
            "up rows without one by --aggregate sum."
        )
    falling = [] if increments else [name for each in sources for name in each.falling_series()]
    if falling:
        notes.warn(
            f"Later versions of {listing(falling)} are far below earlier ones, so the rows may be "
            "additions. To add them up, pass --increments all, target or candidates; if they are "
            "revisions, --increments none."
        )


def _has_years_beside_integers(sources: Sequence[Source], options: ReadOptions) -> bool:
    """Whether the only dates are years, while other times or --step are integers as well."""
    dated_steps = {source.times.step for source in sources if source.times.dated}
    has_integer_times = any(not source.times.dated for source in sources)
    has_integer_step = (options.step or "").isdigit()
    return (has_integer_times or has_integer_step) and dated_steps == {Step("month", 12)}


def _open_both(
    tables: Sequence[Table],
    target_tables: Sequence[Table],
    options: ReadOptions,
    spark: SessionFactory | None,
    notes: Notes,
    all_targets: bool,
) -> Sources:
    stated = Step.parse(options.step) if options.step else None
    step = stated
    targets: list[MemorySource] = []
    if target_tables:
        known_step = stated or tables[0].step
        targets, options = open_target(target_tables, options, known_step, notes, all_targets)
        targets = [_on_own_step(target, stated, notes) for target in targets]
        step = stated or longest_step(targets)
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
    options = _for("candidates", options)
    large = _open_large(tables, options, step, spark, notes)
    if large:
        return [large]
    held = [_open_in_memory(table, options, step, notes).on_own_step(step) for table in tables]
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


def _for(role: str, options: ReadOptions) -> ReadOptions:
    """The options as they apply to the tables of the target, or of the candidates."""
    if options.week_ending not in ("target", "candidates"):
        return options
    return replace(options, week_ending="all" if options.week_ending == role else None)


def _on_own_step(target: MemorySource, stated: Step | None, notes: Notes) -> MemorySource:
    restepped = target.on_own_step(stated)
    if restepped is not target and not stated:
        notes.warn(
            f"{listing(target.ids)} has values only at steps of {restepped.times.step}, in rows of "
            f"{target.times.step}. So the run takes --step {restepped.times.step}."
        )
    return restepped


def _forget_columns_in_use(sources: Sequence[Source], notes: Notes) -> None:
    """A column that one file leaves out may be a series all the same, from another file."""
    unused = {name for name, reason in notes.left_out.items() if reason != "excluded"}
    if not unused:
        return
    ids = known_ids(sources)
    columns = [name.rpartition("/")[2] for name in ids]  # An id may be FILE/COLUMN.
    for name in unused & {*ids, *columns}:
        del notes.left_out[name]


def resolve_name(flag: str, name: str, ids: Sequence[str], notes: Notes) -> str:
    """The series that an option means, or an error that says why there is none."""
    exact = match(name, ids)
    if exact:
        return exact
    skipped = match(name, notes.left_out)
    if skipped:
        raise InputError(f"{flag} names {skipped!r}, which is {notes.left_out[skipped]}.")
    several = [other for other in ids if fold(other).endswith("/" + fold(name))]
    if several:
        raise InputError(f"{flag} {name!r} fits {listing(several)}. Give one of these in full.")
    raise unknown(flag, name, ids)


def known_ids(sources: Sequence[Source]) -> list[str]:
    return [name for source in sources for name in source.ids]


def as_paths(given: Any) -> Any:
    """Paths as a tuple, or None if there are none. A data frame stays as it is."""
    if isinstance(given, (str, os.PathLike)):
        return (os.fspath(given),)
    if isinstance(given, (list, tuple)):
        return tuple(map(os.fspath, given)) if given else None
    return given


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
    tables: Sequence[Table],
    options: ReadOptions,
    step: Step | None,
    notes: Notes,
    all_targets: bool = False,
) -> tuple[list[MemorySource], ReadOptions]:
    """The targets and controls in the target's own tables, and options that name them exactly.

    With `all_targets` and no --target-col, every series but the controls is a target.
    """
    if all_targets and not options.target_col:
        held, target_notes, options = _read_all_targets(tables, options, step)
    else:
        held, target_notes = _read_named_targets(tables, options, step)
    held = merge(held, bool(options.aggregate), target_notes)
    ids = known_ids(held)
    _refuse_unclear_target(held, ids, _target_columns(tables, options), options)
    if not options.target_col:
        options = replace(options, target_col=(ids[0],))
    options = _with_exact_targets(options, held, target_notes)

    for name, reason in target_notes.left_out.items():
        if reason == "excluded":
            notes.left_out[name] = reason
    notes.targets_left_out |= target_notes.targets_left_out
    for warning in target_notes.warnings:
        notes.warn(warning)
    wanted = matching(options.target_col + options.controls, ids)
    return [source.apart(wanted) for source in held if set(wanted) & set(source.ids)], options


def _target_columns(tables: Sequence[Table], options: ReadOptions) -> tuple[str, ...]:
    """The columns that hold the targets, if each target is a whole column. Otherwise none."""
    header = list(chain.from_iterable(table.data.column_names for table in tables))
    columns = matching(options.target_col, header)
    return columns if len(columns) == len(options.target_col) else ()


def _read_named_targets(
    tables: Sequence[Table], options: ReadOptions, step: Step | None
) -> tuple[list[MemorySource], Notes]:
    """Read only the series that are asked for: a fault in another column must not stop the run."""
    value_columns = _target_columns(tables, options) or options.value_col
    narrowed = replace(_for("target", options), value_col=value_columns)
    notes = Notes()
    return [_open_in_memory(table, narrowed, step, notes) for table in tables], notes


def _read_all_targets(
    tables: Sequence[Table], options: ReadOptions, step: Step | None
) -> tuple[list[MemorySource], Notes, ReadOptions]:
    """Read every series. The options that are returned name the targets among them."""
    held, notes = _read_named_targets(tables, options, step)
    ids = known_ids(held)
    non_targets = matching([*options.controls, *options.exclude], ids)
    target_ids = tuple(name for name in dict.fromkeys(ids) if name not in non_targets)
    options = replace(options, target_col=target_ids)
    empty = [name for name, reason in notes.left_out.items() if reason == EMPTY]

    # Any column may have settled the decimal mark, and only the targets' own are meant to.
    has_unused_columns = any(reason != "excluded" for reason in notes.left_out.values())
    if (non_targets or has_unused_columns) and _target_columns(tables, options):
        held, notes = _read_named_targets(tables, options, step)
    notes.targets_left_out |= dict.fromkeys(empty, NO_VALUE)
    return held, notes, options


def _refuse_unclear_target(
    held: Sequence[MemorySource],
    ids: Sequence[str],
    whole_columns: Sequence[str],
    options: ReadOptions,
) -> None:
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
    ids = known_ids(held)
    empty = [name for name, reason in notes.left_out.items() if reason == EMPTY and name not in ids]
    named = [name for name in options.target_col if not match(name, empty)] or options.target_col
    exact = [resolve_name("--target-col", name, ids, notes) for name in named]
    notes.targets_left_out |= dict.fromkeys(matching(options.target_col, empty), NO_VALUE)
    return replace(options, target_col=tuple(dict.fromkeys(exact)))
