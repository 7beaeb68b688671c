"""From the options to sources of series: the candidates', and those of the target's own file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats import open as formats
from sparkbpa.io.formats.table import Table
from sparkbpa.io.sources.base import Source
from sparkbpa.io.sources.memory import MemorySource
from sparkbpa.io.sources.of_tables import open_candidates
from sparkbpa.io.sources.shared_grid import longest_step
from sparkbpa.io.sources.targets import (
    known_ids,
    open_target,
    split_off_target,
    target_on_own_step,
    with_exact_targets,
)
from sparkbpa.io.time.hints import INTEGER
from sparkbpa.model.declaration import flag
from sparkbpa.model.names import listing, match, unknown
from sparkbpa.model.read_options import ColumnOptions, ReadOptions
from sparkbpa.model.steps import Step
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
        targets = [target_on_own_step(target, stated, notes) for target in targets]
        step = stated or longest_step(targets)
    candidates = open_candidates(tables, options, step, spark, notes)
    held = [source for source in candidates if isinstance(source, MemorySource)]
    if targets or not held:
        return Sources(candidates, targets, options)
    options = with_exact_targets(options, held, notes)
    held, targets = split_off_target(held, options.target_col, stated, notes)
    return Sources([*held], targets, options)


def _forget_columns_in_use(sources: Sequence[Source], notes: Notes) -> None:
    """A column that one file leaves out may be a series all the same, from another file."""
    unused = {name for name, reason in notes.left_out.items() if reason != "excluded"}
    if not unused:
        return
    ids = known_ids(sources)
    columns = [name.rpartition("/")[2] for name in ids]  # An id may be FILE/COLUMN.
    for name in unused & {*ids, *columns}:
        del notes.left_out[name]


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
