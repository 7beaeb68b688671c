"""Find the header among the titles and notes of a text file or a worksheet."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.time.words import DATE, YEAR, dated_heading, numbered_heading, role
from sparkbpa.io.vocabulary import DETAIL, FRED_CODES_ROW, METADATA, squeezed
from sparkbpa.model.names import listing

HEAD_ROWS = 400  # the header is sought among these
MOST_UNLABELLED = 5  # rows of details under a header
NO_HEADER = "Give its line with --header-row, or 0 if there is none"

Row = Sequence[str]


class Header(NamedTuple):
    names: Sequence[str]
    data_start: int  # the index of the row after the header and its details
    details: tuple[str, ...] = ()  # the labels of any rows such as Unit between it and the data


class _DataShape(NamedTuple):
    """What a row of data looks like in one table."""

    column: int  # the first that usually holds a date, or else a number
    kind: str  # of the cells in that column
    width: int  # the usual number of fields
    used_width: int  # the same without the empty fields at the end
    digits: set[tuple[int, ...]]  # of the cells of that kind

    def kind_of(self, cell: str) -> str:
        """Of dates in another language, only some look like dates, but all have the same digits."""
        kinds = {self.kind, kind_of(cell)}
        return self.kind if "date" in kinds and _digits(cell) in self.digits else kind_of(cell)


def find_header(rows: Sequence[Row], stated: int | None = None) -> Header | None:
    """The row that the user states, counting from 1, or one of times, or else the likeliest."""
    if stated is not None:
        return _stated_header(rows, stated)
    filled = [index for index, row in enumerate(rows) if any(row)]
    return _header_of_times(rows, filled) or _header_above_the_data(rows, filled)


def _stated_header(rows: Sequence[Row], line: int) -> Header | None:
    if line == 0:
        width = max(map(len, rows))
        return Header([_default_name(column) for column in range(width)], 0)
    if line > len(rows):
        return None
    names = rows[line - 1]
    if len(names) < 2:
        return None
    if DATE.match(names[0]):
        raise InputError(
            f"Line {line} starts with a date, so it is no header. Correct --header-row, or give it "
            "for one file as FILE=N."
        )
    return Header(names, line)


def _default_name(column: int) -> str:
    """Letters, as in a spreadsheet, and numbers once those run out."""
    label = chr(ord("A") + column) if column < 26 else column + 1
    return f"column {label}"


def _header_of_times(rows: Sequence[Row], filled: Sequence[int]) -> Header | None:
    """Times head a table only in its first full row. Lower down they are data, or details."""
    most_cells_above = 0
    for index, below in pairwise(filled):
        n_cells = _count_filled(rows[index])
        is_first_full_row = most_cells_above <= max(2, n_cells / 2)
        if is_first_full_row and _lists_times(rows[index]) and not _lists_times(rows[below]):
            return Header(rows[index], index + 1)
        most_cells_above = max(most_cells_above, n_cells)
    return None


def _lists_times(row: Row) -> bool:
    """Whether most of a row's cells are different dates, or a run of years or numbered steps."""
    cells = [cell for cell in row[:200] if cell]
    readings = (dated_heading(cell) or numbered_heading(cell) for cell in cells)
    times = [time for time in readings if time]
    n_distinct = len(set(times))
    if n_distinct < 3 or 2 * n_distinct <= len(cells):
        return False
    if kind_of(row[0]) != "text" and not all(map(dated_heading, times)):
        return False
    if not all(map(str.isdigit, times)):
        return True
    _, gap_counts = np.unique(np.diff([int(time) for time in times]), return_counts=True)
    is_evenly_spaced = gap_counts.max() > 0.8 * gap_counts.sum()
    return is_evenly_spaced and (len(times) > 5 or all(map(dated_heading, times)))


def _header_above_the_data(rows: Sequence[Row], filled: Sequence[int]) -> Header | None:
    """The most name-like of the rows above the first run of data."""
    shape = _data_shape(rows, filled)
    if shape is None:
        return None

    def is_data(index: int) -> bool:
        row = rows[index]
        if len(row) <= shape.column or shape.kind_of(row[shape.column]) != shape.kind:
            return False
        names_a_time = role(row[0] if index == filled[0] else row[shape.column])
        return not names_a_time

    def could_be_header(index: int) -> bool:
        row = rows[index]
        is_wide_enough = len(row) >= max(2, shape.used_width - 1)
        return is_wide_enough and not is_data(index) and 2 * _count_filled(row) >= shape.used_width

    def likelihood(index: int) -> tuple[int, ...]:
        row = rows[index]
        names_a_time = any(map(role, row[:50]))
        n_names = len(set(row[1:]) - {""})
        return len(row) == shape.width, names_a_time, not _is_detail(row), n_names, index

    above = filled
    for start in range(1, len(filled)):
        if all(map(is_data, filled[start : start + 3])):
            above = filled[:start]
            break
    candidates = [index for index in above if could_be_header(index)]
    if not candidates:
        return None
    best = max(candidates, key=likelihood)
    header = _header_of_two_rows(rows, best, above) or Header(rows[best], best + 1)
    return _past_details(header, rows, shape) if shape.kind == "date" else header


def _past_details(header: Header, rows: Sequence[Row], shape: _DataShape) -> Header:
    """The header with the rows under it that have no date where the data have theirs."""
    labels = []
    start = header.data_start
    for number in range(start, len(rows)):
        label = rows[number][shape.column] if len(rows[number]) > shape.column else ""
        if shape.kind_of(label) != "text" or label.casefold().startswith(FRED_CODES_ROW):
            break
        if any(rows[number]):
            labels.append(label)
            start = number + 1
    # Data that lack their dates are no details, so a few rows without a label are enough.
    if labels.count("") > MOST_UNLABELLED:
        return header
    return Header(header.names, start, tuple(labels))


def _digits(cell: str) -> tuple[int, ...]:
    """The length of each run of digits."""
    return tuple(map(len, re.findall(r"\d+", cell)))


def warn_of_details(labels: Sequence[str], notes: Notes) -> None:
    if labels:
        notes.warn(f"Rows that have no time were skipped under the header: {listing(labels)}.")


def _data_shape(rows: Sequence[Row], filled: Sequence[int]) -> _DataShape | None:
    """The shape of the last rows, which are surely data, or None if they are no table."""
    lower_half = [rows[index] for index in filled[len(filled) // 2 :]]
    sample = [row for row in lower_half if len(row) > 1][-20:]
    counts: Counter[tuple[str, int]] = Counter()
    for row in sample:
        counts.update((kind_of(cell), column) for column, cell in enumerate(row[:50]))
    usual = [
        (kind, column)
        for (kind, column), count in counts.items()
        if kind != "text" and 2 * count >= len(sample)
    ]
    if not usual or 4 * len(sample) < min(20, len(filled) // 2):
        return None
    kind, column = min(usual)  # "date" sorts before "number".
    width, _ = Counter(map(len, sample)).most_common(1)[0]
    used_width = int(np.median([length_when_trimmed(row) for row in sample]))
    cells = [row[column] for row in sample if len(row) > column]
    digits = {_digits(cell) for cell in cells if kind_of(cell) == kind}
    return _DataShape(column, kind, width, used_width, digits)


def _header_of_two_rows(rows: Sequence[Row], best: int, above: Sequence[int]) -> Header | None:
    """If the best row repeats names, that row joined to a neighbour that tells them apart."""
    if not _repeats_names(rows[best]):
        return None
    for upper in (best - 1, best):
        if upper in above and upper + 1 in above:
            names = _joined(rows[upper], rows[upper + 1])
            if not _repeats_names(names):
                return Header(names, upper + 2)
    return None


def _joined(upper: Row, lower: Row) -> list[str]:
    """A header of two rows, as in 'Close/AAPL'. An upper cell spans the empty ones after it."""
    names = []
    group = ""
    for above, name in zip_longest(upper[: len(lower)], lower, fillvalue=""):
        if above:
            group = above
        is_in_group = bool(group and name) and not role(name)
        names.append(f"{group}/{name}" if is_in_group else name)
    return names


def _is_detail(row: Row) -> bool:
    """Whether a row above the data gives a source, dates, a base or a year's summary."""
    others = {cell for cell in row[1:] if cell}
    is_labelled = bool(DETAIL.match(row[0])) and len(others) < 2
    is_labelled |= bool(METADATA.fullmatch(squeezed(row[0])))
    holds_dates = bool(others) and all(map(DATE.match, others))
    return is_labelled or holds_dates or bool(YEAR.fullmatch(row[0])) or "=100" in "".join(row)


def kind_of(cell: str) -> str:
    """Whether a cell starts like a `date`, a `number` or other `text`."""
    if DATE.match(cell):
        return "date"
    return "number" if re.match(r"[-+\[]?\.?\d", cell) else "text"


def _repeats_names(row: Row) -> bool:
    return len(set(row) - {""}) < _count_filled(row)


def _count_filled(row: Row) -> int:
    return sum(map(bool, row))


def length_when_trimmed(row: Row) -> int:
    """The number of cells up to the last that is not empty."""
    return max(column for column, cell in enumerate(row) if cell) + 1
