"""Publication delays. A delayed series is dated by when it is known, so no scan can look ahead."""

import csv
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from sparkbpa.errors import InputError
from sparkbpa.model.grid import NO_TIME, Grid, Times


def spelt_out(entries: Iterable[str], read: Callable[[str], str]) -> tuple[str, ...]:
    """Entries of the form NAME=N, with each file of names and delays replaced by its rows."""
    found = []
    for entry in entries:
        if entry.rpartition("=")[2].isdecimal() and "=" in entry:
            found.append(entry)
            continue
        if "=" in entry and not entry.lower().endswith((".csv", ".txt")):
            raise InputError(f"--delays takes NAME=N with a whole number N, not {entry!r}.")
        rows = [
            [cell.strip() for cell in row] for row in csv.reader(read(entry).splitlines()) if row
        ]
        for number, row in enumerate(rows):
            if len(row) == 2 and row[1].isdecimal():
                found.append("=".join(row))
            elif number or len(row) != 2:  # the first may be a header
                raise InputError(
                    f"{entry} has the row {','.join(row)!r}. Give each a name, a comma and a whole "
                    "number of steps."
                )
    return tuple(found)


def by_name(entries: Iterable[str]) -> dict[str, int]:
    return {name: int(steps) for name, _, steps in (entry.rpartition("=") for entry in entries)}


def later_by(times: Times, steps: int) -> Times:
    """Each time, so many of its own steps later. Those that pass the last time are unknown."""
    if times.step is None:
        raise InputError("--delays counts a series' own steps, and these times keep none. Drop it.")
    first = times.wall[times.known].min()
    own = Grid.around(first, times.step).locate(
        np.where(times.known, times.wall, first), times.step
    )
    kept = times.known & (own + steps <= own.max())
    return replace(times, wall=np.where(kept, times.step.shift(first, own + steps), NO_TIME))
