"""Open whatever a user passes, paths or a data frame, as tables."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes, errors_in
from sparkbpa.io.cells import holds_dates
from sparkbpa.io.filesystems import in_threads, is_local, resolve
from sparkbpa.io.formats.binary import read_stata
from sparkbpa.io.formats.excel import read_workbook
from sparkbpa.io.formats.header import HEAD_ROWS
from sparkbpa.io.formats.json import read_json
from sparkbpa.io.formats.large_text import TextTable
from sparkbpa.io.formats.pack_index import PART, current_files
from sparkbpa.io.formats.parquet import ParquetTable, open_parquet_table
from sparkbpa.io.formats.paths import (
    File,
    find_files,
    is_table,
    may_be_mistyped,
    nothing_at,
    table_format,
)
from sparkbpa.io.formats.spark_tables import (
    open_catalog_table,
    open_frame,
    open_parquet_frame,
    open_table_folder,
)
from sparkbpa.io.formats.table import Table, plain, stack, tidy, with_keys
from sparkbpa.io.formats.text import Dialect, decode, find_encoding, read_within_limit
from sparkbpa.io.formats.vectors import VECTOR
from sparkbpa.io.time.dates import time_keys
from sparkbpa.io.vocabulary import ID_NAMES
from sparkbpa.model.names import matching
from sparkbpa.model.read_options import FileOptions, ReadOptions, SeriesOptions
from sparkbpa.spark.files import ConnectFiles
from sparkbpa.spark.session import SessionFactory, has_session, is_spark_frame

LOCAL_BYTES = 128 << 20  # in memory; larger long and packed tables are left to the executors
WHOLE_FILE_BYTES = 256 << 20  # the largest file that Spark is asked to hand to a task in one piece
HEAD_BYTES = 4 << 20  # of a large text file, from which its dialect and layout are detected


def open_tables(
    given: Any, options: ReadOptions, spark: SessionFactory | None, notes: Notes
) -> list[Table]:
    """The tables behind a sequence of paths, or a pandas or Spark object."""
    if is_spark_frame(given):
        return [open_frame("the Spark DataFrame", given)]
    if isinstance(given, (pd.DataFrame, pd.Series)):
        return [_from_pandas(given)]
    if not isinstance(given, (tuple, list)):
        raise InputError(f"Cannot read a {type(given).__name__}. Pass paths or a DataFrame.")
    tables, files = list[Table](), dict[tuple[str, str], File]()
    for name in given:
        if is_table(name):
            tables.append(open_catalog_table(name, _session(name, spark)))
            continue
        try:
            system, path = resolve(name, spark)
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error}.") from None
        if kind := table_format(system, path):
            uri = f"file:{path}" if is_local(name) else name
            tables.append(open_table_folder(name, uri, kind, _session(name, spark)))
        else:
            found = current_files(find_files(name, (system, path), notes))
            files |= {(_host(name), file.path): file for file in found}
    return tables + _open_files(list(files.values()), options, spark, notes)


def _session(name: str, spark: SessionFactory | None) -> Any:
    if spark is None and is_table(name) and may_be_mistyped(name):
        raise nothing_at(name)
    if spark is None:
        raise InputError(f"No local file is named {name!r}. A table needs Spark.")
    return spark()


def _host(name: str) -> str:
    return "" if is_local(name) else "/".join(name.split("/")[:3])


def needs_spark(options: SeriesOptions, slack: int = 1) -> bool:
    """False if all the input is in local files that fit in `slack` times LOCAL_BYTES."""
    size = 0
    for name in (*options.candidates, *options.target):
        if is_table(name) and may_be_mistyped(name) and not has_session():
            return False
        if is_table(name) or not is_local(name) or table_format(*(place := resolve(name, None))):
            return True
        for file in find_files(name, place, Notes()):
            with errors_in(file.name):
                parquet = file.format == "parquet" and open_parquet_table(file, None)
            size += 8 * parquet.lazy.n_values() if parquet and parquet.lazy else file.text_bytes
            if size > slack * LOCAL_BYTES:
                return True
    return False


def _open_files(
    files: Sequence[File], options: ReadOptions, spark: SessionFactory | None, notes: Notes
) -> list[Table]:
    """Files that are parts of one table become one table. Wide files stay apart."""
    large = sum(file.text_bytes for file in files) > LOCAL_BYTES
    if large and spark and (table := _open_by_sparks_reader(files, spark)):
        rest = [file for file in files if file.format != "parquet"]
        return [table, *_open_files(rest, options, spark, notes)]

    def open_file(file: File) -> tuple[Table | None, Notes]:
        with errors_in(file.name):
            if file.format == "parquet":
                return open_parquet_table(file, spark), Notes()
            if _is_empty_part(file):
                return None, Notes()
            if file.format == "text" and large and spark:
                return _open_large_text(file, options, spark, own := Notes()), own
            return _parse(file, options, own := Notes()), own

    opened = [open_file(file) for file in files[:1] if large and file.format == "text"]
    model = opened[0][0] if opened else None
    log = model.lazy if model and isinstance(model.lazy, TextTable) else None
    log = log if model and log and (files[0].keys or _is_long(model, options)) else None

    def open_later_file(file: File) -> tuple[Table | None, Notes]:
        """A log has hundreds of files with one header, and only the first needs a closer look."""
        if model and log and log.has_header_of(file):
            return replace(model, name=file.name, lazy=replace(log, files=[file])), Notes()
        return open_file(file)

    opened += in_threads(open_later_file, files[len(opened) :])
    parts = defaultdict(list)
    for file, (table, own) in zip(files, opened, strict=True):
        for warning in own.warnings:
            notes.warn(warning)
        if table is not None:
            names = tuple(table.data.column_names)
            long = (log and model and table.data is model.data) or _is_long(table, options)
            shape = file.format, names, table.delimiter, table.step, type(table.lazy)
            parts[shape if long or file.keys or "/part-" in file.path else file.name].append(table)
    if files and not parts:
        raise InputError(f"{files[0].name} has no rows. Check the job that wrote it.")
    return [_unite(tables, options.aggregate is None, notes) for tables in parts.values()]


def _is_long(table: Table, options: ReadOptions) -> bool:
    """Whether a table has a column of ids or, if it is large, many rows for each date."""
    if options.id_col or matching(ID_NAMES, table.data.column_names):
        return True
    columns = table.data.columns[:10] if isinstance(table.lazy, TextTable) else []
    return any(holds_dates(own) and 2 * len(own.unique()) < len(own) for own in columns)


def _open_by_sparks_reader(files: Sequence[File], spark: SessionFactory) -> Table | None:
    """The Parquet files as one DataFrame, if neither tasks nor the driver can parse them.

    A task cannot hold a very large file whole. Spark Connect needs a job to read each footer.
    """
    stored = [file for file in files if file.is_through_spark and file.format == "parquet"]
    by_jobs = any(isinstance(file.system.handler, ConnectFiles) for file in stored)
    if not by_jobs and all(file.size <= WHOLE_FILE_BYTES for file in stored):
        return None
    if len(stored) < sum(file.format == "parquet" for file in files):
        raise InputError("A large table must be on one file system. Copy its files to one folder.")
    name = stored[0].name + f" and {len(stored) - 1} more" * (len(stored) > 1)
    packs = (open_parquet_table(file, None) for file in stored if PART.search(file.path))
    step = next((table.step for table in packs if table), None)
    return replace(open_parquet_frame(name, stored, spark()), step=step)


def _is_empty_part(file: File) -> bool:
    """Spark writes a file for a partition that has no rows, with a header or without."""
    if "/part-" not in file.path or file.size > HEAD_BYTES:
        return False
    return len(file.read().splitlines()) < (2 if file.format == "text" else 1)


def _unite(tables: Sequence[Table], may_touch: bool, notes: Notes) -> Table:
    """One table from parts of the same format. Small Parquet is read into memory here."""
    table, parts = tables[0], [table.lazy for table in tables]
    if len(tables) > 1:
        table = replace(table, name=f"{table.name} and {len(tables) - 1} more")
    with errors_in(table.name):
        if stored := [part for part in parts if isinstance(part, ParquetTable)]:
            lazy = replace(stored[0], groups=[group for part in stored for group in part.groups])
            if 8 * lazy.n_values() <= LOCAL_BYTES:
                return replace(table, data=lazy.collect((), notes), lazy=None)
            return replace(table, data=pa.Table.from_batches([next(lazy.batches(()))]), lazy=lazy)
        if texts := [part for part in parts if isinstance(part, TextTable)]:
            files = [file for part in texts for file in part.files]
            preamble = frozenset().union(*(part.preamble for part in texts))
            return replace(table, lazy=replace(texts[0], files=files, preamble=preamble))
        data = [table.data for table in tables]
        if may_touch and "/part-" not in table.name:
            data[1:] = [_without_rows_of(before, own) for before, own in pairwise(data)]
        return replace(table, data=stack(data))


def _without_rows_of(before: pa.Table, rows: pa.Table) -> pa.Table:
    """One download often starts with the rows on which the one before it ended."""
    if any(map(pa.types.is_nested, rows.schema.types)):
        return rows
    earlier, own = (time_keys(table, rows.column_names) for table in (before, rows))
    return rows.filter(pc.invert(pc.is_in(own, earlier)))


def _open_large_text(
    file: File, options: FileOptions, spark: SessionFactory, notes: Notes
) -> Table:
    """Read only the head, if Spark can split the rest into lines."""
    head = file.read(HEAD_BYTES).rpartition(b"\n")[0]
    encoding = find_encoding(head, options.encoding, notes)
    if b"\0" in head or head.count(b"\n") < HEAD_ROWS:
        return _parse(file, options, notes)
    dialect = Dialect.sniff(text := decode(head, encoding), _header_row(file, options))
    lazy = TextTable([file], encoding, dialect, frozenset(dialect.preamble.split("\n")), spark)
    data = with_keys(dialect.table(text.removeprefix(dialect.preamble), Notes()), file.keys)
    return Table(file.name, data, lazy, dialect.delimiter)


def _parse(file: File, options: FileOptions, notes: Notes) -> Table:
    """Read a whole file other than Parquet. A new file format gets its branch here."""
    with errors_in(file.name):
        delimiter, header_row = ",", _header_row(file, options)
        if file.format == "xlsx":
            table = read_workbook(file.read(), options.sheet, header_row, notes)
        elif file.format == "stata":
            table = _from_pandas(read_stata(file.read())).data
        elif file.format == "json":
            table = read_json(_text(file, options, notes), notes)
        else:
            dialect = Dialect.sniff(text := _text(file, options, notes), header_row)
            table = dialect.table(text.removeprefix(dialect.preamble), notes)
            delimiter = dialect.delimiter
        return Table(file.name, with_keys(table, file.keys), delimiter=delimiter)


def _text(file: File, options: FileOptions, notes: Notes) -> str:
    data = read_within_limit(file)
    return decode(data, find_encoding(data, options.encoding, notes))


def _header_row(file: File, options: FileOptions) -> int | None:
    """The line that is stated for this file, or else for all files."""
    lines = dict(entry.rpartition("=")[::2] for entry in options.header_row)
    if not all(line.isdecimal() for line in lines.values()):
        raise InputError("--header-row takes a line number, as N or FILE=N.")
    stated = (lines[name] for name in (file.name, os.path.basename(file.name), "") if name in lines)
    return next(map(int, stated), None)


def _from_pandas(data: pd.DataFrame | pd.Series) -> Table:
    """The index becomes the first columns. An unnamed one is the time only if no column is."""
    frame = data.to_frame(data.name or "target") if isinstance(data, pd.Series) else data
    levels = [(n or "", frame.index.get_level_values(k)) for k, n in enumerate(frame.index.names)]
    columns = [(name, column) for name, column in levels if name not in frame] + [*frame.items()]
    names = [tidy("/".join(map(str, n)) if isinstance(n, tuple) else str(n)) for n, _ in columns]
    return Table("the DataFrame", pa.table([_to_arrow(column) for _, column in columns], names))


def _to_arrow(column: pd.Series | pd.Index) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if column.dtype == object and _holds_vectors(column):
        arrays = [cell.toArray() if hasattr(cell, "toArray") else None for cell in column]
        return pa.array(arrays, VECTOR)
    try:
        return plain(pa.array(column, from_pandas=True))
    except (pa.ArrowException, TypeError):  # words among numbers
        return pa.array(column.astype("string"), pa.string())


def _holds_vectors(column: pd.Series | pd.Index) -> bool:
    """Whether the cells are MLlib's Vectors, as `toPandas` leaves them."""
    first_cell = next((cell for cell in column if cell is not None), None)
    return hasattr(first_cell, "toArray")
