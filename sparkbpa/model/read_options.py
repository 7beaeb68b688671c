"""The options that say what to read. Each function asks for the smallest group that it uses."""

from dataclasses import dataclass
from typing import Literal

from sparkbpa.model.declaration import option


@dataclass(frozen=True)
class SeriesOptions:
    """Where the series are, and which of them have a special role."""

    HEADING = "Input: series"

    candidates: tuple[str, ...] = option((), "files, folders, globs or a catalog table")
    target: tuple[str, ...] = option((), "the target's files or table (default: the candidates')")
    target_col: tuple[str, ...] = option(
        (), "the target series; name several for VAR-X or --separate"
    )
    controls: tuple[str, ...] = option((), "series to keep in every model")
    exclude: tuple[str, ...] = option((), "series or columns to leave out")


@dataclass(frozen=True)
class GridOptions(SeriesOptions):
    """How values are put on the time grid."""

    HEADING = "Input: the time grid"

    start: str | None = option(
        None, "the first time to use, such as 2010-01-31", python_type="Time | None"
    )
    end: str | None = option(
        None, "the last time to use; nothing dated later is used", python_type="Time | None"
    )
    as_of: str | None = option(
        None, "use only what was known at the end of this date", python_type="Time | None"
    )
    delays: tuple[str, ...] = option(
        (),
        "by how many of their own steps candidates are published late: NAME=N, or a CSV file",
        python_type="Path | Sequence[str] | Mapping[str, int]",
    )
    step: str | None = option(
        None,
        "the time step: PT15M, P1D, P7D, P1M, B or a number (default: the target's)",
        python_type="str | int | None",
    )
    aggregate: Literal["mean", "sum", "last"] | None = option(
        None, "how to combine rows within a step (default: average finer data, refuse repeats)"
    )
    absent: Literal["missing", "zero"] | None = option(
        None, "what an absent row of a long table means (default: missing)"
    )
    increments: Literal["target", "candidates", "all", "none"] | None = option(
        None, "whose later reports for a time add to the earlier ones (default: they replace them)"
    )


@dataclass(frozen=True)
class DateOptions:
    """How dates are written."""

    HEADING = "Input: dates and missing values"

    day_first: bool | None = option(None, "01/02/2024 is 1 February (default: detected)")
    iso_weeks: bool | None = option(
        None, "week numbers follow ISO 8601, not the CDC's calendar (default: detected)"
    )
    week_ending: Literal["target", "candidates", "all", "none"] | None = option(
        None, "whose weekly dates are the last days of their weeks (default: as headings say)"
    )
    time_format: tuple[str, ...] = option(
        (), "how times are written, such as %d%b%y, or integer (default: detected)"
    )
    na_values: tuple[str, ...] = option(
        (),
        "codes that mean missing, such as -200",
        python_type="str | float | Sequence[str | float]",
    )


@dataclass(frozen=True)
class ColumnOptions(DateOptions, GridOptions):
    """What a table's columns hold."""

    HEADING = "Input: columns"

    time_col: tuple[str, ...] = option((), "the time column, or its parts (default: detected)")
    id_col: tuple[str, ...] = option((), "the columns that name a series (default: detected)")
    value_col: tuple[str, ...] = option((), "the columns that hold values (default: detected)")
    as_of_col: str | None = option(None, "the column of publication dates (default: detected)")
    indicators: tuple[str, ...] = option((), "columns to turn into a 0/1 series per category")
    decimal: Literal["point", "comma"] | None = option(None, "the decimal mark (default: detected)")
    fred_codes: bool = option(False, "apply the codes in a FRED-MD file's Transform row")

    @property
    def has_weekly_step(self) -> bool:
        return (self.step or "").upper() in ("P7D", "P1W")


@dataclass(frozen=True)
class FileOptions:
    """How files are opened."""

    HEADING = "Input: files"

    sheet: tuple[str, ...] = option((), "the sheet to read in each workbook (default: the largest)")
    header_row: tuple[str, ...] = option(
        (),
        "the header's line, as N or FILE=N, or 0 if there is none (default: detected)",
        python_type="int | str | Sequence[str]",
    )
    encoding: str | None = option(None, "the text encoding, such as cp1251 (default: detected)")


@dataclass(frozen=True)
class ReadOptions(FileOptions, ColumnOptions):
    """All the options that say what to read."""
