"""Paths, catalog tables and data frames, opened as Arrow tables."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import fs

from sparkbpa.errors import InputError
from sparkbpa.inputs.files import File, Session, blaming, find_files, is_delta, is_parquet, is_table
from sparkbpa.inputs.grid import Step
from sparkbpa.inputs.index import current_files, stamped_step
from sparkbpa.inputs.parquet import Group, ParquetRows, open_parquet
from sparkbpa.inputs.reading import ID_NAMES, Notes, Reading, listing, named
from sparkbpa.inputs.records import MAX_CELLS
from sparkbpa.inputs.rows import FrameRows, Rows, TextRows, plain, stack, text_bytes, tidy
from sparkbpa.inputs.sheets import HEAD_ROWS, read_workbook
from sparkbpa.inputs.text import Dialect, decode, find_encoding, read_json
from sparkbpa.inputs.values import is_list

LOCAL_BYTES = 128 << 20  # in memory; larger long and packed tables are left to the executors
HEAD_BYTES = 4 << 20


@dataclass(frozen=True)
class Table:
    name: str
    data: pa.Table  # all of it, or the first rows of `rows`
    rows: Rows | None = None
    delimiter: str = ","
    step: Step | None = None  # where a packed file records it

    def __post_init__(self) -> None:
        _refuse_twins(self.data.column_names)

    def whole(self) -> Table:
        if self.rows is None:
            return self
        if self.rows.cells() > MAX_CELLS:
            raise InputError(
                f"It would be read by one process, which holds at most {MAX_CELLS:,} values. Keep "
                "the target in a small file, and candidates long (see --id-col) or packed."
            )
        return replace(self, data=self.rows.collect(self.data.column_names), rows=None)


def is_spark_frame(data: Any) -> bool:
    return hasattr(type(data), "mapInArrow")


def open_tables(source: Any, reading: Reading, spark: Session | None, notes: Notes) -> list[Table]:
    """`source` is a sequence of paths, or a pandas or Spark object."""
    if is_spark_frame(source):
        return [_from_frame("the Spark DataFrame", source)]
    if isinstance(source, (pd.DataFrame, pd.Series)):
        return [_from_pandas(source)]
    if not isinstance(source, (tuple, list)):
        raise InputError(f"Cannot read a {type(source).__name__}. Pass paths or a DataFrame.")
    tables, files = list[Table](), dict[str, File]()
    for name in source:
        found = None if is_table(name) else find_files(name, notes)
        if found is None:
            tables += _through_spark(name, reading, spark, notes)
        files |= {file.path: file for file in current_files(found or [])}
    return tables + _open_files(list(files.values()), reading, spark, notes)


def _open_files(
    files: Sequence[File], reading: Reading, spark: Session | None, notes: Notes
) -> list[Table]:
    """Files that are parts of one table become one; wide files stay apart."""
    parts = defaultdict(list)
    large = spark is not None and sum(map(text_bytes, files)) > LOCAL_BYTES
    for file in files:
        with blaming(file.name):
            if (form := file.format) == "parquet":
                table = _open_parquet(file, spark)
            elif _is_empty_part(file):
                continue
            elif form == "text" and large and not file.keys:
                table = _open_lines(file, reading, spark, notes)
            else:
                table = _parse(file, reading, notes)
        if table is not None:
            names = tuple(table.data.column_names)
            is_part = file.keys or "/part-" in file.path or reading.id_col or named(ID_NAMES, names)
            shape = form, names, table.delimiter, table.step, type(table.rows)
            parts[shape if is_part else file.path].append(table)
    if files and not parts:
        raise InputError(f"{files[0].name} has no rows. Check the job that wrote it.")
    return [_unite(tables) for tables in parts.values()]


def _is_empty_part(file: File) -> bool:
    """Spark writes a file for a partition that has no rows, with a header or without."""
    if "/part-" not in file.path or file.size > HEAD_BYTES:
        return False
    return len(file.read().splitlines()) < (2 if file.format == "text" else 1)


def _unite(tables: Sequence[Table]) -> Table:
    table, parts = tables[0], [table.rows for table in tables]
    if len(tables) > 1:
        table = replace(table, name=f"{table.name} and {len(tables) - 1} more")
    with blaming(table.name):
        if stored := [part for part in parts if isinstance(part, ParquetRows)]:
            rows = replace(stored[0], groups=[group for part in stored for group in part.groups])
            if 8 * rows.cells() <= LOCAL_BYTES:
                return replace(table, data=rows.collect(), rows=None)
            return replace(table, data=pa.Table.from_batches([next(rows.batches(None))]), rows=rows)
        if texts := [part for part in parts if isinstance(part, TextRows)]:
            files = [file for part in texts for file in part.files]
            preamble = frozenset().union(*(part.preamble for part in texts))
            return replace(table, rows=replace(texts[0], files=files, preamble=preamble))
        return replace(table, data=stack([table.data for table in tables]))


def _open_parquet(file: File, spark: Session | None) -> Table | None:
    """From the footer alone."""
    parquet = open_parquet(file)
    footer, groups = parquet.metadata, []
    names = [*map(tidy, parquet.schema_arrow.names)]
    nested = any(map(is_list, parquet.schema_arrow.types))
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        counts = dict.fromkeys(names, group.num_rows)
        if nested:
            leaves = map(group.column, range(group.num_columns))
            counts |= {leaf.path_in_schema.split(".")[0]: leaf.num_values for leaf in leaves}
        if group.num_rows:
            groups.append(Group(file, number, group.num_rows, counts))
    names += [key for key, _ in file.keys if key not in names]
    step = stamped_step(footer.metadata or {})
    empty = pa.table([pa.nulls(0)] * len(names), names)
    return Table(file.name, empty, ParquetRows(groups, spark), step=step) if groups else None


def _open_lines(file: File, reading: Reading, spark: Session | None, notes: Notes) -> Table:
    """From the head alone, if Spark can split the rest into lines."""
    head = file.read(HEAD_BYTES).rpartition(b"\n")[0]
    encoding = find_encoding(head, reading.encoding, notes)
    if b"\0" in head or head.count(b"\n") < HEAD_ROWS:
        return _parse(file, reading, notes)
    dialect = Dialect.sniff(text := decode(head, encoding))
    rows = TextRows([file], encoding, dialect, frozenset(dialect.preamble.split("\n")), spark)
    data = dialect.table(text.removeprefix(dialect.preamble), notes)
    return Table(file.name, data, rows, dialect.delimiter)


def _parse(file: File, reading: Reading, notes: Notes) -> Table:
    data, form, delimiter = file.read(), file.format, ","
    if form == "json":
        table = read_json(decode(data, find_encoding(data, reading.encoding, notes)))
    elif form == "xlsx":
        table = read_workbook(data, reading.sheet, notes)
    else:
        text = decode(data, find_encoding(data, reading.encoding, notes))
        dialect = Dialect.sniff(text)
        table = dialect.table(text.removeprefix(dialect.preamble), notes)
        delimiter = dialect.delimiter
    for key, value in file.keys:
        table = table.append_column(key, pa.repeat(value, len(table)))
    return Table(file.name, table, delimiter=delimiter)


def _through_spark(name: str, reading: Reading, spark: Session | None, notes: Notes) -> list[Table]:
    """A catalog table, or a path that pyarrow cannot read."""
    if spark is None:
        raise InputError(f"No local file is named {name!r}. A table or remote path needs Spark.")
    from pyspark.errors import PySparkException

    session = spark()
    try:
        if is_table(name):
            return [_from_frame(name, session.table(name))]
        if is_delta(name):
            return [_from_frame(name, session.read.format("delta").load(name))]
        files = session.read.format("binaryFile").option("recursiveFileLookup", True).load(name)
        if all(is_parquet(row[0]) for row in files.select("path").take(10)):
            return [_from_frame(name, session.read.parquet(name))]
        contents = sorted(files.select("path", "content").collect())
    except PySparkException as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{name!r} is no file or table that Spark can read: {cause}") from None
    tables = []
    for path, content in contents:
        with blaming(path):
            file = File(path, fs.LocalFileSystem(), path, len(content), content=bytes(content))
            tables.append(_parse(file, reading, notes))
    return tables


def _from_frame(name: str, frame: Any) -> Table:
    rows = FrameRows(frame)
    with blaming(name):
        return Table(name, rows.head(), rows)


def _from_pandas(data: pd.DataFrame | pd.Series) -> Table:
    """The index becomes the first columns. An unnamed one is the time only if no column is."""
    frame = data.to_frame(data.name or "target") if isinstance(data, pd.Series) else data
    levels = [
        (name or "", frame.index.get_level_values(k)) for k, name in enumerate(frame.index.names)
    ]
    columns = [(name, column) for name, column in levels if name not in frame] + [*frame.items()]
    names = [tidy("/".join(map(str, n)) if isinstance(n, tuple) else str(n)) for n, _ in columns]
    return Table("the DataFrame", pa.table([_to_arrow(column) for _, column in columns], names))


def _to_arrow(column: pd.Series | pd.Index) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    try:
        return plain(pa.array(column, from_pandas=True))
    except (pa.ArrowException, TypeError):  # words among numbers
        return pa.array(column.astype("string"), pa.string())


def _refuse_twins(names: Sequence[str]) -> None:
    if twins := [name for name, count in Counter(names).items() if count > 1 and name]:
        raise InputError(f"Several columns are named {listing(twins)}. Give each its own name.")
