"""What a heading, or a single cell, says about time."""

import re

from sparkbpa.io.vocabulary import TIME_HINTS, TIME_PARTS, squeezed

MONTH_NAMES = (
    *("JANUARY", "FEBRUARY", "MARCH", "APRIL", "MAY", "JUNE"),
    *("JULY", "AUGUST", "SEPTEMBER", "OCTOBER", "NOVEMBER", "DECEMBER"),
)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ "
WEEK = r"(?:W|WK|WEEK|KW|EW|SE)"
DATE = re.compile(  # how a date starts
    rf"""\d{{4}}([-/.])\d\d?\1\d\d?(?!\d) | \d{{4}}年
    | (?!\d\d?\.\d\d\.00$) \d\d?([-/.])\ ?\d\d?\2\ ?(\d{{4}}|\d\d)\b
    | (\d{{4}}([-/_]\d\d?|[-:_\ ]?([QMSH]|{WEEK}\ ?)\d\d?|[-\ ]?{MONTH})
      | (\d\d?/|(Q\d|{WEEK}\ ?\d\d?)[-/,\ ]+)\d{{4}})$
    | (\d+[-/\ ]?|{WEEKDAY}(\d+\ )?)?{MONTH}[-/,\s]+\d | \d\d?{MONTH}\d{{4}}""",
    re.IGNORECASE | re.VERBOSE,
)
YEAR = re.compile(r"(1[89]|20)\d\d")
CLOCK = re.compile(r"(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))? ?([AP]M)?")
RANGE = re.compile(  # what stands between the two ends of a period
    r"(?i) (?:[-\u2013\u2014]|to|bis) |/(?=\d{4}-\d\d-)|(?<=^\d\d:\d\d)[-\u2013](?=\d\d:)"
)
_ROLES = {word: role for role, words in TIME_PARTS.items() for word in words}
_MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(MONTH_NAMES, 1)}
_PERIOD = re.compile(rf"(M|Q|QTR|[SH]|A|{WEEK})[ _]?(\d\d?)")
_NUMBERED = re.compile(r"(?i)(?:[dtwm]|day|week|month|period|step)?[ _.]?(\d{1,5})")


def role(name: str) -> str | None:
    """The part of a time that a column's name announces, if any."""
    return _ROLES.get(re.sub(r"\d", "", squeezed(name))) if name[-1:].isalpha() else None


def hinted_role(name: str) -> str | None:
    """The part of a time that a column's name announces, or merely contains."""
    hints = (part for part, words in TIME_HINTS.items() if words.search(squeezed(name)))
    return role(name) or next(hints, None)


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(name[:3].upper())


def period_of_year(cell: str) -> str | None:
    """A cell such as Mar, M03, Qtr 1 or W09 as M3, Q1 or W9. A1 is the whole year."""
    cell = cell.strip().upper()
    code = _PERIOD.fullmatch(cell)
    if code:
        word, number = code.groups()
        unit = "W" if re.fullmatch(WEEK, word) else word[0]
        return f"{unit}{int(number)}"
    if re.fullmatch(r"[^\W\d]{3,10}\.?", cell) and month_number(cell):
        return f"M{month_number(cell)}"
    return "A1" if cell in ("ANNUAL", "YEAR", "TOTAL") else None


def dated_heading(name: str) -> str | None:
    """The date in a heading such as 2019, '2019 [YR2019]', X2019.01.31 or 201901, if any."""
    name = re.sub(r" \[\w+\]$|^(?i:[xyf]|yr)(?=\d{4})", "", " ".join(name.split()))
    compact = re.fullmatch(rf"{YEAR.pattern}([0-5]\d([0-3]\d)?)?", name)
    return name if compact or DATE.match(name) else None


def numbered_heading(name: str) -> str | None:
    """The number in a heading such as 17, d_17 or 'Day 17', if any."""
    numbered = _NUMBERED.fullmatch(name)
    return numbered[1] if numbered else None
