"""Which files are parts of one table, and how those parts are put together."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import Notes, errors_in
from sparkbpa.io.cells import holds_dates
from sparkbpa.io.filesystems import in_threads
from sparkbpa.io.formats.large_text import TextTable
from sparkbpa.io.formats.parquet import ParquetTable
from sparkbpa.io.formats.paths import File
from sparkbpa.io.formats.table import Table, stack
from sparkbpa.io.time.dates import time_keys
from sparkbpa.io.vocabulary import ID_NAMES
from sparkbpa.model.names import matching
from sparkbpa.model.read_options import ReadOptions


class _Opened(NamedTuple):
    table: Table | None  # None for a file that has no rows
    warnings: Sequence[str]
    is_long: bool  # or partitioned, so that other files with its columns hold more of its rows


def group_files(
    files: Sequence[File],
    open_file: Callable[[File, Notes], Table | None],
    options: ReadOptions,
    notes: Notes,
    *,
    is_large: bool,
) -> list[list[Table]]:
    """Open the files, and sort their tables into groups that are the parts of one table.

    Parameters
    ----------
    files
        The files, in the order that each group keeps.
    open_file
        Gives a file's table, or None if it has no rows. It is called in several threads.
    options
        Its `id_col` marks every table as long.
    notes
        Receives the files' warnings, in the order of the files.
    is_large
        Whether the files together are too large for the driver.
    """

    def open_one(file: File) -> _Opened:
        file_notes = Notes()
        table = open_file(file, file_notes)
        is_long = table is not None and (bool(file.keys) or _is_long(table, options))
        return _Opened(table, file_notes.warnings, is_long)

    if is_large and files[0].format == "text":
        opened = _open_sharing_a_header(files, open_one)
    else:
        opened = in_threads(open_one, files)

    groups: dict[object, list[Table]] = defaultdict(list)
    for file, (table, warnings, is_long) in zip(files, opened, strict=True):
        for warning in warnings:
            notes.warn(warning)
        if table is None:
            continue
        if is_long or "/part-" in file.path:
            columns = tuple(table.data.column_names)
            shape = (file.format, columns, table.delimiter, table.step, type(table.lazy))
            groups[shape].append(table)
        else:
            groups[file.name].append(table)
    return list(groups.values())


def _open_sharing_a_header(
    files: Sequence[File], open_one: Callable[[File], _Opened]
) -> list[_Opened]:
    """A log has hundreds of files with one header, and only the first needs a closer look."""
    first = open_one(files[0])

    def open_later(file: File) -> _Opened:
        if first.table is None or not first.is_long:
            return open_one(file)
        log = first.table.lazy
        if not isinstance(log, TextTable) or not log.has_header_of(file):
            return open_one(file)
        table = replace(first.table, name=file.name, lazy=replace(log, files=[file]))
        return _Opened(table, warnings=(), is_long=True)

    return [first, *in_threads(open_later, files[1:])]


def _is_long(table: Table, options: ReadOptions) -> bool:
    """Whether a table has a column of ids or, if it is large, many rows for each date."""
    if options.id_col or matching(ID_NAMES, table.data.column_names):
        return True
    if not isinstance(table.lazy, TextTable):
        return False
    date_columns = filter(holds_dates, table.data.columns[:10])
    return any(2 * len(dates.unique()) < len(dates) for dates in date_columns)


def name_of_group(first_name: str, n_files: int) -> str:
    """What messages call a table of one or more files."""
    return f"{first_name} and {n_files - 1} more" if n_files > 1 else first_name


def unite(tables: Sequence[Table], local_bytes: int, notes: Notes, *, drop_overlap: bool) -> Table:
    """One table from a group that `group_files` has made.

    Parameters
    ----------
    tables
        The parts, which all have one format.
    local_bytes
        Parquet that takes no more memory than this is read at once.
    notes
        Receives the warnings.
    drop_overlap
        Whether to drop the rows that a file repeats from the one before it.
    """
    united = replace(tables[0], name=name_of_group(tables[0].name, len(tables)))
    parquet = [table.lazy for table in tables if isinstance(table.lazy, ParquetTable)]
    texts = [table.lazy for table in tables if isinstance(table.lazy, TextTable)]
    with errors_in(united.name):
        if parquet:
            row_groups = [group for part in parquet for group in part.groups]
            lazy = replace(parquet[0], groups=row_groups)
            if 8 * lazy.n_values() <= local_bytes:
                return replace(united, data=lazy.collect((), notes), lazy=None)
            first_rows = pa.Table.from_batches([next(lazy.batches(()))])
            return replace(united, data=first_rows, lazy=lazy)
        if texts:
            files = [file for part in texts for file in part.files]
            preamble = frozenset().union(*(part.preamble for part in texts))
            return replace(united, lazy=replace(texts[0], files=files, preamble=preamble))
        parts = [table.data for table in tables]
        if drop_overlap and "/part-" not in united.name:
            parts[1:] = [_without_rows_of(earlier, later) for earlier, later in pairwise(parts)]
        return replace(united, data=stack(parts))


def _without_rows_of(earlier: pa.Table, later: pa.Table) -> pa.Table:
    """One download often starts with the rows on which the one before it ended."""
    if any(map(pa.types.is_nested, later.schema.types)):
        return later
    earlier_rows = time_keys(earlier, later.column_names)
    later_rows = time_keys(later, later.column_names)
    return later.filter(pc.invert(pc.is_in(later_rows, earlier_rows)))
