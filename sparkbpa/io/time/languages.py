"""The names of months and quarters in any language, from Babel, put into English.

A column is translated as a whole, from one language. That keeps `listopad` November in Czech and
October in Croatian, and keeps other words from passing for months.
"""

import calendar
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import chain, pairwise

from sparkbpa.io.time.words import DATE, MONTH, MONTH_NAMES, YEAR, month_number

# Loading all of Babel's languages takes seconds, so these are tried first.
COMMON = (
    *("en", "de", "fr", "es", "pt", "it", "nl", "sv", "da", "no", "fi", "pl", "cs", "hu", "ru"),
    *("zh", "ko", "vi"),
)
MOST_WORDS = 40  # different ones, in a column of dates
_FORMER_SPELLINGS = {"de": {"mrz": 3}, "es": {"set": 9, "setiembre": 9}}
_WORD = re.compile(r"[^\d\s\-/.,:;_'\u2019()+]+")
_CLOCK_WORDS = {"t", "z", "am", "pm", "utc", "gmt"}
_NUMERALS = {
    numeral: number
    for numerals in ("i ii iii iv", "first second third fourth")
    for number, numeral in enumerate(numerals.split(), 1)
}
_CHINESE_ORDINAL = re.compile("(?<=第)[一二三四]")
_MONTH_TO_MONTH = re.compile(rf"(?i){MONTH} ?(?:[-\u2013]|to) ?({MONTH})[- ]+(\d{{4}})")
_OTHER_UNITS = {"m", "w", "s", "h", "a", "d", "p"}  # as in M1, which is no quarter
_QUARTER = re.compile(r"(?<!\d)0?([1-4])(?!\d)")


def in_english(cells: Sequence[str], is_time: bool = False) -> list[str]:
    """The cells, with any months as in JAN, and any quarters as in 2024Q1 or Q1.

    Rare languages are tried only if the cells are known to be times, or have about twelve words.
    """
    cells = [_in_digits(cell) for cell in cells]
    words = [[_plain(word) for word in _WORD.findall(cell)] for cell in cells]
    distinct = set(chain(*words)) - _CLOCK_WORDS
    if not any(words) or len(distinct) > MOST_WORDS or all(map(_is_english, distinct)):
        return _quarters(cells, words, is_time) or list(cells)
    translated = _quarters(cells, words, is_time) or _numbered_months(cells, words)
    translated = translated or _months(cells, words, is_time) or list(cells)
    if is_time and not all(DATE.match(cell) for cell in translated if YEAR.search(cell)):
        return _whole_names(cells) or translated
    return translated


def _in_digits(cell: str) -> str:
    """A run of months, such as Jan-Mar 2024, as its last day, and a Chinese ordinal as a digit."""
    run = _MONTH_TO_MONTH.fullmatch(cell)
    if run:
        year, month = int(run[2]), month_number(run[1])
        assert month
        return f"{year}-{month:02}-{calendar.monthrange(year, month)[1]}"
    return _CHINESE_ORDINAL.sub(lambda found: f"{unicodedata.numeric(found[0]):.0f}", cell)


def _plain(word: str) -> str:
    """In lower case, and without accents."""
    letters = unicodedata.normalize("NFKD", word.casefold()).replace("\u0131", "i")
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _is_english(word: str) -> bool:
    return any(name.lower().startswith(word) for name in MONTH_NAMES) and len(word) >= 3


def _months(cells: Sequence[str], words: Sequence[list[str]], is_time: bool) -> list[str] | None:
    """None unless one language finds a month in most cells.

    Any word is a month in some language, so one word alone counts only in times of a common one.
    """
    n_words = len(set(chain(*words)) - _CLOCK_WORDS)
    if n_words < 2 and not is_time:
        return None
    months = _best_language(words, COMMON)
    fewest_months = 1 if is_time else 2
    found = _numbers([of_cell for of_cell in words if of_cell], months)
    fits = None not in found or len(set(found) - {None}) == 12
    if not fits and n_words > 1 and (is_time or 11 <= n_words <= 14):
        months = _best_language(words, (*COMMON, *_all_languages()))
        fewest_months = 2
    numbers = _numbers(words, months)
    if 2 * sum(map(bool, numbers)) <= len(cells) or len(set(numbers) - {None}) < fewest_months:
        return None

    return [
        _with_english_month(cell, months) if number else cell
        for cell, number in zip(cells, numbers, strict=True)
    ]


def _with_english_month(cell: str, months: dict[str, int]) -> str:
    """The cell without its other words, such as a weekday or the "de" of "enero de 2024"."""
    *_, month = (found for found in _WORD.finditer(cell) if _plain(found[0]) in months)

    def translate(found: re.Match[str]) -> str:
        if found.span() == month.span():
            return MONTH_NAMES[months[_plain(found[0])] - 1][:3]
        return found[0] if _plain(found[0]) in _CLOCK_WORDS else ""

    return re.sub(r"[.,]? +['\u2019]?", " ", _WORD.sub(translate, cell)).strip(" .,'\u2019")


def _numbered_months(cells: Sequence[str], words: Sequence[list[str]]) -> list[str] | None:
    """None unless most cells have a year, a number, and a language's word for a numbered month."""
    spelt = {}
    for cell, of_cell in zip(cells, words, strict=True):
        numbers = sorted(re.findall(r"\d+", cell), key=len)
        has_year = len(numbers) == 2 and len(numbers[1]) == 4
        if has_year and not _month_words().isdisjoint(of_cell):
            spelt[cell] = f"{numbers[1]}M{numbers[0]}"
    if 2 * len(spelt) <= len(set(cells)):
        return None
    return [spelt.get(cell, cell) for cell in cells]


@cache
def _month_words() -> set[str]:
    return {"mm"}.union(*(_shared_words(language, "months") for language in COMMON))


def _whole_names(cells: Sequence[str]) -> list[str] | None:
    """None unless, beside their years, the cells are just one language's months or quarters.

    This reads the names that have several words, or dots.
    """

    def letters(text: str) -> str:
        return re.sub(r"[-\s/.,:'\u2019]", "", _plain(YEAR.sub("", text)))

    years = {cell: found[0] for cell in cells if (found := YEAR.search(cell))}
    names = set(map(letters, years))
    if len(names) not in (4, 12):
        return None
    kind, mark = ("months", "M") if len(names) == 12 else ("quarters", "Q")
    for language in _all_languages():
        numbers = {letters(name): number for name, number in _names(language, kind)}
        if names <= numbers.keys():
            spelt = {cell: f"{year}{mark}{numbers[letters(cell)]}" for cell, year in years.items()}
            return [spelt.get(cell, cell) for cell in cells]
    return None


def _best_language(words: Sequence[list[str]], languages: Iterable[str]) -> dict[str, int]:
    """The month names that fit the most cells, and then put the most of them in order."""
    distinct = set(chain(*words))

    def fit(months: dict[str, int]) -> tuple[int, int]:
        if distinct.isdisjoint(months):
            return 0, 0
        numbers = list(filter(None, _numbers(words, months)))
        return len(numbers), sum((b - a) % 12 in (0, 1, 11) for a, b in pairwise(numbers))

    return max(map(_month_names, languages), key=fit)


def _numbers(words: Sequence[list[str]], months: dict[str, int]) -> list[int | None]:
    """For each cell, the last month that it names. Before it may stand a weekday, such as mar."""
    found = [[months[word] for word in of_cell if word in months] for of_cell in words]
    return [numbers[-1] if numbers else None for numbers in found]


@cache
def _all_languages() -> tuple[str, ...]:
    from babel.localedata import locale_identifiers

    # Regions seldom have names of their own, but scripts do, as in sr_Latn.
    names = [
        name for name in locale_identifiers() if re.fullmatch(r"[a-z]+(_[A-Z][a-z]{3})?", name)
    ]
    return (*sorted(set(names) - {"root"}), "de_AT", "ar_DZ", "ar_SY", "ar_MA")


def _names(language: str, kind: str) -> list[tuple[str, int]]:
    """The full and the short names of a language's `months` or `quarters`, with their numbers."""
    from babel import Locale

    by_context = getattr(Locale.parse(language), kind)
    return [
        (name, number)
        for context in ("format", "stand-alone")
        for width in ("wide", "abbreviated")
        for number, name in by_context[context][width].items()
    ]


@cache
def _month_names(language: str) -> dict[str, int]:
    """Each name of one word, and each beginning of three letters or more of only one month."""
    names = {}
    for name, number in _names(language, "months"):
        if len(name.split()) == 1 and not any(map(str.isdigit, name)):
            names[_plain(name.strip("."))] = number
    numbers: dict[str, set[int]] = {}
    for name, number in names.items():
        for length in range(3, len(name)):
            numbers.setdefault(name[:length], set()).add(number)
    beginnings = {start: found.pop() for start, found in numbers.items() if len(found) == 1}
    return beginnings | names | _FORMER_SPELLINGS.get(language, {})


def _quarters(cells: Sequence[str], words: Sequence[list[str]], is_time: bool) -> list[str] | None:
    """None unless most cells number a quarter, and all of these use a word for quarters."""
    parsed = [_quarter(cell, of_cell) for cell, of_cell in zip(cells, words, strict=True)]
    numbers = {each[1] for each in parsed if each}
    if 2 * sum(map(bool, parsed)) <= len(cells) or len(numbers) < 3:
        return None
    marks = {each[2] for each in parsed if each}
    if len(marks) > 4 or not all(_means_quarter(mark, is_time) for mark in marks):
        return None
    return [_spelt(*each[:2]) if each else cell for cell, each in zip(cells, parsed, strict=True)]


def _quarter(cell: str, words: list[str]) -> tuple[str, int, frozenset[str]] | None:
    """Any year, the number from 1 to 4 in digits or other numerals, and the other words."""
    years = re.findall(r"(?<!\d)\d{4}(?!\d)", cell) or re.findall(r"(?<!\d)\d\d(?!\d)", cell)[-1:]
    rest = cell.replace(years[0], " ", 1) if years else cell
    numbers = [*map(int, _QUARTER.findall(rest)), *(_NUMERALS[w] for w in words if w in _NUMERALS)]
    if not words or len(numbers) != 1 or re.search(r"\d", _QUARTER.sub("", rest)):
        return None
    return "".join(years), numbers[0], frozenset(words).difference(_NUMERALS)


def _means_quarter(mark: frozenset[str], is_time: bool) -> bool:
    """Roman numerals need no word."""
    if not mark or "q" in mark:
        return True
    mark -= _OTHER_UNITS
    if not mark:
        return False
    return _is_among(mark, COMMON) or (is_time and _is_among(mark, _all_languages()))


def _is_among(mark: frozenset[str], languages: Iterable[str]) -> bool:
    return any(not mark.isdisjoint(_quarter_words(language)) for language in languages)


@cache
def _shared_words(language: str, kind: str) -> set[str]:
    """The words that a whole set of names of `months` or `quarters` share, such as trimestre."""
    count = 12 if kind == "months" else 4
    names = [{*map(_plain, _WORD.findall(name))} for name, _ in _names(language, kind)]
    sets = (names[first : first + count] for first in range(0, len(names), count))
    return set().union(*(set.intersection(*each) for each in sets))


@cache
def _quarter_words(language: str) -> frozenset[str]:
    """A language's words for a quarter, their beginnings, and some that Babel lacks."""
    shared = _shared_words(language, "quarters")
    beginnings = {word[:length] for word in shared for length in range(2, len(word))}
    return frozenset(shared | beginnings | {"qtr", "vj", "vierteljahr"})


def _spelt(year: str, quarter: int) -> str:
    if len(year) == 2:  # A quarter's first month takes the usual rule for the century.
        return f"{MONTH_NAMES[3 * quarter - 3][:3]}-{year}"
    return f"{year}Q{quarter}"
