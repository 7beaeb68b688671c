"""Which columns beside the time and the ids are no series, and why."""

from collections.abc import Sequence, Set

import numpy as np
import pyarrow as pa

from sparkbpa.io import vocabulary
from sparkbpa.io.arrow import is_text
from sparkbpa.io.cells import sample
from sparkbpa.io.schema.numbers import ParsedColumns
from sparkbpa.io.time.words import dated_heading, hinted_role, role
from sparkbpa.io.vocabulary import NO, YES, squeezed

_HIGHEST = {  # the largest value of each part of a date; years are known by being large instead
    "year": 0,
    "quarter": 4,
    "month": 12,
    "week": 53,
    "day": 31,
    "hour": 24,
    "minute": 59,
    "second": 59,
}
EMPTY = "empty"
_BOOKKEEPING = "bookkeeping (see --value-col)"


def partial_flags(data: pa.Table, names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The columns that flag rows as partial, each with the cells, in lower case, that do so."""
    flags: dict[str, tuple[str, ...]] = {}
    for name in names:
        word = squeezed(name)
        if vocabulary.COMPLETE.fullmatch(word) and _holds_yes_or_no(data[name]):
            flags[name] = NO
        elif vocabulary.PARTIAL.fullmatch(word) and _holds_yes_or_no(data[name]):
            flags[name] = YES
        elif word in vocabulary.STATUS_NAMES and is_text(data[name].type):
            statuses = {str(cell).lower() for cell in data[name].unique().to_pylist()}
            partial_statuses = tuple(filter(vocabulary.PARTIAL.fullmatch, statuses))
            if partial_statuses:
                flags[name] = partial_statuses
    return flags


def _holds_yes_or_no(column: pa.ChunkedArray) -> bool:
    return {cell.lower() for cell in sample(column)} <= {*YES, *NO}


def why_no_series(
    columns: ParsedColumns, names: Sequence[str], labels: Sequence[str], is_long: bool
) -> dict[str, str]:
    """The columns that are no series, each with its reason.

    Parameters
    ----------
    columns
        The table. It keeps the values that are parsed here.
    names
        The columns to judge.
    labels
        Columns of names or codes, which the ids may not have needed.
    is_long
        Whether the table has ids or dates of publication.
    """
    header = set(columns.table.column_names)
    reasons = {}
    for name in names:
        if name in labels or _is_named_like_bookkeeping(name, header):
            if columns.holds_numbers(name):
                reasons[name] = _BOOKKEEPING
            else:
                reasons[name] = _by_its_type(columns.table[name].type)
            continue
        values = columns.values_if_numbers(name)
        if values is None:
            reasons[name] = _by_its_type(columns.table[name].type)
            continue
        reason = _by_its_values(name, values, is_long)
        if reason:
            reasons[name] = reason
    return reasons


def _is_named_like_bookkeeping(name: str, header: Set[str]) -> bool:
    """Whether a heading is one such as stderr, or such as sales_flag beside sales."""
    if squeezed(name) in vocabulary.BOOKKEEPING:
        return True
    about = vocabulary.ABOUT_A_COLUMN.fullmatch(name)
    return about is not None and about[1] in header


def _by_its_type(kind: pa.DataType) -> str:
    return "text (see --indicators)" if is_text(kind) else f"of type {kind}"


def _by_its_values(name: str, values: np.ndarray, is_long: bool) -> str | None:
    """Why a column of numbers, of shape (n_rows,), is no series. None if it is one."""
    if not name or name.startswith("__index_level_"):
        return "a pandas index"
    known = values[~np.isnan(values)]
    if len(known) == 0:
        return EMPTY
    if vocabulary.COUNTER.fullmatch(name) and counts_rows(values):
        return "a row counter"
    if (known != np.rint(known)).any():
        return None  # Every later reason needs whole numbers.
    if name == "Unnamed: 0":
        return "a row counter"
    if is_long and squeezed(name) in vocabulary.WHOLE_NUMBER_BOOKKEEPING:
        return _BOOKKEEPING
    if known.min() >= 1800 and _are_time_codes(name, np.unique(known)):
        return "a part of the date"
    part = role(name)
    if part is None or part not in _HIGHEST or not name[0].isalpha():
        return None
    # The values must fit as well, since "day" is a search term too.
    if known.max() <= _HIGHEST[part] or known.min() >= 1700:
        return "a part of the date"
    return None


def _are_time_codes(name: str, numbers: np.ndarray) -> bool:
    """Whether sorted whole numbers are years, or run like 202405 or 20240131."""
    if hinted_role(name) == "year" and 1800 <= numbers[0] <= numbers[-1] < 2100:
        return True
    if numbers[0] <= 10_000 or len(numbers) <= 8:
        return False
    if not all(dated_heading(f"{number:.0f}") for number in numbers[:99]):
        return False
    return np.median(np.diff(numbers)) in (1, 7)


def counts_rows(values: np.ndarray) -> bool:
    """Whether values, of shape (n_rows,), rise by one from each row to the next."""
    # One subtraction rules out nearly every column of a wide table.
    if len(values) <= 8 or values[8] - values[0] != 8:
        return False
    return bool((np.diff(values) == 1).all())
