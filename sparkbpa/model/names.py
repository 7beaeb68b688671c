"""Match the names that a user gives to those in the data, and list names in messages."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import numpy as np

from sparkbpa.errors import InputError


def fold(name: str) -> str:
    """The form in which names are compared: without differences of case, spacing or Unicode."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def match(name: str, known: Collection[str]) -> str | None:
    """The known name that is meant: the same one, or else the only one that folds alike."""
    if name in known:
        return name
    known = list(known)
    alike = set(compress(known, among(known, [name])))
    return alike.pop() if len(alike) == 1 else None


def matching(asked: Iterable[str], known: Collection[str]) -> tuple[str, ...]:
    """Those of the names asked for that are known, as they are spelt there."""
    asked = list(asked)
    known = set(known)
    inexact = [name for name in asked if name not in known]
    # Folding is slow, so the known names are searched once for all of the inexact ones.
    alike = list(compress(known, among(known, inexact)))
    matches = (name if name in known else match(name, alike) for name in asked)
    return tuple(dict.fromkeys(name for name in matches if name is not None))


def among(names: Iterable[str], sought: Iterable[str]) -> np.ndarray:
    """A mask of the names that fold like one of those sought."""
    folded = set(map(fold, sought))
    if not folded:
        return np.fromiter((False for _ in names), bool)
    return np.fromiter((fold(name) in folded for name in names), bool)


def suggest(word: str, known: Iterable[str]) -> str:
    """A ' Did you mean ...?' sentence, or nothing when no known word is close."""
    by_fold = {fold(name): name for name in known}
    close = difflib.get_close_matches(fold(word), by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


def unknown(flag: str, name: str, known: Sequence[str]) -> InputError:
    """The error for an option that names something which the data do not have."""
    hint = suggest(name, known[:10_000])
    if not hint:
        hint = f" Choose among {listing(known, 12)}."
    return InputError(f"{flag} names {name!r}, which is not in the data.{hint}")


def listing(names: Iterable[object], most: int = 3) -> str:
    """The first few names in quotes, and how many more there are."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(str(name)[:60]) for name in names[:most]) + more
