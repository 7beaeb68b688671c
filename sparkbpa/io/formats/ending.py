"""Where a table's data end, in a text file or a worksheet.

They end at the last row that holds a number or a date, before any row that heads another table.
What follows is skipped with a warning, but a table on the same times joins the first.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.header import Row, kind_of
from sparkbpa.io.vocabulary import MISSING, NTH_PERIOD, START_DATE, squeezed
from sparkbpa.model.names import listing

_WORD = re.compile(r"[^\W\d]{4}")


def holds_data(row: Row) -> bool:
    """Whether a row has a number or a date. So has a name beside codes for missing values."""
    first, *others = [cell.strip() for cell in row] or [""]
    if first and (kind_of(first) == "date" or not _WORD.search(first)) and not any(others):
        return True
    return kind_of(first) == "date" or any(_is_value(cell) for cell in others)


def _is_value(cell: str) -> bool:
    is_number = any(map(str.isdigit, cell)) and not _WORD.search(cell)
    return is_number or kind_of(cell) == "date" or (bool(cell) and cell.casefold() in MISSING)


def count_data_rows(count: int, row: Callable[[int], Row], notes: Notes) -> int:
    """How many of `count` rows are left without the notes at their end."""
    end = count
    while end and not holds_data(row(end - 1)):
        end -= 1
    if not end:  # No row is like data, so the later stages must say what is wrong.
        return count
    firsts = (next(filter(None, row(number)), "").strip() for number in range(end, count))
    footnotes = list(filter(None, firsts))
    if footnotes:
        notes.warn(f"Footnotes under a table were skipped: {listing(footnotes)}.")
    return end


def heads_another_table(row: Row, below: Row, names: Row) -> bool:
    """Whether a row that follows a gap in the data is a header.

    It may instead repeat the table's own `names`, or be a caption, narrower than the row `below`.
    """
    cells = [cell for cell in row if cell]
    is_caption = holds_data(below) and sum(map(bool, below)) > len(cells) + 1
    is_own = cells == [name for name in names if name]
    return len(cells) > 1 and not (holds_data(row) or is_caption or is_own)


@dataclass(frozen=True)
class Part:
    """One of a file's tables, with the text above its header."""

    table: pa.Table
    preamble: str

    @classmethod
    def of(cls, table: pa.Table | InputError, names: Row, preamble: str) -> "Part":
        """A later table that cannot be read is skipped like any other, so it keeps only a name."""
        if isinstance(table, InputError):
            table = pa.table({next(filter(None, names)): pa.array([], pa.string())})
        return cls(table, preamble)


def as_one(parts: Sequence[Part], notes: Notes) -> pa.Table:
    """The first table, with the columns of each later one that has the same first column."""
    table, *others = map(_with_dates, parts)
    skipped = []
    for other in others:
        key, *names = other.column_names
        is_new = set(names).isdisjoint(table.column_names)
        if key == table.column_names[0] and is_new and other[0].equals(table[0]):
            table = pa.table([*table.columns, *other.columns[1:]], [*table.column_names, *names])
        else:
            skipped.append(key)
    if skipped:
        notes.warn(
            f"The file holds several tables or notes. Those that start with {listing(skipped)} "
            "were skipped. To read one, save it in a file of its own."
        )
    return table


def _with_dates(part: Part) -> pa.Table:
    """Analytics exports count days, weeks or months from a date in the text above."""
    table = part.table
    period = NTH_PERIOD.fullmatch(squeezed(table.column_names[0]))
    start = START_DATE.findall(part.preamble)
    if not (period and start and pc.all(pc.utf8_is_digit(table[0])).as_py()):
        return table
    first = pd.Period(start[-1], {"day": "D", "week": "W-SAT", "month": "M"}[period[1]])
    dates = [f"{(first + int(count)).start_time:%Y-%m-%d}" for count in table[0].to_pylist()]
    return table.set_column(0, "date", pa.array(dates))
