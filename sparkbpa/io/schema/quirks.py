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
    """Account for the rows that have no time. Returns FRED-MD's codes, if they are to be used."""
    labels = [str(key or "").strip("\x1f") for key in layout.time.keys(rows).to_pylist()]
    others = [label for label in labels if not label.casefold().startswith(FRED_CODES_ROW)]
    if (blank := others.count("")) > MAX_NOTE_ROWS and "" not in options.na_values:
        raise InputError(
            f"{blank} rows have no {listing(layout.time.columns)}. Fill it in, or skip them with "
            "--na-values=''."
        )
    headings = pa.array([label == layout.time.columns[0] for label in labels])
    for row in rows.filter(headings).to_pylist():
        if any(cell and cell != name for name, cell in row.items()):
            raise InputError("A second, different header follows some rows. Split the file there.")
    # Where a label has a digit, the reader of the times has said why it is skipped.
    if words := [label for label in others if not any(map(str.isdigit, label))]:
        notes.warn(f"{name}: rows that have no time were skipped: {listing(words)}.")
    if len(others) == len(labels):
        return None
    if not options.fred_codes:
        notes.warn(f"{name} has FRED-MD's transformation codes. --fred-codes applies them.")
        return None
    row = rows.slice([label in others for label in labels].index(False), 1)
    return {column: layout.numbers.read(row[column], column)[0] for column in layout.values}


def apply_fred_codes(
    series: dict[str, np.ndarray], codes: dict[str, float], times: Times, columns: np.ndarray
) -> dict[str, np.ndarray]:
    """McCracken and Ng's codes: 1 to 3 difference the level, 4 to 6 its log, 7 its growth."""
    clock = times.wall[columns]
    periods = Grid.around(clock.min(), times.step).locate(clock) if times.step else columns
    if len(np.unique(periods)) < len(periods):
        return series  # placing them names the repeats
    changed = {}
    for name, values in series.items():
        if (code := codes[name]) not in range(1, 8):
            raise InputError(f"The Transform row gives {name!r} the code {code:g}. Use 1 to 7.")
        level = pd.Series(values, periods).reindex(range(periods.max() + 1))
        if code == 7:
            level = level / level.shift().replace(0, np.nan) - 1
        elif code >= 4:
            level = np.log(level.where(level > 0))
        for _ in range(1 if code == 7 else (int(code) - 1) % 3):
            level = level.diff()
        changed[name] = level.to_numpy()[periods]
    return changed


def indicator_series(
    name: str, column: pa.ChunkedArray, codes: Sequence[str]
) -> dict[str, np.ndarray]:
    labels = column.cast(pa.string()).to_pandas()
    labels = labels.mask(labels.str.casefold().isin(MISSING - {"x", "none"}) | labels.isin(codes))
    kinds = sorted(labels.dropna().unique())
    if len(kinds) > MAX_CATEGORIES:
        raise InputError(
            f"Column {name!r} has {len(kinds):,} categories, and --indicators takes at most "
            f"{MAX_CATEGORIES}. Group the rare ones."
        )
    return {f"{name}={kind}": np.where(labels.isna(), np.nan, labels == kind) for kind in kinds}
