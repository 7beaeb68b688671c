"""Open whatever a user passes, paths or a data frame, as tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from sparkbpa.errors import InputError, Notes, errors_in
from sparkbpa.io.filesystems import is_local, resolve
from sparkbpa.io.formats.grouping import group_files, name_of_group, unite
from sparkbpa.io.formats.header import HEAD_ROWS
from sparkbpa.io.formats.large_text import TextTable
from sparkbpa.io.formats.pack_index import PART, current_files
from sparkbpa.io.formats.pandas_frames import from_arrow_stream, from_pandas
from sparkbpa.io.formats.parquet import open_parquet_table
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
from sparkbpa.io.formats.table import Table, with_keys
from sparkbpa.io.formats.text import Dialect, decode, find_encoding
from sparkbpa.io.formats.whole_file import read_whole_file, stated_header_row
from sparkbpa.model.read_options import FileOptions, ReadOptions, SeriesOptions
from sparkbpa.spark.files import ConnectFiles
from sparkbpa.spark.session import SessionFactory, has_session, is_spark_frame

LOCAL_BYTES = 128 << 20  # in memory; larger long and packed tables are left to the executors
WHOLE_FILE_BYTES = 256 << 20  # the largest file that Spark is asked to hand to a task in one piece
HEAD_BYTES = 4 << 20  # of a large text file, from which its dialect and layout are detected


def open_tables(
    given: Any, options: ReadOptions, spark: SessionFactory | None, notes: Notes
) -> list[Table]:
    """The tables behind some input.

    Parameters
    ----------
    given
        A sequence of paths and names of catalog tables, or a data frame of any kind.
    options
        What the user has stated about the files, such as their encoding.
    spark
        Gives the session. Without it, the driver reads everything.
    notes
        Receives the warnings.
    """
    if is_spark_frame(given):
        return [open_frame("the Spark DataFrame", given)]
    if isinstance(given, (pd.DataFrame, pd.Series)):
        return [from_pandas(given)]
    if hasattr(given, "__arrow_c_stream__"):
        return [from_arrow_stream(given)]
    if not isinstance(given, (tuple, list)):
        raise InputError(f"Cannot read a {type(given).__name__}. Pass paths or a DataFrame.")
    tables: list[Table] = []
    files: dict[tuple[str, str], File] = {}  # by host and path, so that none is read twice
    for name in given:
        if is_table(name):
            tables.append(open_catalog_table(name, _session(name, spark)))
            continue
        try:
            system, path = resolve(name, spark)
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error}.") from None
        folder_format = table_format(system, path)
        if folder_format:
            uri = f"file:{path}" if is_local(name) else name
            tables.append(open_table_folder(name, uri, folder_format, _session(name, spark)))
        else:
            for file in current_files(find_files(name, (system, path), notes)):
                files[_host(name), file.path] = file
    return tables + _open_files(list(files.values()), options, spark, notes)


def _session(name: str, spark: SessionFactory | None) -> Any:
    """The session, for input that cannot be read without one."""
    if spark is not None:
        return spark()
    if is_table(name) and may_be_mistyped(name):
        raise nothing_at(name)
    raise InputError(f"No local file is named {name!r}. A table needs Spark.")


def _host(name: str) -> str:
    return "" if is_local(name) else "/".join(name.split("/")[:3])


def needs_spark(options: SeriesOptions, slack: int = 1) -> bool:
    """False if all the input is in local files that fit in `slack` times LOCAL_BYTES."""
    size = 0
    for name in (*options.candidates, *options.target):
        if is_table(name):
            # Starting Spark only to report a typing error would waste the user's time.
            return not may_be_mistyped(name) or has_session()
        if not is_local(name):
            return True
        place = resolve(name, None)
        if table_format(*place):
            return True
        for file in find_files(name, place, Notes()):
            size += _bytes_in_memory(file)
            if size > slack * LOCAL_BYTES:
                return True
    return False


def _bytes_in_memory(file: File) -> int:
    """Roughly what a file takes once it is read."""
    with errors_in(file.name):
        table = open_parquet_table(file, None) if file.format == "parquet" else None
    if table and table.lazy:
        return 8 * table.lazy.n_values()
    return file.text_bytes


def _open_files(
    files: Sequence[File], options: ReadOptions, spark: SessionFactory | None, notes: Notes
) -> list[Table]:
    """Files that are parts of one table become one table. Wide files stay apart."""
    is_large = sum(file.text_bytes for file in files) > LOCAL_BYTES
    if is_large and spark:
        table = _open_by_sparks_reader(files, spark)
        if table:
            rest = [file for file in files if file.format != "parquet"]
            return [table, *_open_files(rest, options, spark, notes)]

    def open_file(file: File, file_notes: Notes) -> Table | None:
        with errors_in(file.name):
            if file.format == "parquet":
                return open_parquet_table(file, spark)
            if _is_empty_part(file):
                return None
            if file.format == "text" and is_large and spark:
                return _open_large_text(file, options, spark, file_notes)
            return read_whole_file(file, options, file_notes)

    groups = group_files(files, open_file, options, notes, is_large=is_large)
    if files and not groups:
        raise InputError(f"{files[0].name} has no rows. Check the job that wrote it.")
    drop_overlap = options.aggregate is None
    return [unite(group, LOCAL_BYTES, notes, drop_overlap=drop_overlap) for group in groups]


def _open_by_sparks_reader(files: Sequence[File], spark: SessionFactory) -> Table | None:
    """The Parquet files as one DataFrame, if neither tasks nor the driver can parse them.

    A task cannot hold a very large file whole. Spark Connect needs a job to read each footer.
    """
    remote = [file for file in files if file.is_through_spark and file.format == "parquet"]
    needs_jobs = any(isinstance(file.system.handler, ConnectFiles) for file in remote)
    if not needs_jobs and all(file.size <= WHOLE_FILE_BYTES for file in remote):
        return None
    if len(remote) < sum(file.format == "parquet" for file in files):
        raise InputError("A large table must be on one file system. Copy its files to one folder.")
    name = name_of_group(remote[0].name, len(remote))
    packs = (open_parquet_table(file, None) for file in remote if PART.search(file.path))
    step = next((table.step for table in packs if table), None)
    return replace(open_parquet_frame(name, remote, spark()), step=step)


def _is_empty_part(file: File) -> bool:
    """Spark writes a file for a partition that has no rows, with a header or without."""
    if "/part-" not in file.path or file.size > HEAD_BYTES:
        return False
    header_lines = 1 if file.format == "text" else 0
    return len(file.read().splitlines()) <= header_lines


def _open_large_text(
    file: File, options: FileOptions, spark: SessionFactory, notes: Notes
) -> Table:
    """Read only the head, if Spark can split the rest into lines."""
    head, _, _ = file.read(HEAD_BYTES).rpartition(b"\n")
    encoding = find_encoding(head, options.encoding, notes)
    if b"\0" in head or head.count(b"\n") < HEAD_ROWS:
        return read_whole_file(file, options, notes)
    text = decode(head, encoding)
    dialect = Dialect.sniff(text, stated_header_row(file, options))
    lazy = TextTable([file], encoding, dialect, frozenset(dialect.preamble.split("\n")), spark)
    first_rows = dialect.table(text.removeprefix(dialect.preamble), Notes())
    return Table(file.name, with_keys(first_rows, file.keys), lazy, dialect.delimiter)
