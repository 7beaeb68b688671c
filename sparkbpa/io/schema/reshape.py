"""Tables with a row for each year and a column for each month or quarter, or the reverse."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import Notes
from sparkbpa.io.cells import mostly, sample
from sparkbpa.io.formats.table import Table
from sparkbpa.io.schema.id_columns import holds_labels
from sparkbpa.io.schema.numbers import NumberFormat
from sparkbpa.io.schema.time_columns import UNIT_OF_ROLE
from sparkbpa.io.time.languages import in_english
from sparkbpa.io.time.words import YEAR, hinted_role, period_of_year
from sparkbpa.io.vocabulary import MISSING
from sparkbpa.model.names import matching
from sparkbpa.model.read_options import ColumnOptions

_YEAR = re.compile(rf"{YEAR.pattern}(\.0)?")
_PERIODS_IN_A_YEAR = {"M": 12, "Q": 4, "W": 52}

# The column that labels the rows, and the year or period that each column of values holds.
_Axes = tuple[str, dict[str, str]]


def unstacked(table: Table, options: ColumnOptions, notes: Notes) -> Table:
    """Such a table with the columns year, period and value beside its labels. Others unchanged."""
    if table.lazy:
        return table
    data = table.data
    axes = _years_by_periods(data) or _periods_by_years(data)
    if axes is None:
        return table
    down, across = axes
    if matching([*options.target_col, *options.controls, *options.value_col], across):
        return table  # The user means one of the columns as a series.
    numbers = NumberFormat.detect([data[name] for name in across], table.delimiter, options)
    others = [name for name in data.column_names if name != down and name not in across]
    labels = [name for name in others if holds_labels(data, name, numbers)]
    labels += [name for name in matching(options.id_col, others) if name not in labels]
    notes.left_out |= {name: "not a part of the year" for name in others if name not in labels}
    return replace(table, data=_row_for_each_cell(data, axes, labels))


def _row_for_each_cell(data: pa.Table, axes: _Axes, labels: Sequence[str]) -> pa.Table:
    """The labels, year, period and value of every cell that has a year and is not empty."""
    down, across = axes
    rows_are_years = mostly(_YEAR.fullmatch, data[down])
    row_labels = data[down].cast(pa.string())
    parts = []
    for name, heading in across.items():
        headings = pa.repeat(heading, len(data))
        year_and_period = [row_labels, headings] if rows_are_years else [headings, row_labels]
        columns = [*data.select(labels), *year_and_period, data[name].cast(pa.string())]
        parts.append(pa.table(columns, [*labels, "year", "period", "value"]))
    rows = pa.concat_tables(parts)
    is_empty = pc.is_in(pc.utf8_lower(rows["value"].fill_null("")), pa.array(MISSING))
    has_year = pc.match_substring_regex(rows["year"].fill_null(""), f"^{YEAR.pattern}")
    return rows.filter(pc.and_not(has_year, is_empty))


def _whole_year(codes: Sequence[str | None]) -> str | None:
    """The unit of which codes such as M3 cover nearly a whole year, if there is one."""
    for unit, n_periods in _PERIODS_IN_A_YEAR.items():
        year = {f"{unit}{number}" for number in range(1, n_periods + 1)}
        if len(year.intersection(codes)) > 0.8 * n_periods:
            return unit
    return None


def _period_code(label: str, unit_of_numbers: str | None) -> str | None:
    """A label as a code such as M3. A bare number is one only if its unit is known."""
    if not label.isdigit():
        return period_of_year(label)
    return period_of_year(unit_of_numbers + label) if unit_of_numbers else None


def _years_by_periods(data: pa.Table) -> _Axes | None:
    """The column of years, and the period that each column of values holds."""
    names = data.column_names[:100]
    likely = names[:1] + [name for name in names[1:] if hinted_role(name) == "year"]
    year = next((name for name in likely if mostly(_YEAR.fullmatch, data[name])), None)
    if not year:
        return None
    numbers = sorted(int(name) for name in names if name.isdigit())
    unit_of_numbers = "M" if numbers == list(range(1, 13)) else None
    labels = dict(zip(names, in_english(names), strict=True))
    codes = {name: _period_code(label, unit_of_numbers) for name, label in labels.items()}
    unit = _whole_year(list(codes.values()))
    if unit is None:
        return None
    return year, {name: code for name, code in codes.items() if code and code[0] == unit}


def _periods_by_years(data: pa.Table) -> _Axes | None:
    """The column of periods, and the year that each column of values holds."""
    years = {name: name for name in data.column_names if YEAR.fullmatch(name)}
    if len(years) < 2:
        return None
    for name in data.column_names[:3]:
        unit_of_numbers = UNIT_OF_ROLE.get(hinted_role(name))
        if _whole_year(
            [_period_code(cell, unit_of_numbers) for cell in in_english(sample(data[name]))]
        ):
            return name, years
    return None
