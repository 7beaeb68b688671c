"""Numbers as people write them, and the codes that stand for missing ones."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError
from sparkbpa.io.arrow import is_numeric, is_text
from sparkbpa.io.vocabulary import MISSING, VALUE_FLAGS
from sparkbpa.model.names import listing
from sparkbpa.model.read_options import ColumnOptions

VOTERS = 2000  # about the most distinct cells that are read to tell numbers from words
BLOCK = 256  # columns that are parsed in one call
_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?((\d{1,3}(,\d\d)*(,\d{3})+|\d+)(\.\d*)?|\.\d+)(e[-+]?\d+)?")
_THOUSANDS_GAP = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}\b)")  # as in 1 234 or 1'234
_UNITS_AND_PADDING = re.compile(r"[%$€£¥]|(?<!\d) | (?!\d)")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")  # as accountants write it: (12) or 12-
_WITH_UNIT = re.compile(
    r"([-+\u2212]?\d(?:[\d.,\s]*\d)?)\s*"
    r"((?![eE][-+]?\d)[°‰]?[^\W\d_]\S{0,11}(?: [^\W\d_]{1,3})?|[°‰])"
)
_SWAP_MARKS = str.maketrans(",.", ".,")


@dataclass(frozen=True)
class NumberFormat:
    """How one table writes its numbers."""

    comma: bool  # whether the decimal mark is a comma
    codes: tuple[str, ...]  # further ways to say missing
    units: frozenset[str] = frozenset()  # each follows every number of some column, as kWh may

    @classmethod
    def detect(
        cls, columns: Sequence[pa.ChunkedArray], delimiter: str, options: ColumnOptions
    ) -> NumberFormat:
        """Any cell that can be read in only one way settles the decimal mark for the table."""
        texts = [column for column in columns if is_text(column.type)]
        units = [_unit_of(column) for column in texts]
        texts = [
            pc.replace_substring(column, unit, "") if unit else column
            for column, unit in zip(texts, units, strict=True)
        ]
        chunks = [_as_string(chunk) for column in texts for chunk in column.chunks]
        mark = options.decimal or _decimal_mark(pa.chunked_array(chunks, pa.string()), delimiter)
        return cls(mark == "comma", options.na_values, frozenset(filter(None, units)))

    def read(self, cells: pa.Array | pa.ChunkedArray, name: str) -> np.ndarray:
        """Floats, NaN where missing. float32 stays float32, and is not copied without need."""
        if is_text(cells.type):
            values = self._from_text(cells, name)
        elif is_numeric(cells.type) or pa.types.is_null(cells.type):
            floats = cells if cells.type == pa.float32() else cells.cast(pa.float64(), safe=False)
            values = floats.to_numpy(zero_copy_only=False)
        else:
            raise InputError(
                f"Column {name!r} holds {cells.type}, not numbers. Name another with --value-col."
            )
        return self._without_codes(values)

    def read_plain(self, data: pa.Table, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Of many columns, most of those that hold plain numbers as text, a block at a time."""
        columns = dict(zip(data.column_names, data.columns, strict=True))
        texts = [name for name in names if columns[name].type == pa.string()]
        if len(texts) <= BLOCK:
            return {}
        parsed: dict[str, np.ndarray] = {}
        for start in range(0, len(texts), BLOCK):
            block = texts[start : start + BLOCK]
            chunks = [chunk for name in block for chunk in columns[name].chunks]
            cells = pa.chunked_array(chunks, pa.string()).combine_chunks()
            values = self._cast(self._with_nulls(cells))
            if values is not None:
                by_column = self._without_codes(values).reshape(len(block), -1)
                parsed.update(zip(block, by_column, strict=True))
        return parsed

    def holds_numbers(self, cells: pa.ChunkedArray) -> bool:
        """Whether a column is one of numbers, perhaps with a few typing errors, and not words."""
        if not is_text(cells.type):
            return is_numeric(cells.type) or pa.types.is_null(cells.type)
        return self._cast(cells) is not None or self._is_mostly_numbers(cells)

    def read_if_numbers(self, cells: pa.ChunkedArray, name: str) -> np.ndarray | None:
        """What `read` gives, or None unless the column `holds_numbers`. Text is cast only once."""
        if not is_text(cells.type):
            return self.read(cells, name) if self.holds_numbers(cells) else None
        values = self._cast(cells)
        if values is None:
            if not self._is_mostly_numbers(cells):
                return None
            values = self._from_irregular_text(cells, name)
        return self._without_codes(values)

    def reads_whole(self, cells: pa.ChunkedArray) -> bool:
        """Whether every cell of a column of text is a number or missing."""
        if self._cast(cells) is not None:
            return True
        texts = cells.unique().drop_null().to_pylist()
        return all(self._number(text) is not None for text in texts)

    def _is_mostly_numbers(self, cells: pa.ChunkedArray) -> bool:
        counts = pc.value_counts(cells.drop_null())
        if len(counts) > VOTERS:
            counts = pc.value_counts(cells.drop_null()[:: len(cells) // VOTERS])
        votes = [self._vote(text) for text in counts.field("values").to_pylist()]
        return bool(np.dot(votes, counts.field("counts").to_numpy()) >= 0)

    def _vote(self, text: str) -> int:
        """1 for a number with either decimal mark, -1 for a word, and 0 for a missing value."""
        number = self._number(text)
        if number is None:
            return -1 if _parse(text, not self.comma) is None else 1
        return 0 if math.isnan(number) else 1

    def _with_nulls(self, cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        """The text with nulls for the commonest missing values, so that Arrow can cast the rest."""
        return pc.if_else(pc.is_in(cells, pa.array(["", "NA", *self.codes])), None, cells)

    def _without_codes(self, values: np.ndarray) -> np.ndarray:
        """The values with NaN for infinities and for the codes of missing values."""
        missing = np.isinf(values)
        for code in self._numeric_codes:
            missing |= values == values.dtype.type(code)
        if not missing.any():
            return values
        return np.where(missing, np.nan, values).astype(values.dtype)

    @cached_property
    def _numeric_codes(self) -> list[float]:
        numbers = (_parse(code, comma=self.comma and "," in code) for code in self.codes)
        return [number for number in numbers if number is not None]

    def _cast(self, cells: pa.Array | pa.ChunkedArray) -> np.ndarray | None:
        """Text as floats by Arrow's fast cast, or None unless every cell is a plain number."""
        if self.comma:
            return None
        try:
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None

    def _from_text(self, cells: pa.Array | pa.ChunkedArray, name: str) -> np.ndarray:
        values = self._cast(cells)
        return self._from_irregular_text(cells, name) if values is None else values

    def _from_irregular_text(self, cells: pa.Array | pa.ChunkedArray, name: str) -> np.ndarray:
        """Text that Arrow cannot cast as it is. At worst, Python parses each distinct cell."""
        cells = self._with_nulls(cells)
        values = self._cast(cells)
        if values is not None:
            return values
        distinct = pc.unique(cells)
        numbers = [self._number(text or "") for text in distinct.to_pylist()]
        if None in numbers:
            word = distinct[numbers.index(None)].as_py()[:60]
            mark = "" if _parse(word, not self.comma) is None else " with the table's decimal mark"
            raise InputError(
                f"{word!r} in column {name!r} is not a number{mark}. Correct it, pass it to "
                "--na-values if it means missing, or leave the column out with --exclude."
            )
        if self.units:
            self._refuse_mixed_units(distinct.drop_null().to_pylist(), name)
        return np.array(numbers, float)[pc.index_in(cells, distinct).to_numpy()]

    def _refuse_mixed_units(self, texts: Sequence[str], name: str) -> None:
        units = {self._split_unit(text)[1] for text in texts} - {""}
        if len(units) > 1:
            raise InputError(
                f"Column {name!r} mixes the units {listing(sorted(units))}. Write it in one, or "
                "leave it out with --exclude."
            )

    def _split_unit(self, text: str) -> tuple[str, str]:
        """A cell without any of the table's units, and that unit."""
        found = _WITH_UNIT.fullmatch(text.strip()) if self.units else None
        return (found[1], found[2]) if found and found[2] in self.units else (text, "")

    def _number(self, text: str) -> float | None:
        """A cell's number. It is NaN for a missing value, and None for a word."""
        bare = VALUE_FLAGS.sub("", self._split_unit(text)[0].strip()).casefold()
        if bare in MISSING or any(bare == code.casefold() for code in self.codes):
            return np.nan
        return _TRUTHS.get(bare, _parse(bare, self.comma))


class ParsedColumns:
    """The columns of one table as floats, each of shape (n_rows,) and parsed at most once.

    Parameters
    ----------
    table
        The table, whose cells may be text.
    names
        The columns that will be asked for. Many columns of plain numbers are parsed together.
    numbers
        How the table writes its numbers.
    """

    def __init__(self, table: pa.Table, names: Sequence[str], numbers: NumberFormat) -> None:
        self.table = table
        self._numbers = numbers
        self._values = numbers.read_plain(table, names)

    def values(self, name: str) -> np.ndarray:
        """A column's values. A word among them is refused."""
        if name not in self._values:
            self._values[name] = self._numbers.read(self.table[name], name)
        return self._values[name]

    def values_if_numbers(self, name: str) -> np.ndarray | None:
        """A column's values, or None if it is no column of numbers."""
        if name not in self._values:
            values = self._numbers.read_if_numbers(self.table[name], name)
            if values is None:
                return None
            self._values[name] = values
        return self._values[name]

    def holds_numbers(self, name: str) -> bool:
        """Whether a column is one of numbers. A few words among them are not refused."""
        return name in self._values or self._numbers.holds_numbers(self.table[name])


def _unit_of(column: pa.ChunkedArray) -> str | None:
    """The unit that follows every number at the top of a column of measurements.

    Labels such as "5 years" are few, and whole.
    """
    first = column[0].as_py() if len(column) else None
    if first and not re.search(r"[^\d.,-]", first):  # This spares a wide table a longer look.
        return None
    cells = [cell for cell in column[:200].to_pylist() if cell and cell.casefold() not in MISSING]
    cells = [cell for cell in cells if cell != "0"]  # Zero needs no unit.
    found = [_WITH_UNIT.fullmatch(cell.strip()) for cell in cells]
    numbers = {each[1] for each in found if each}
    units = {each[2] for each in found if each}
    if not all(found) or len(units) != 1:
        return None
    has_fractions = any(not number.isdigit() for number in numbers)
    return units.pop() if has_fractions or len(numbers) > min(20, len(cells) / 2) else None


def _as_string(chunk: pa.Array) -> pa.Array:
    # Even a cast that changes nothing takes time, and a wide table has many chunks.
    return chunk if chunk.type == pa.string() else chunk.cast(pa.string())


def _parse(text: str, comma: bool) -> float | None:
    """A number such as 1 234, $5 or (12), or None. `comma` says that a comma marks decimals."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    if text.endswith("未満"):  # Japanese writes "less than" after the number.
        text = "<" + text.removesuffix("未満").strip()
    text = _THOUSANDS_GAP.sub("", text)
    if comma:
        text = text.translate(_SWAP_MARKS)
    text = _UNITS_AND_PADDING.sub("", text)
    negative = _NEGATIVE.fullmatch(text)
    if negative:
        text = "-" + (negative[1] or negative[2])
    digits = text.removeprefix("<")
    if not _NUMBER.fullmatch(digits):
        return None
    number = float(digits.replace(",", ""))
    # Google Trends' "<1" is above zero, so the middle of the range is taken.
    return number / 2 if text.startswith("<") else number


def _decimal_mark(cells: pa.ChunkedArray, delimiter: str) -> str:
    """Whichever of "point" and "comma" reads more of the cells that tell the two apart."""
    if delimiter != ";" and not pc.any(pc.match_substring(cells, ",")).as_py():
        return "point"
    marked = cells.filter(pc.match_substring_regex(cells, r"^[^\pL]*\d[.,]\d[^\pL]*([eE].\d+)?$"))
    is_ambiguous = pc.match_substring_regex(marked, r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$")  # as 1,234
    telling = marked.filter(pc.invert(is_ambiguous))[:100_000].to_pylist()
    n_points = sum(_parse(text, comma=False) is not None for text in telling)
    n_commas = sum(_parse(text, comma=True) is not None for text in telling)
    if n_points != n_commas:
        return "point" if n_points > n_commas else "comma"
    ambiguous = marked.filter(is_ambiguous)
    if len(ambiguous) == 0 or delimiter == ",":
        return "point"
    raise InputError(
        f"In numbers such as {ambiguous[0].as_py()!r} the mark may set off decimals or thousands. "
        "Name the decimal mark with --decimal point or --decimal comma."
    )
