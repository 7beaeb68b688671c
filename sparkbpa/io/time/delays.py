"""Publication delays. A delayed series is dated by when it is known, so no scan can look ahead."""

import csv
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from sparkbpa.errors import InputError
from sparkbpa.model.grid import Grid, Times
from sparkbpa.model.steps import NO_TIME


def spelt_out(entries: Iterable[str], read: Callable[[str], str]) -> tuple[str, ...]:
    """Entries of the form NAME=N, with each file of names and delays replaced by its rows."""
    delays = []
    for entry in entries:
        if "=" in entry and entry.rpartition("=")[2].isdecimal():
            delays.append(entry)
        elif "=" in entry and not entry.lower().endswith((".csv", ".txt")):
            raise InputError(f"--delays takes NAME=N with a whole number N, not {entry!r}.")
        else:
            delays += _entries_in_file(entry, read(entry))
    return tuple(delays)


def _entries_in_file(path: str, text: str) -> list[str]:
    rows = [row for row in csv.reader(text.splitlines()) if row]
    entries = []
    for number, row in enumerate(rows):
        cells = [cell.strip() for cell in row]
        may_be_header = number == 0 and len(cells) == 2
        if len(cells) == 2 and cells[1].isdecimal():
            entries.append("=".join(cells))
        elif not may_be_header:
            raise InputError(
                f"{path} has the row {','.join(cells)!r}. Give each a name, a comma and a whole "
                "number of steps."
            )
    return entries


def by_name(entries: Iterable[str]) -> dict[str, int]:
    """Entries of the form NAME=N, as each name's number of steps."""
    delays = {}
    for entry in entries:
        name, _, steps = entry.rpartition("=")
        delays[name] = int(steps)
    return delays


def later_by(times: Times, steps: int) -> Times:
    """Each time, so many of its own steps later. Those that pass the last time are unknown."""
    if times.step is None:
        raise InputError("--delays counts a series' own steps, and these times keep none. Drop it.")
    first = times.wall[times.known].min()
    clock = np.where(times.known, times.wall, first)
    positions = Grid.around(first, times.step).locate(clock, times.step)
    kept = times.known & (positions + steps <= positions.max())
    later = times.step.shift(first, positions + steps)
    return replace(times, wall=np.where(kept, later, NO_TIME))
