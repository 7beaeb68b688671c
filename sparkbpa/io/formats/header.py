"""Find the header and the data among the titles and notes of a text file or a worksheet."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.time.words import DATE, YEAR, dated_heading, numbered_heading, role
from sparkbpa.io.vocabulary import DETAIL
from sparkbpa.model.names import listing

HEAD_ROWS = 400  # the header is sought among these
ROWS = pa.list_(pa.string())
Header = tuple[Sequence[str], int]  # the column names, and the number of the row after them
NO_HEADER = "Give its line with --header-row, or 0 if there is none"


def _kind(cell: str) -> str:
    return "date" if DATE.match(cell) else "number" if re.match(r"[-+\[]?\.?\d", cell) else "text"


def find_header(rows: Sequence[Sequence[str]], stated: int | None = None) -> Header | None:
    """The row that the user states, counting from 1, or one of times, or else the likeliest."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    if stated is not None:
        return _stated_header(rows, stated)
    # Times head a table only in its first full row. Lower down they are data, or details.
    sizes = [sum(map(bool, rows[at])) for at in filled]
    for k, (at, below) in enumerate(pairwise(filled)):
        is_first = max(sizes[:k], default=0) <= max(2, sizes[k] / 2)
        if is_first and _lists_times(rows[at]) and not _lists_times(rows[below]):
            return rows[at], at + 1
    return _above_the_data(rows, filled)


def _stated_header(rows: Sequence[Sequence[str]], line: int) -> Header | None:
    if not line:
        return [f"column {chr(65 + k) if k < 26 else k + 1}" for k in range(max(map(len, rows)))], 0
    if line > len(rows) or len(names := rows[line - 1]) < 2:
        return None
    if DATE.match(names[0]):
        raise InputError(
            f"Line {line} starts with a date, so it is no header. Correct --header-row, or give it "
            "for one file as FILE=N."
        )
    return names, line


def _lists_times(row: Sequence[str]) -> bool:
    """Whether most of a row's cells are different dates, or a run of years or numbered steps."""
    cells = [cell for cell in row[:200] if cell]
    times = [time for cell in cells if (time := dated_heading(cell) or numbered_heading(cell))]
    if len({*times}) < 3 or 2 * len({*times}) <= len(cells):
        return False
    if _kind(row[0]) != "text" and not all(map(dated_heading, times)):
        return False
    if not all(map(str.isdigit, times)):
        return True
    _, counts = np.unique(np.diff([*map(int, times)]), return_counts=True)
    return counts.max() > 0.8 * counts.sum() and (len(times) > 5 or all(map(dated_heading, times)))


def _above_the_data(rows: Sequence[Sequence[str]], filled: Sequence[int]) -> Header | None:
    """The most name-like of the rows above the first run of data."""
    lower = [rows[at] for at in filled[len(filled) // 2 :] if len(rows[at]) > 1][-20:]
    kinds = Counter((_kind(cell), k) for row in lower for k, cell in enumerate(row[:50]))
    usual = sorted(key for key, n in kinds.items() if key[0] != "text" and 2 * n >= len(lower))
    if not usual or 4 * len(lower) < min(20, len(filled) // 2):
        return None
    kind, column = usual[0]
    width = Counter(map(len, lower)).most_common(1)[0][0]
    used = int(np.median([max(k for k, cell in enumerate(row) if cell) + 1 for row in lower]))

    def is_data(at: int) -> bool:
        cells = rows[at][column : column + 1]
        is_timed = role(rows[at][0]) if at == filled[0] else cells and role(cells[0])
        return bool(cells) and _kind(cells[0]) == kind and not is_timed

    def likelihood(at: int) -> tuple[int, ...]:
        row = rows[at]
        timed, names = any(map(role, row[:50])), set(row[1:]) - {""}
        return len(row) == width, timed, not _is_detail(row), len(names), at

    runs = (k for k in range(1, len(filled)) if all(map(is_data, filled[k : k + 3])))
    above = filled[: next(runs, len(filled))]
    headers = [at for at in above if not is_data(at) and len(rows[at]) >= max(2, used - 1)]
    full = [at for at in headers if 2 * sum(map(bool, rows[at])) >= used]
    if not full:
        return None
    best = max(full, key=likelihood)
    if _has_twins(rows[best]):
        for at in (best - 1, best):
            if {at, at + 1} <= {*above} and not _has_twins(names := _stacked(*rows[at : at + 2])):
                return names, at + 2
    return rows[best], best + 1


def _is_detail(row: Sequence[str]) -> bool:
    """Whether a row above the data gives a source, dates, a base or a year's summary."""
    others = {cell for cell in row[1:] if cell}
    is_labelled = bool(DETAIL.match(row[0])) and len(others) < 2
    holds_dates = bool(others) and all(map(DATE.match, others))
    return is_labelled or holds_dates or bool(YEAR.fullmatch(row[0])) or "=100" in "".join(row)


def _has_twins(names: Sequence[str]) -> bool:
    return len({*names} - {""}) < sum(map(bool, names))


def _stacked(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """A header of two rows, as in 'Close/AAPL'. An upper cell spans the empty ones after it."""
    names, group = [], ""
    for above, name in zip_longest(upper[: len(lower)], lower, fillvalue=""):
        group = above or group
        names.append(f"{group}/{name}" if group and name and not role(name) else name)
    return names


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
    columns: list[pa.Array] = []
    for some in np.array_split(np.arange(len(names)), 1 + len(names) * len(starts) // (1 << 20)):
        places = pa.array((starts + some[:, None]).ravel(), mask=(lengths <= some[:, None]).ravel())
        taken = cells.take(places)
        columns += [taken.slice(k * len(starts), len(starts)) for k in range(len(some))]
    headings = [name or f"Unnamed: {k}" for k, name in enumerate(names)]
    return without_footnotes(pa.table(columns, headings), notes)


def without_footnotes(table: pa.Table, notes: Notes) -> pa.Table:
    """Footnotes are the last rows that have words in their first cell, and no other cell."""

    def is_note(at: int) -> bool:
        cells = (column[at].as_py() for column in table.itercolumns())
        first = next(cells)
        worded = not first or (re.search(r"[^\W\d]{4}", first) and not DATE.match(first))
        return bool(worded) and not any(cells)

    end = len(table)
    while end and is_note(end - 1):
        end -= 1
    if words := [cell for cell in table[0][end:].to_pylist() if cell]:
        notes.warn(f"Footnotes under a table were skipped: {listing(words)}.")
    return table[:end]
