"""Find the targets, in their own tables or among the candidates."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.table import Table
from sparkbpa.io.schema.value_columns import EMPTY
from sparkbpa.io.sources.base import Source
from sparkbpa.io.sources.join import merge
from sparkbpa.io.sources.memory import MemorySource
from sparkbpa.io.sources.of_tables import for_role, open_in_memory
from sparkbpa.model.names import fold, listing, match, matching, unknown
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.steps import Step

NO_VALUE = "It has no value."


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
    options = with_exact_targets(options, held, target_notes)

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
    narrowed = replace(for_role("target", options), value_col=value_columns)
    notes = Notes()
    return [open_in_memory(table, narrowed, step, notes) for table in tables], notes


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


def split_off_target(
    sources: list[MemorySource], names: Sequence[str], stated: Step | None, notes: Notes
) -> tuple[list[MemorySource], list[MemorySource]]:
    """A table may hold a target with a longer step than its other series have."""
    for source in sources:
        if source.times.step and names and {*names} < {*source.ids}:
            target = target_on_own_step(source.apart(names), stated, notes)
            if target.times.step and target.times.step.length > source.times.step.length:
                rest = source.apart({*source.ids} - {*names})
                return [rest if other is source else other for other in sources], [target]
    return sources, []


def with_exact_targets(options: ReadOptions, held: Sequence[Source], notes: Notes) -> ReadOptions:
    ids = known_ids(held)
    empty = [name for name, reason in notes.left_out.items() if reason == EMPTY and name not in ids]
    named = [name for name in options.target_col if not match(name, empty)] or options.target_col
    exact = [resolve_name("--target-col", name, ids, notes) for name in named]
    notes.targets_left_out |= dict.fromkeys(matching(options.target_col, empty), NO_VALUE)
    return replace(options, target_col=tuple(dict.fromkeys(exact)))


def target_on_own_step(target: MemorySource, stated: Step | None, notes: Notes) -> MemorySource:
    restepped = target.on_own_step(stated)
    if restepped is not target and not stated:
        notes.warn(
            f"{listing(target.ids)} has values only at steps of {restepped.times.step}, in rows of "
            f"{target.times.step}. So the run takes --step {restepped.times.step}."
        )
    return restepped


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
