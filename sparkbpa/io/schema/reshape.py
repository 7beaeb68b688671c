"""Tables with a row for each year and a column for each month or quarter, or the reverse."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import Notes
from sparkbpa.io.cells import mostly, sample
from sparkbpa.io.formats.table import Table
from sparkbpa.io.schema.numbers import NumberFormat
from sparkbpa.io.time.words import YEAR, hinted_role, period_of_year
from sparkbpa.io.vocabulary import CODE, MISSING
from sparkbpa.model.names import fold, matching
from sparkbpa.model.read_options import ColumnOptions

_YEAR = re.compile(rf"{YEAR.pattern}(\.0)?")
_WHOLE_YEARS = [
    [f"{unit}{k + 1}" for k in range(n)] for unit, n in (("M", 12), ("Q", 4), ("W", 52))
]


def unstacked(table: Table, options: ColumnOptions, notes: Notes) -> Table:
    """Such a table with the columns year, period and value beside its labels. Others unchanged."""
    data, names = table.data, table.data.column_names
    if table.lazy or not (found := _years_by_periods(data) or _periods_by_years(data)):
        return table
    down, across = found
    if matching([*options.target_col, *options.controls, *options.value_col], across):
        return table  # the user means one of the columns as a series
    numbers = NumberFormat.detect([data[name] for name in across], table.delimiter, options)
    others = [name for name in names if name not in (down, *across)]
    labels = [n for n in others if CODE.search(fold(n)) or not numbers.holds_numbers(data[n])]
    labels += [name for name in matching(options.id_col, others) if name not in labels]
    notes.left_out |= {name: "not a part of the year" for name in others if name not in labels}
    rows_are_years, parts = mostly(_YEAR.fullmatch, data[down]), []
    for name, heading in across.items():
        pair = [data[down].cast(pa.string()), pa.repeat(heading, len(data))]
        columns = [*pair[:: 1 if rows_are_years else -1], data[name].cast(pa.string())]
        parts.append(
            pa.table([*data.select(labels), *columns], [*labels, "year", "period", "value"])
        )
    rows = pa.concat_tables(parts)
    empty = pc.is_in(pc.utf8_lower(rows["value"].fill_null("")), pa.array(MISSING))
    dated = pc.match_substring_regex(rows["year"].fill_null(""), f"^{YEAR.pattern}")
    return replace(table, data=rows.filter(pc.and_not(dated, empty)))


def _whole_year(codes: Sequence[str | None]) -> str | None:
    """The unit of which the codes hold nearly a whole year, if there is one."""
    units = (year[0][0] for year in _WHOLE_YEARS if len({*year} & {*codes}) > 0.8 * len(year))
    return next(units, None)


def _years_by_periods(data: pa.Table) -> tuple[str, dict[str, str]] | None:
    """The column of years, and the period that each column of values holds."""
    names = data.column_names[:100]
    years = [name for k, name in enumerate(names) if k == 0 or hinted_role(name) == "year"]
    if not (year := next((n for n in years if mostly(_YEAR.fullmatch, data[n])), None)):
        return None
    numbers = [name for name in names if name.isdigit()]
    prefix = "M" if sorted(map(int, numbers)) == [*range(1, 13)] else "?"
    codes = {name: period_of_year(prefix * name.isdigit() + name) for name in names}
    if not (unit := _whole_year([*codes.values()])):
        return None
    return year, {name: code for name, code in codes.items() if code and code[0] == unit}


def _periods_by_years(data: pa.Table) -> tuple[str, dict[str, str]] | None:
    """The column of periods, and the year that each column of values holds."""
    names = data.column_names
    years = {name: name for name in names if YEAR.fullmatch(name)}
    for name in names[:3] if len(years) > 1 else ():
        cells, hint = sample(data[name]), hinted_role(name) or ""
        prefix = hint[0].upper() if hint in ("week", "month", "quarter") else "?"
        if _whole_year([period_of_year(prefix * cell.isdigit() + cell) for cell in cells]):
            return name, years
    return None
