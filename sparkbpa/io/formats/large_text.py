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
from sparkbpa.io.formats.text import BLOCK_BYTES, Dialect, decode
from sparkbpa.model.panel import Panel
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.session import SessionFactory
from sparkbpa.spark.tasks import task_count

BYTES_PER_VALUE = 6


class Lines(NamedTuple):
    """The lines of a file that start within a range of its bytes. A compressed file is not cut."""

    file: File
    first: int = 0
    stop: int | None = None

    def blocks(self) -> Iterator[tuple[Keys, bytes]]:
        with errors_in(self.file.name), self.file.open() as stored:
            blocks = self._range(stored) if self.stop else self._stream(stored)
            yield from ((self.file.keys, block) for block in blocks if block)

    def _range(self, stored: pa.NativeFile) -> Iterator[bytes]:
        start, stop = (_next_line(stored, at) for at in (self.first, self.stop or 0))
        yield stored.read_at(stop - start, start)

    def _stream(self, stored: pa.NativeFile) -> Iterator[bytes]:
        stream, rest = pa.input_stream(stored, compression=self.file.codec), b""
        while data := stream.read(BLOCK_BYTES):
            block, _, rest = (rest + data).rpartition(b"\n")
            yield block
        yield rest


def _next_line(stored: pa.NativeFile, at: int) -> int:
    """Where the first line starts that does so at or after a byte, or else the file's end."""
    while 0 < at < stored.size():
        ahead = stored.read_at(1 << 16, at - 1)
        if (end := ahead.find(b"\n")) >= 0:
            return at + end
        at += len(ahead)
    return min(at, stored.size())


@dataclass(frozen=True)
class TextTable(LazyTable):
    """Files with one header. Their lines are read as a small file's are."""

    files: Sequence[File]
    encoding: str
    dialect: Dialect
    preamble: frozenset[str]  # the header and the lines above it
    spark: SessionFactory

    def panel(self, columns: Sequence[str]) -> Panel:
        spark, parse = self.spark(), self._parser(columns)
        if any(file.is_through_spark for file in self.files):
            return text_blocks(spark, self.files).pipe(parse)
        ranges = [lines for file in self.files for lines in _ranges(file)]
        tasks = SparkPanel.of_tasks(spark, ranges, task_count(spark, self.n_values()))
        tasks = replace(tasks, check_input=partial(check_unchanged, self.files))
        return tasks.pipe(lambda own: parse(block for lines in own for block in lines.blocks()))

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return self._parser(columns)(b for file in self.files for b in Lines(file).blocks())

    def n_values(self) -> int:
        return sum(file.text_bytes for file in self.files) // BYTES_PER_VALUE

    def has_header_of(self, file: File) -> bool:
        """Whether another file opens with the same lines, in a folder with the same keys."""
        own = self.files[0]
        if file.format != own.format or [*dict(file.keys)] != [*dict(own.keys)]:
            return False
        header = self._header
        with errors_in(file.name):
            return header.endswith(b"\n") and file.read(len(header)) == header

    @cached_property
    def _header(self) -> bytes:
        """The first file's lines before its data."""
        lines = self.files[0].read(1 << 16).splitlines(True)
        return b"".join(lines[: self.dialect.preamble.count("\n")])

    def _parser(self, columns: Sequence[str]) -> partial[Iterator[pa.RecordBatch]]:
        return partial(_parse, self.encoding, self.dialect, self.preamble, columns)


def _ranges(file: File) -> list[Lines]:
    if file.codec:
        return [Lines(file)]
    return [Lines(file, at, at + BLOCK_BYTES) for at in range(0, file.size, BLOCK_BYTES)]


def _parse(
    encoding: str,
    dialect: Dialect,
    skip: Set[str],
    columns: Sequence[str],
    blocks: Iterable[tuple[Keys, bytes]],
) -> Iterator[pa.RecordBatch]:
    for keys, block in blocks:
        text = decode(block, encoding)
        for line in filter(None, skip):
            text = text.removeprefix(line + "\n")
        if any(line in text for line in skip if line):
            text = "\n".join(line for line in text.split("\n") if line not in skip)
        table = with_keys(dialect.table(text, notes := Notes()), keys)
        yield from with_warnings(table.select(list(columns)), notes).to_batches()
