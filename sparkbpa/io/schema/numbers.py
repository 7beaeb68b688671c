"""Numbers as people write them, and the codes that stand for missing ones."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError
from sparkbpa.io.arrow import is_numeric, is_text
from sparkbpa.io.vocabulary import MISSING, VALUE_FLAGS
from sparkbpa.model.read_options import ColumnOptions

VOTERS = 2000  # about the most distinct cells that are read to tell numbers from words
BLOCK = 256  # columns that are parsed in one call
_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?((\d{1,3}(,\d\d)*(,\d{3})+|\d+)(\.\d*)?|\.\d+)(e[-+]?\d+)?")
_SWAP_MARKS = str.maketrans(",.", ".,")


@dataclass(frozen=True)
class NumberFormat:
    """How one table writes its numbers."""

    comma: bool  # the decimal mark
    codes: tuple[str, ...]  # further ways to say missing

    @classmethod
    def detect(
        cls, columns: Sequence[pa.ChunkedArray], delimiter: str, options: ColumnOptions
    ) -> NumberFormat:
        """Any cell that can be read in only one way settles the decimal mark for the table."""
        chunks = [c for col in columns if is_text(col.type) for c in col.chunks]
        chunks = [c if c.type == pa.string() else c.cast(pa.string()) for c in chunks]
        mark = options.decimal or _decimal_mark(pa.chunked_array(chunks, pa.string()), delimiter)
        return cls(mark == "comma", options.na_values)

    def read(self, cells: pa.Array | pa.ChunkedArray, name: str) -> np.ndarray:
        """Floats, NaN where missing. float32 stays float32, and is not copied without need."""
        if is_text(cells.type):
            values = self._from_text(cells, name)
        elif is_numeric(cells.type) or pa.types.is_null(cells.type):
            kept = cells if cells.type == pa.float32() else cells.cast(pa.float64(), safe=False)
            values = kept.to_numpy(zero_copy_only=False)
        else:
            raise InputError(
                f"Column {name!r} holds {cells.type}, not numbers. Name another with --value-col."
            )
        return self._without_codes(values)

    def read_plain(self, data: pa.Table, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Of many columns, most of those that hold plain numbers as text, a block at a time."""
        columns = dict(zip(data.column_names, data.columns, strict=True))
        found: dict[str, np.ndarray] = {}
        texts = [name for name in names if columns[name].type == pa.string()]
        for at in range(0, len(texts) if len(texts) > BLOCK else 0, BLOCK):
            block = texts[at : at + BLOCK]
            cells = pa.chunked_array([c for name in block for c in columns[name].chunks], "string")
            if (values := self._plain(self._with_nulls(cells.combine_chunks()))) is not None:
                rows = self._without_codes(values).reshape(len(block), -1)
                found.update(zip(block, rows, strict=True))
        return found

    def _with_nulls(self, cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        return pc.if_else(pc.is_in(cells, pa.array(["", "NA", *self.codes])), None, cells)

    def _without_codes(self, values: np.ndarray) -> np.ndarray:
        missing = np.isinf(values)
        for code in self._numeric_codes:
            missing |= values == values.dtype.type(code)
        return np.where(missing, np.nan, values).astype(values.dtype) if missing.any() else values

    def holds_numbers(self, cells: pa.ChunkedArray) -> bool:
        """Whether a column is one of numbers, perhaps with a few typing errors, and not words."""
        if not is_text(cells.type):
            return is_numeric(cells.type) or pa.types.is_null(cells.type)
        if self._plain(cells) is not None:
            return True
        counts = pc.value_counts(cells.drop_null())
        if len(counts) > VOTERS:
            counts = pc.value_counts(cells.drop_null()[:: len(cells) // VOTERS])
        weights = [self._vote(text) for text in counts.field("values").to_pylist()]
        return bool(np.dot(weights, counts.field("counts").to_numpy()) >= 0)

    def reads_whole(self, cells: pa.ChunkedArray) -> bool:
        """Whether every cell of a column of text is a number or missing."""
        distinct = () if self._plain(cells) is not None else cells.unique().drop_null().to_pylist()
        return all(self._number(text) is not None for text in distinct)

    def _vote(self, text: str) -> int:
        if (number := self._number(text)) is None:
            return -1 if _parse(text, not self.comma) is None else 1
        return int(number == number)  # a missing value abstains

    @cached_property
    def _numeric_codes(self) -> list[float]:
        numbers = (_parse(c, self.comma and "," in c) for c in self.codes)
        return [number for number in numbers if number is not None]

    def _plain(self, cells: pa.Array | pa.ChunkedArray) -> np.ndarray | None:
        with suppress(pa.ArrowInvalid):
            if not self.comma:
                return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return None

    def _from_text(self, cells: pa.Array | pa.ChunkedArray, name: str) -> np.ndarray:
        if (plain := self._plain(cells)) is not None:
            return plain
        if (plain := self._plain(cells := self._with_nulls(cells))) is not None:
            return plain
        distinct = pc.unique(cells)
        numbers = [self._number(text or "") for text in distinct.to_pylist()]
        if None in numbers:
            odd = distinct[numbers.index(None)].as_py()[:60]
            mark = "" if _parse(odd, not self.comma) is None else " with the table's decimal mark"
            raise InputError(
                f"{odd!r} in column {name!r} is not a number{mark}. Correct it, pass it to "
                "--na-values if it means missing, or leave the column out with --exclude."
            )
        return np.array(numbers, float)[pc.index_in(cells, distinct).to_numpy()]

    def _number(self, text: str) -> float | None:
        plain = VALUE_FLAGS.sub("", text.strip()).casefold()
        if plain in MISSING or any(plain == code.casefold() for code in self.codes):
            return np.nan
        return _TRUTHS.get(plain, _parse(plain, self.comma))


def _parse(text: str, comma: bool) -> float | None:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    text = "<" + text.removesuffix("未満").strip() if text.endswith("未満") else text
    text = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}\b)", "", text)
    text = re.sub(r"[%$€£¥]|(?<!\d) | (?!\d)", "", text.translate(_SWAP_MARKS) if comma else text)
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):
        text = "-" + (negative[1] or negative[2])
    below = text.startswith("<")  # Google Trends' "<1" is above zero: take the middle
    if not _NUMBER.fullmatch(text[below:]):
        return None
    return float(text[below:].replace(",", "")) / (1 + below)


def _decimal_mark(cells: pa.ChunkedArray, delimiter: str) -> str:
    if delimiter != ";" and not pc.any(pc.match_substring(cells, ",")).as_py():
        return "point"
    marked = cells.filter(pc.match_substring_regex(cells, r"^[^\pL]*\d[.,]\d[^\pL]*([eE].\d+)?$"))
    open_to_both = pc.match_substring_regex(marked, r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$")
    telling = marked.filter(pc.invert(open_to_both))[:100_000].to_pylist()
    points = sum(_parse(text, comma=False) is not None for text in telling)
    commas = sum(_parse(text, comma=True) is not None for text in telling)
    if points != commas:
        return "point" if points > commas else "comma"
    doubtful = marked.filter(open_to_both)
    if len(doubtful) == 0 or delimiter == ",":
        return "point"
    raise InputError(
        f"In numbers such as {doubtful[0].as_py()!r} the mark may set off decimals or thousands. "
        "Name the decimal mark with --decimal point or --decimal comma."
    )
