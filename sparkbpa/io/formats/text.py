"""Delimited text such as CSV: its encoding, its separator and its quotes."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.binary import not_a_text_table, refuse_binary
from sparkbpa.io.formats.ending import Part, as_one, heads_another_table
from sparkbpa.io.formats.header import HEAD_ROWS, NO_HEADER, find_header, warn_of_details
from sparkbpa.io.formats.paths import File
from sparkbpa.io.formats.rows import ROWS, tabulate, without_footnotes
from sparkbpa.io.limits import check_cells
from sparkbpa.model.refusals import or_refusal

BLOCK_BYTES = 16 << 20  # read at a time
LONGEST_VALUE = 25  # in bytes, on average, so that even a text without line ends has a limit
_DELIMITERS = "\t;|, "  # the comma comes late, as it also marks decimals
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# One line. Quotes that open a field may hold line breaks.
_LINE = re.compile(r'(?:[^"\n]+|(?<![^\n,;\t|])"[^"]*"|")*\n?')
_ESCAPED_QUOTE = re.compile(r'\\"[^",;\t|\r\n]')  # as Spark and R write a quote within quotes


def read_within_limit(file: File) -> bytes:
    """A text file's bytes. The values of a large one are counted first, a block at a time."""
    head = file.read(BLOCK_BYTES)
    if len(head) < BLOCK_BYTES:
        return head
    last_whole_line = head.split(b"\n")[-2:][0]
    n_gaps = len(last_whole_line.split()) - 1
    n_delimiters = max(last_whole_line.count(delimiter) for delimiter in b"\t;|,")
    width = 1 + max(n_gaps, n_delimiters)
    n_lines = 0
    n_bytes = 0
    with file.stream() as stream:
        for block in read_blocks(stream, BLOCK_BYTES):
            n_lines += block.count(b"\n")
            n_bytes += len(block)
            check_cells(max(n_lines * width, n_bytes // LONGEST_VALUE))
    return file.read()


def read_blocks(stream: pa.NativeFile, size: int) -> Iterator[bytes]:
    """The rest of a stream, `size` bytes at a time."""
    return iter(lambda: stream.read(size), b"")


def find_encoding(data: bytes, stated: str | None, notes: Notes) -> str:
    """The encoding that a byte-order mark or the user states, or else the likeliest."""
    refuse_binary(data)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if stated:
        return stated
    head = data[:200]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        text = data[: 1 << 22].decode(errors="replace")
        n_non_ascii = len(re.findall(r"[^\0-\x7f]", text))
        n_invalid = text.count("\ufffd")
        if n_invalid and n_non_ascii > 4 * n_invalid:
            return "utf-8"  # It has a stray byte, which `decode` points out.
        guess = _code_page(data)
        notes.warn(
            f"Text that is not UTF-8 was read as {guess}. If names look wrong, set --encoding."
        )
        return guess
    return "utf-8"


def _code_page(data: bytes) -> str:
    """Lone accents among ASCII letters are Western; detectors need whole words to go on."""
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^,;\t\n]*[\x80-\xff][^,;\t\n]*", data[: 1 << 16]))
    common = ["cp1251", "cp1250", "cp1252", "cp1253", "cp1256", "cp932", "gb18030", "cp949", "big5"]
    best = from_bytes(words, cp_isolation=common).best()
    return best.encoding if best else "latin-1"


def decode(data: bytes, encoding: str) -> str:
    """A text with plain line ends, composed accents and doubled quotes."""
    try:
        text = unicodedata.normalize("NFC", data.decode(encoding))
    except LookupError:
        raise InputError(f"--encoding takes a name such as cp1252, not {encoding!r}.") from None
    except UnicodeDecodeError as error:
        near = data[max(0, error.start - 20) : error.end + 20].decode(encoding, "replace")
        raise InputError(f"{near!r} is not {encoding}. Correct it, or set --encoding.") from None
    if "\0" in text:
        raise not_a_text_table()
    if "\\" in text and _ESCAPED_QUOTE.search(text):
        text = text.replace('\\"', '""')
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text


@dataclass(frozen=True)
class Dialect:
    """Where a text's table starts, and how its lines divide."""

    delimiter: str
    names: tuple[str, ...]
    preamble: str  # the text above the data, the header included
    details: tuple[str, ...] = ()  # the labels of the rows between the header and the data

    @classmethod
    def sniff(cls, text: str, header_row: int | None = None) -> Dialect:
        """The dialect of a text. `header_row` counts from 1, and 0 means that there is none."""
        head = _head(text)
        if sum(bool(line.strip()) for line in head) < 2:
            raise InputError("The file has no rows of data. Check the export that wrote it.")
        for delimiter in _DELIMITERS:
            if sum(delimiter in line for line in head) < 2:
                continue
            header = find_header([_fields(line, delimiter) for line in head], header_row)
            if header is None:
                continue
            names, data_start, details = header
            if delimiter == " " and _has_row_names(head[data_start : data_start + 5], len(names)):
                names = ["", *names]
            preamble = "".join(f"{line}\n" for line in head[:data_start])
            return cls(delimiter, tuple(names), preamble, details)
        raise InputError(
            f"Found no row of column names above rows of data. {NO_HEADER}. Fields must be "
            "separated by commas, semicolons, tabs, bars or spaces."
        )

    def whole_table(self, text: str, notes: Notes) -> pa.Table:
        """A file's data, which may be followed by further tables."""
        warn_of_details(self.details, notes)
        parts = []
        dialect = self
        start = len(self.preamble) if text.startswith(self.preamble) else 0
        for line in self._lines_after_gaps(text, start):
            names = _fields(line["row"], self.delimiter)
            below = _fields(line["below"] or "", self.delimiter)
            if heads_another_table(names, below, dialect.names):
                parts.append((dialect, text[start : line.start()]))
                dialect = Dialect(self.delimiter, tuple(names), line[0])
                start = line.end()
        parts.append((dialect, text[start:]))
        (_, first), *others = parts
        tables = [Part(self.table(first, notes), self.preamble)]
        for dialect, rows in others:
            table = or_refusal(dialect.table, rows, Notes())
            tables.append(Part.of(table, dialect.names, dialect.preamble))
        return as_one(tables, notes)

    def _lines_after_gaps(self, text: str, start: int) -> Iterator[re.Match[str]]:
        """Each `row` that follows a blank line, with any comments and titles between the two."""
        empty = rf"[ {self.delimiter}]*"
        title = rf"(?:#.*|[^\n{self.delimiter}]*{empty})\n"
        return re.compile(
            rf"\n{empty}\n(?:{title}){{0,20}}(?P<row>.+)(?=\n+(?P<below>.*)|)"
        ).finditer(text, start)

    def table(self, text: str, notes: Notes) -> pa.Table:
        """Lines of data as a table of text."""
        table = self._parse_with_arrow(text)
        if table is not None:
            return without_footnotes(table, notes)
        return tabulate(self.names, self._split(text), notes)

    def _split(self, text: str) -> pa.ListArray:
        """The fields of each line that is neither blank nor a comment."""
        lines = [line for line in text.split("\n") if line.strip() and not self._is_comment(line)]
        if self.delimiter == " ":
            lines = [line.strip().replace("\t", " ") for line in lines]
        if any('"' in line for line in lines):
            # Python's reader refuses spaces after a closing quote.
            padding = re.compile(rf'(?<=") +(?=[{self.delimiter.strip()}\n]|$)')
            unpadded = (padding.sub("", line) if '" ' in line else line for line in lines)
            return pa.array(_split_quoted(unpadded, self.delimiter, strict=True), ROWS)
        if self.delimiter == " ":
            return pc.ascii_split_whitespace(pa.array(lines, pa.string()))
        return pc.split_pattern(pa.array(lines, pa.string()), self.delimiter)

    def _parse_with_arrow(self, text: str) -> pa.Table | None:
        """The table by Arrow's parser, or None where that might differ from `_split`.

        It is several times as fast on narrow tables, and agrees on tidy lines.
        """
        if self.delimiter == " " or len(self.names) > 100 or not all(self.names):
            return None
        n_quotes = text.count('"')
        if n_quotes % 2:
            return None
        if n_quotes and (f'{self.delimiter} "' in text or '  "' in text):
            return None  # Arrow does not see a quote that follows padding.
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(text.encode()),
                arrow_csv.ReadOptions(use_threads=False, column_names=self.names),
                arrow_csv.ParseOptions(delimiter=self.delimiter),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(self.names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        columns = [pc.utf8_trim_whitespace(column) for column in table.columns]
        if n_quotes and len(table) != text.strip("\n").count("\n") + 1:
            return None  # Quotes may have joined some lines.
        if not pc.min(pc.binary_length(columns[0])).as_py():
            return None  # A row whose first cell is empty may be blank.
        return pa.table(columns, list(self.names))

    def _is_comment(self, line: str) -> bool:
        """A series may be named #flu, so a comment must also be too short for a row."""
        return line[0] in "#`" and len(_fields(line, self.delimiter)) != len(self.names)


def _head(text: str) -> list[str]:
    """The first lines, and fewer where they are very long. A quoted line break ends no line."""
    lines = [line[0] for line in islice(_LINE.finditer(text), HEAD_ROWS)]
    sizes = np.cumsum([len(line) for line in lines])
    within_a_mebibyte = int(np.searchsorted(sizes, 1 << 20))
    past_the_titles = int(np.argmax(sizes > 10_000)) + 8
    enough = max(within_a_mebibyte, past_the_titles)
    return [line.removesuffix("\n") for line in lines[:enough]]


def _has_row_names(lines: Sequence[str], n_headings: int) -> bool:
    """R's write.table opens each line with a quoted name, and gives these no heading."""
    filled = [line for line in lines if line]
    return all(line[0] == '"' and len(_fields(line, " ")) == n_headings + 1 for line in filled)


def _split_quoted(
    lines: Iterable[str], delimiter: str, strict: bool = False
) -> Iterable[list[str]]:
    csv.field_size_limit(1 << 30)  # A packed series is one field.
    try:
        ended = (line + "\n" for line in lines)
        yield from csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
    except csv.Error as error:
        raise InputError(f"A quote is left open or astray ({error}). Correct it.") from None


def _fields(line: str, delimiter: str) -> list[str]:
    """The cells of one line. A header may be written as a comment."""
    line = re.sub(r"^#+ +", "", line)
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    return [cell.strip() for row in _split_quoted([line], delimiter) for cell in row]
