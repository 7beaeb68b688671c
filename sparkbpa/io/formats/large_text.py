"""Text files that are too large for the driver. Tasks read them in blocks of whole lines."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import pyarrow as pa

from sparkbpa.errors import Notes, errors_in
from sparkbpa.io.formats.paths import File, check_unchanged
from sparkbpa.io.formats.spark_tables import Keys, text_blocks
from sparkbpa.io.formats.table import LazyTable, with_keys, with_warnings
from sparkbpa.io.formats.text import BLOCK_BYTES, Dialect, decode, read_blocks
from sparkbpa.model.panel import Panel
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.session import SessionFactory
from sparkbpa.spark.tasks import task_count

BYTES_PER_VALUE = 6  # roughly, with its delimiter


class Lines(NamedTuple):
    """The lines of a file that start within a range of its bytes. A compressed file is not cut."""

    file: File
    first: int = 0
    stop: int | None = None

    def blocks(self) -> Iterator[tuple[Keys, bytes]]:
        """Blocks of whole lines, each with the keys of the file's folders."""
        with errors_in(self.file.name), self.file.open() as stored:
            blocks = self._range(stored, self.stop) if self.stop else self._stream(stored)
            for block in blocks:
                if block:
                    yield self.file.keys, block

    def _range(self, stored: pa.NativeFile, stop: int) -> Iterator[bytes]:
        start = _next_line(stored, self.first)
        end = _next_line(stored, stop)
        yield stored.read_at(end - start, start)

    def _stream(self, stored: pa.NativeFile) -> Iterator[bytes]:
        stream = pa.input_stream(stored, compression=self.file.codec)
        unfinished_line = b""
        for data in read_blocks(stream, BLOCK_BYTES):
            block, _, unfinished_line = (unfinished_line + data).rpartition(b"\n")
            yield block
        yield unfinished_line


def _next_line(stored: pa.NativeFile, position: int) -> int:
    """The first start of a line at or after a position, or else the file's end."""
    while 0 < position < stored.size():
        ahead = stored.read_at(1 << 16, position - 1)
        line_end = ahead.find(b"\n")
        if line_end >= 0:
            return position + line_end
        position += len(ahead)
    return min(position, stored.size())


def _blocks_of(ranges: Iterable[Lines]) -> Iterator[tuple[Keys, bytes]]:
    for lines in ranges:
        yield from lines.blocks()


@dataclass(frozen=True)
class TextTable(LazyTable):
    """Files with one header. Their lines are read as a small file's are."""

    files: Sequence[File]
    encoding: str
    dialect: Dialect
    preamble: frozenset[str]  # the header and the lines above it
    spark: SessionFactory

    def panel(self, columns: Sequence[str]) -> Panel:
        spark = self.spark()
        parse = self._parser(columns)
        if any(file.is_through_spark for file in self.files):
            return text_blocks(spark, self.files).pipe(parse)
        ranges = [lines for file in self.files for lines in _ranges(file)]
        tasks = SparkPanel.of_tasks(spark, ranges, task_count(spark, self.n_values()))
        tasks = replace(tasks, check_input=partial(check_unchanged, self.files))
        return tasks.pipe(lambda task_ranges: parse(_blocks_of(task_ranges)))

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        parse = self._parser(columns)
        return parse(_blocks_of(Lines(file) for file in self.files))

    def n_values(self) -> int:
        return sum(file.text_bytes for file in self.files) // BYTES_PER_VALUE

    def has_header_of(self, file: File) -> bool:
        """Whether another file opens with the same lines, in a folder with the same keys."""
        first = self.files[0]
        if file.format != first.format or list(dict(file.keys)) != list(dict(first.keys)):
            return False
        header = self._header
        with errors_in(file.name):
            return header.endswith(b"\n") and file.read(len(header)) == header

    @cached_property
    def _header(self) -> bytes:
        """The first file's lines before its data."""
        lines = self.files[0].read(1 << 16).splitlines(keepends=True)
        return b"".join(lines[: self.dialect.preamble.count("\n")])

    def _parser(self, columns: Sequence[str]) -> partial[Iterator[pa.RecordBatch]]:
        return partial(_parse, self.encoding, self.dialect, self.preamble, columns)


def _ranges(file: File) -> list[Lines]:
    if file.codec:
        return [Lines(file)]
    starts = range(0, file.size, BLOCK_BYTES)
    return [Lines(file, start, start + BLOCK_BYTES) for start in starts]


def _parse(
    encoding: str,
    dialect: Dialect,
    preamble: Set[str],
    columns: Sequence[str],
    blocks: Iterable[tuple[Keys, bytes]],
) -> Iterator[pa.RecordBatch]:
    for keys, block in blocks:
        text = _without_lines(decode(block, encoding), preamble)
        notes = Notes()
        table = with_keys(dialect.table(text, notes), keys)
        yield from with_warnings(table.select(list(columns)), notes).to_batches()


def _without_lines(text: str, unwanted: Set[str]) -> str:
    """Splitting a block into lines is slow, and a header is nearly always at its start."""
    filled = [line for line in unwanted if line]
    for line in filled:
        text = text.removeprefix(line + "\n")
    if any(line in text for line in filled):
        text = "\n".join(line for line in text.split("\n") if line not in unwanted)
    return text
