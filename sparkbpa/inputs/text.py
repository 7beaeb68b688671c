"""Delimited text and spreadsheets as saved: find the table among titles, notes and blank lines."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from sparkbpa.errors import InputError
from sparkbpa.inputs.dates import DATE, YEAR, role
from sparkbpa.inputs.reading import Notes, listing

HEAD_ROWS = 400  # the header is sought among these
_DELIMITERS = "\t;|, "  # the comma comes late, as it also marks decimals
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ROWS = pa.list_(pa.string())


def find_encoding(data: bytes, stated: str | None, notes: Notes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if stated:
        return stated
    if data[:200].count(0) > len(data[:200]) / 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        text = data[: 1 << 22].decode(errors="replace")
        if len(re.findall(r"[^\0-\x7f]", text)) > 4 * text.count("\ufffd") > 0:
            return "utf-8"  # with a stray byte, which `decode` points out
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


def decode(data: bytes, encoding: str) -> list[str]:
    """The lines of a text."""
    try:
        text = unicodedata.normalize("NFC", data.decode(encoding))
    except LookupError:
        raise InputError(f"--encoding takes a name such as cp1252, not {encoding!r}.") from None
    except UnicodeDecodeError as error:
        near = data[max(0, error.start - 20) : error.end + 20].decode(encoding, "replace")
        raise InputError(f"{near!r} is not {encoding}. Correct it, or set --encoding.") from None
    if "\0" in text:
        raise InputError("This is not a text table. Save it as CSV, xlsx or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


@dataclass(frozen=True)
class Dialect:
    """Where a text's table starts, and how its lines divide."""

    delimiter: str
    names: tuple[str, ...]
    skip: int  # lines above the data, the header included

    @classmethod
    def sniff(cls, lines: Sequence[str]) -> Dialect:
        head = lines[:HEAD_ROWS]
        if sum(bool(line.strip()) for line in head) < 2:
            raise InputError("The file has no rows of data. Check the export that wrote it.")
        head = _shorten(head)
        for delimiter in _DELIMITERS:
            if sum(delimiter in line for line in head) < 2:
                continue
            rows = [_fields(line, delimiter) for line in head]
            if (at := find_header(rows)) is not None:
                return cls(delimiter, tuple(_fields(lines[at], delimiter)), at + 1)
        raise InputError(
            "Found no row of column names above rows of data. Add a header, and separate fields "
            "with commas, semicolons, tabs or spaces."
        )

    def table(self, lines: Sequence[str], notes: Notes) -> pa.Table:
        """Lines of data as a table of text."""
        if (regular := self._regular(lines)) is not None:
            return regular
        lines = [line for line in lines if line.strip() and not self._is_comment(line)]
        if self.delimiter == " ":
            lines = [line.strip().replace("\t", " ") for line in lines]
        if any('"' in line for line in lines):
            padding = re.compile(rf'(?<=") +(?=[{self.delimiter.strip()}\n]|$)')
            unpadded = (padding.sub("", line) if '" ' in line else line for line in lines)
            rows = pa.array(_quoted(unpadded, self.delimiter, strict=True), _ROWS)
        elif self.delimiter == " ":
            rows = pc.ascii_split_whitespace(pa.array(lines, pa.string()))
        else:
            rows = pc.split_pattern(pa.array(lines, pa.string()), self.delimiter)
        return tabulate(self.names, rows, notes)

    def _regular(self, lines: Sequence[str]) -> pa.Table | None:
        """Arrow's parser is several times as fast on narrow tables, and agrees on tidy lines."""
        if self.delimiter == " " or len(self.names) > 100 or not all(self.names):
            return None
        text = "\n".join(lines)
        if f'{self.delimiter} "' in text or '  "' in text:
            return None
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
        every_line = len(table) == len(lines) - lines.count("") and text.count('"') % 2 == 0
        tidy = every_line and pc.min(pc.binary_length(columns[0])).as_py()
        return pa.table(columns, list(self.names)) if tidy else None

    def _is_comment(self, line: str) -> bool:
        """A series may be named #flu, so a comment must also be too short for a row."""
        return line[0] in "#`" and len(_fields(line, self.delimiter)) != len(self.names)


def _shorten(lines: Sequence[str]) -> Sequence[str]:
    """Fewer lines, where they are very long."""
    sizes = np.cumsum([len(line) for line in lines])
    return lines[: max(int(np.searchsorted(sizes, 1 << 20)), int(np.argmax(sizes > 10_000)) + 8)]


def _quoted(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterable[list[str]]:
    csv.field_size_limit(1 << 30)  # a packed series is one field
    try:
        ended = (line + "\n" for line in lines)
        yield from csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
    except csv.Error as error:
        raise InputError(f"A quote is left open or astray ({error}). Correct it.") from None


def _fields(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"^#+ +", "", line)
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    return [cell.strip() for row in _quoted([line], delimiter) for cell in row]


def _kind(cell: str) -> str:
    return "date" if DATE.match(cell) else "number" if re.match(r"[-+\[]?\.?\d", cell) else "text"


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The row of column names: the most name-like of the rows above the first run of data."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    lower = [rows[at] for at in filled[len(filled) // 2 :] if len(rows[at]) > 1][-20:]
    kinds = Counter((_kind(cell), k) for row in lower for k, cell in enumerate(row[:50]))
    usual = sorted(key for key, n in kinds.items() if key[0] != "text" and 2 * n >= len(lower))
    if not usual or 4 * len(lower) < min(20, len(filled) // 2):
        return None
    kind, column = usual[0]
    width = Counter(map(len, lower)).most_common(1)[0][0]
    used = int(np.median([max(k for k, cell in enumerate(row) if cell) + 1 for row in lower]))

    def is_data(at: int) -> bool:
        cells = rows[at][column : column + 3]
        years = [int(cell) for cell in cells if YEAR.fullmatch(cell)]
        heads_years = len(years) == 3 and years[0] + 2 == years[1] + 1 == years[2]
        return bool(cells) and _kind(cells[0]) == kind and not role(cells[0]) and not heads_years

    def merit(at: int) -> tuple[bool, bool, int, int]:
        names = set(rows[at]) - {""}
        return len(rows[at]) == width, any(map(role, rows[at][:50])), len(names), at

    runs = (k for k in range(1, len(filled)) if all(map(is_data, filled[k : k + 3])))
    above = filled[: next(runs, len(filled))]
    headers = [at for at in above if not is_data(at) and len(rows[at]) >= max(2, used - 1)]
    full = [at for at in headers if 2 * sum(map(bool, rows[at])) >= used]
    return max(full, key=merit, default=None)


def tabulate(names: Sequence[str], rows: pa.ListArray, notes: Notes) -> pa.Table:
    """Rows of cells as columns, less the rows that are empty."""
    cells = pc.utf8_trim_whitespace(rows.flatten())
    lengths = pc.list_value_length(rows).to_numpy()
    starts = np.cumsum(lengths) - lengths
    filled = np.r_[0, np.cumsum(pc.binary_length(cells).to_numpy() > 0, dtype=np.int32)]
    counts = filled[starts + lengths] - filled[starts]
    spilt = filled[starts + lengths] > filled[starts + np.minimum(lengths, len(names))]
    needed = max(k for k, name in enumerate(names) if name) + 1
    if spilt.any():
        row = rows[int(spilt.argmax())].as_py()
        raise InputError(
            f"The row that starts {listing(row[:3])} has {len(row)} fields, but the header has "
            f"{len(names)}. Quote the values that hold the separator, or correct the row."
        )
    if (short := (lengths < needed) & (counts > 0)).any():
        notes.warn(
            "Some rows have fewer fields than the header, such as the one that starts "
            f"{listing(rows[int(short.argmax())].as_py()[:2])}. What they lack counts as missing."
        )
    kept = (counts > 1) | ((counts == 1) & ~short)
    starts, lengths = starts[kept], lengths[kept]
    columns = [cells.take(pa.array(starts + k, mask=lengths <= k)) for k in range(len(names))]
    return pa.table(columns, [name or f"Unnamed: {k}" for k, name in enumerate(names)])


def read_workbook(data: bytes, notes: Notes) -> pa.Table:
    """The first sheet that holds a table."""
    from openpyxl import load_workbook

    try:
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (KeyError, OSError, zipfile.BadZipFile):
        raise InputError("This is not an xlsx workbook. If it is an archive, unpack it.") from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        cells = sheet.iter_rows(values_only=True)
        rows = [["" if cell is None else str(cell).strip() for cell in row] for row in cells]
        width = max(map(len, islice(rows, HEAD_ROWS)), default=0)
        rows = [row + [""] * (width - len(row)) for row in rows]
        if (at := find_header(rows[:HEAD_ROWS])) is not None:
            if len(book.worksheets) > 1:
                notes.warn(f"Only the sheet {sheet.title!r} of the workbook was read.")
            return tabulate(rows[at], pa.array(rows[at + 1 :], _ROWS), notes)
    raise InputError("No sheet has a row of column names above rows of data. Add a header.")
