"""Rows and columns that are not plain values: notes, FRED-MD's codes and categories."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.schema.layout import Layout
from sparkbpa.io.vocabulary import FRED_CODES_ROW, MISSING
from sparkbpa.model.grid import Grid, Times
from sparkbpa.model.names import listing
from sparkbpa.model.read_options import ColumnOptions

MAX_CATEGORIES = 100
MAX_NOTE_ROWS = 5  # rows without a time: units, totals and footnotes


def check_undated_rows(
    rows: pa.Table, name: str, layout: Layout, options: ColumnOptions, notes: Notes
) -> dict[str, float] | None:
    """Account for the rows that have no time: refuse them, or warn that they are skipped.

    Parameters
    ----------
    rows
        Only the rows that have no time.
    name
        The table's name, for messages.
    layout, options
        How the table is read.
    notes
        Receives the warnings.

    Returns
    -------
    FRED-MD's transformation code for each column, if the table has them and they are to be used.
    """
    labels = [str(key or "").strip("\x1f") for key in layout.time.keys(rows).to_pylist()]
    is_codes_row = [label.casefold().startswith(FRED_CODES_ROW) for label in labels]
    skipped = [label for label, is_codes in zip(labels, is_codes_row, strict=True) if not is_codes]
    n_blank = skipped.count("")
    if n_blank > MAX_NOTE_ROWS and "" not in options.na_values:
        raise InputError(
            f"{n_blank} rows have no {listing(layout.time.columns)}. Fill it in, or skip them with "
            "--na-values=''."
        )
    is_header = pa.array([label == layout.time.columns[0] for label in labels])
    for header in rows.filter(is_header).to_pylist():
        if any(cell and cell != column for column, cell in header.items()):
            raise InputError("A second, different header follows some rows. Split the file there.")
    # Where a label has a digit, the reader of the times has said why it is skipped.
    words = [label for label in skipped if not any(map(str.isdigit, label))]
    if words:
        notes.warn(f"{name}: rows that have no time were skipped: {listing(words)}.")
    if not any(is_codes_row):
        return None
    if not options.fred_codes:
        notes.warn(f"{name} has FRED-MD's transformation codes. --fred-codes applies them.")
        return None
    codes = rows.slice(is_codes_row.index(True), 1)
    return {column: layout.numbers.read(codes[column], column)[0] for column in layout.values}


def apply_fred_codes(
    series: dict[str, np.ndarray], codes: dict[str, float], times: Times, columns: np.ndarray
) -> dict[str, np.ndarray]:
    """The series, each transformed as its FRED-MD code says.

    Parameters
    ----------
    series
        The values of each series, of shape (n_rows,).
    codes
        The code of each series.
    times
        The table's distinct times.
    columns
        Each row's position in `times`, of shape (n_rows,).
    """
    clock = times.wall[columns]
    periods = Grid.around(clock.min(), times.step).locate(clock) if times.step else columns
    if len(np.unique(periods)) < len(periods):
        return series  # A later stage reports the repeated times.
    transformed = {}
    for name, values in series.items():
        code = codes[name]
        if code not in range(1, 8):
            raise InputError(f"The Transform row gives {name!r} the code {code:g}. Use 1 to 7.")
        level = pd.Series(values, periods).reindex(range(periods.max() + 1))
        transformed[name] = _fred_transform(level, int(code)).to_numpy()[periods]
    return transformed


def _fred_transform(level: pd.Series, code: int) -> pd.Series:
    """McCracken and Ng's transformations.

    Codes 1 to 3 difference the level 0 to 2 times, and 4 to 6 do the same to its logarithm. Code 7
    differences the rate of growth once.
    """
    if code == 7:
        growth = level / level.shift().replace(0, np.nan) - 1
        return growth.diff()
    if code >= 4:
        level = np.log(level.where(level > 0))
    for _ in range((code - 1) % 3):
        level = level.diff()
    return level


def indicator_series(
    name: str, column: pa.ChunkedArray, codes: Sequence[str]
) -> dict[str, np.ndarray]:
    """A 0/1 series of shape (n_rows,) for each category in a column. `codes` mean missing."""
    labels = column.cast(pa.string()).to_pandas()
    missing_words = MISSING - {"x", "none"}  # These two may well be categories.
    labels = labels.mask(labels.str.casefold().isin(missing_words) | labels.isin(codes))
    categories = sorted(labels.dropna().unique())
    if len(categories) > MAX_CATEGORIES:
        raise InputError(
            f"Column {name!r} has {len(categories):,} categories, and --indicators takes at most "
            f"{MAX_CATEGORIES}. Group the rare ones."
        )
    return {
        f"{name}={category}": np.where(labels.isna(), np.nan, labels == category)
        for category in categories
    }
