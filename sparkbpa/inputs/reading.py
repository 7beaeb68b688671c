"""The options that say what to read, and the notes that reading leaves."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from sparkbpa.errors import InputError
from sparkbpa.options import option, suggest

ID_NAMES = ("series_id", "unique_id", "item_id")


@dataclass(frozen=True)
class Reading:
    """Input."""

    candidates: tuple[str, ...] = option((), "files, folders, globs or a catalog table")
    target: str | None = option(None, "the target's file or table (default: the candidates')")
    target_col: tuple[str, ...] = option((), "the target series; name several for VAR-X")
    controls: tuple[str, ...] = option((), "series to keep in every model")
    exclude: tuple[str, ...] = option((), "series or columns to leave out")
    start: str | None = option(None, "the first time to use, such as 2010-01-31")
    end: str | None = option(None, "the last time to use; nothing dated later is used")
    step: str | None = option(
        None, "the time step: PT15M, P1D, P7D, P1M, B or a number (default: the target's)"
    )
    aggregate: Literal["mean", "sum", "last"] | None = option(
        None, "how to combine rows within a step (default: average finer data, refuse repeats)"
    )
    absent: Literal["missing", "zero"] | None = option(
        None, "what an absent row of a long table means (default: missing)"
    )
    na_values: tuple[str, ...] = option((), "codes that mean missing, such as -200")
    time_col: tuple[str, ...] = option((), "the time column, or its parts (default: detected)")
    id_col: tuple[str, ...] = option((), "the columns that name a series (default: detected)")
    value_col: tuple[str, ...] = option((), "the columns that hold values (default: detected)")
    indicators: tuple[str, ...] = option((), "columns to turn into a 0/1 series per category")
    sheet: tuple[str, ...] = option((), "the sheet to read in each workbook (default: the largest)")
    fred_codes: bool = option(False, "apply the codes in a FRED-MD file's Transform row")
    day_first: bool | None = option(None, "01/02/2024 is 1 February (default: detected)")
    iso_weeks: bool = option(False, "week numbers follow ISO 8601, not the CDC's calendar")
    decimal: Literal["point", "comma"] | None = option(None, "the decimal mark (default: detected)")
    encoding: str | None = option(None, "the text encoding, such as cp1251 (default: detected)")


@dataclass
class Notes:
    """What the user should know about a reading that succeeded."""

    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def match(name: str, known: Sequence[str]) -> str | None:
    """The known name that is meant: the same, or the only one alike but for case and padding."""
    if name in known:
        return name
    folded = fold(name)
    alike = {other for other in known if fold(other) == folded}
    return alike.pop() if len(alike) == 1 else None


def named(asked: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    """Those of the names asked for that are known, as they are spelt there."""
    found = (match(name, known) for name in asked)
    return tuple(dict.fromkeys(name for name in found if name is not None))


def unknown(flag: str, name: str, known: Sequence[str]) -> InputError:
    hint = suggest(name, known[:10_000]) or f" Choose among {listing(known, 12)}."
    return InputError(f"{flag} names {name!r}, which is not in the data.{hint}")


def listing(names: Iterable[object], most: int = 3) -> str:
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(str(name)[:60]) for name in names[:most]) + more
