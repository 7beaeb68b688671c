"""Quick looks at what a column holds."""

import re
from collections.abc import Callable, Sequence

import pyarrow as pa

from sparkbpa.io.arrow import is_text
from sparkbpa.io.time.languages import in_english
from sparkbpa.io.time.words import DATE

UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__|index")
_MAY_HAVE_A_YEAR = re.compile(r"\d{4}|\D\d\d$|^\d\d\D")


def sample(column: pa.ChunkedArray) -> list[str]:
    """The first cells that are not empty, as text in upper case."""
    if pa.types.is_nested(column.type) or pa.types.is_binary(column.type):
        return []
    cells = column[:200].cast(pa.string()).to_pylist()
    return [cell.strip().upper() for cell in cells if cell and cell.strip()]


def mostly(test: Callable[[str], object], column: pa.ChunkedArray) -> bool:
    """Whether most of the first cells that have a digit pass a test."""
    cells = [cell for cell in sample(column) if re.search(r"\d", cell)]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def holds_dates(column: pa.ChunkedArray, is_named_like_time: bool = False) -> bool:
    """Whether a column has a type of dates, or text that mostly starts like one."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return True
    if not is_text(column.type):
        return False
    if mostly(DATE.match, column):
        return True
    with_years = [cell for cell in sample(column) if _MAY_HAVE_A_YEAR.search(cell)]
    n_dates = sum(bool(DATE.match(cell)) for cell in in_english(with_years, is_named_like_time))
    return 2 * n_dates > len(sample(column))


def distinct(data: pa.Table, names: Sequence[str]) -> int:
    """The number of different rows in some columns."""
    columns = list(dict.fromkeys(names))
    if not columns:
        return 1
    return len(data.select(columns).group_by(columns).aggregate([]))
