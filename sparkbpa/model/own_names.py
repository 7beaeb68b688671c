"""Which target a series belongs to, by its id: `SP:dengue` is the copy of `*:dengue` for SP.

The ids of a long table join its id columns with slashes, so the same rule serves for those.
"""

import re
from collections.abc import Iterator, Sequence

from sparkbpa.model.names import fold

_WORD = re.compile(r"[^\W_]+")
SLOT = "\0"  # stands for the target's name in a query

Words = tuple[str, ...]


class OwnNames:
    """Finds the names of some targets among the words of an id."""

    def __init__(self, targets: Sequence[str]) -> None:
        words = [tuple(map(fold, _WORD.findall(name))) for name in targets]
        self._targets = dict(zip(_distinctive(words), targets, strict=True))
        self._lengths = sorted({len(key) for key in self._targets} - {0})

    def queries(self, series_id: str) -> Iterator[tuple[str, str]]:
        """Each target that an id names, with the query: the id, with SLOT in place of that name."""
        found = list(_WORD.finditer(series_id))
        words = tuple(fold(word[0]) for word in found)
        for length in self._lengths:
            for first in range(len(words) - length + 1):
                target = self._targets.get(words[first : first + length])
                if target is not None:
                    before = series_id[: found[first].start()]
                    after = series_id[found[first + length - 1].end() :]
                    yield target, f"{before}{SLOT}{after}"


def shown(query: str) -> str:
    return query.replace(SLOT, "*")


def id_column(query: str) -> int:
    """In which of a long table's id columns a query has the target's name."""
    return query.partition(SLOT)[0].count("/")


def _distinctive(names: Sequence[Words]) -> list[Words]:
    """The names without the words with which all of them begin or end, as in `ili_AK`, `ili_AL`."""
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while min(map(len, names)) > 1 and len({name[end] for name in names}) == 1:
            names = [name[rest] for name in names]
    return list(names)
