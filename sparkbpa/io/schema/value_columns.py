"""Which columns beside the time and the ids are no series, and why."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sparkbpa.io import vocabulary
from sparkbpa.io.arrow import is_text
from sparkbpa.io.cells import sample
from sparkbpa.io.schema.numbers import NumberFormat
from sparkbpa.io.time.words import dated_heading, hinted_role, role
from sparkbpa.io.vocabulary import NO, YES, squeezed

_HIGHEST = {"year": 0, "quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24}
_HIGHEST |= {"minute": 59, "second": 59}
_BOOKKEEPING = "bookkeeping (see --value-col)"


def partial_flags(data: pa.Table, names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The columns that flag rows as partial, each with the cells, in lower case, that do so."""
    flags = dict[str, tuple[str, ...]]()
    for name in names:
        word = squeezed(name)
        cells = YES if vocabulary.PARTIAL.fullmatch(word) else ()
        cells = NO if vocabulary.COMPLETE.fullmatch(word) else cells
        if cells and {cell.lower() for cell in sample(data[name])} <= {*YES, *NO}:
            flags[name] = cells
        elif word in vocabulary.STATUS_NAMES and is_text(data[name].type):
            stated = {str(cell).lower() for cell in data[name].unique().to_pylist()}
            if found := tuple(cell for cell in stated if vocabulary.PARTIAL.fullmatch(cell)):
                flags[name] = found
    return flags


def why_no_series(
    data: pa.Table,
    names: Sequence[str],
    labels: Sequence[str],
    numbers: NumberFormat,
    is_long: bool,
) -> dict[str, str]:
    """The reason for each of these columns that is none. `labels` are ids that are not needed."""
    reasons, every, plain = {}, {*data.column_names}, numbers.read_plain(data, names)
    for name in names:
        word, about = squeezed(name), vocabulary.ABOUT_A_COLUMN.fullmatch(name)
        if name not in plain and not numbers.holds_numbers(column := data[name]):
            text = is_text(column.type)
            reasons[name] = "text (see --indicators)" if text else f"of type {column.type}"
        elif name in labels or word in vocabulary.BOOKKEEPING or (about and about[1] in every):
            reasons[name] = _BOOKKEEPING
        else:
            values = plain[name] if name in plain else numbers.read(data[name], name)
            if why := _by_its_values(name, values, is_long):
                reasons[name] = why
    return reasons


def _by_its_values(name: str, values: np.ndarray, is_long: bool) -> str | None:
    if not name or name.startswith("__index_level_"):
        return "a pandas index"
    if not len(known := values[~np.isnan(values)]):
        return "empty"
    if vocabulary.COUNTER.fullmatch(name) and counts_rows(values):
        return "a row counter"
    if (known != np.rint(known)).any():
        return None
    if name == "Unnamed: 0":
        return "a row counter"
    if is_long and squeezed(name) in vocabulary.WHOLE_NUMBER_BOOKKEEPING:
        return _BOOKKEEPING
    if known.min() >= 1800 and _are_time_codes(name, np.unique(known)):
        return "a part of the date"
    if (highest := _HIGHEST.get(role(name) or "")) is None or not name[0].isalpha():
        return None
    fits = np.nanmax(values) <= highest or np.nanmin(values) >= 1700  # "day" is a search term too
    return "a part of the date" if fits else None


def _are_time_codes(name: str, numbers: np.ndarray) -> bool:
    """Whether sorted whole numbers are years, or run like 202405 or 20240131."""
    if hinted_role(name) == "year" and 1800 <= numbers[0] <= numbers[-1] < 2100:
        return True
    codes = all(map(dated_heading, map("{:.0f}".format, numbers[:99]))) and numbers[0] > 10_000
    return codes and len(numbers) > 8 and np.median(np.diff(numbers)) in (1, 7)


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 8 and values[8] - values[0] == 8 and bool((np.diff(values) == 1).all())
