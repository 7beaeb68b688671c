"""All the targets' rows on one grid, and the order in which they become known."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparkbpa.model.releases import NOW
from sparkbpa.nowcasting.pooling.rows import PoolRows


class Member(NamedTuple):
    """One target of a pool, with its own estimates. Steps count from the start of its grid."""

    rows: PoolRows
    start: int  # of its grid, on the grid of the whole run
    transform: str
    borrows_in: str  # the transform of the shared regression from which it borrows
    steps: np.ndarray  # (estimates,)
    estimates: np.ndarray  # (estimates,), transformed
    first_reported: int  # its earlier estimates rest on a selection that saw their outcomes


class Cells(NamedTuple):
    """Some targets at one step."""

    step: int
    targets: np.ndarray


class Turn(NamedTuple):
    """The estimates of one step that are made on one date, and the outcomes that are new to it."""

    number: int
    made: Cells
    scored: list[Cells]


class Turns:
    """Turns follow each other by date, and then by step. Arrays are (steps, targets)."""

    def __init__(self, members: Sequence[Member], first_lag: int) -> None:
        self.members = members
        self.first_lag = first_lag
        self.n_steps = max(member.start + len(member.rows.made) for member in members)
        made = self.on_grid([member.rows.made for member in members], NOW)
        scored = self.on_grid([member.rows.scored for member in members], NOW)
        self.is_made = made < NOW
        self.outcomes = self.on_grid([member.rows.outcomes for member in members], np.nan)

        dates = np.unique([made, scored])
        steps = np.arange(self.n_steps)[:, None]
        per_date = self.n_steps + first_lag
        self.made = np.searchsorted(dates, made) * per_date + steps  # the number of the turn
        self.scored = (
            np.searchsorted(dates, np.maximum(made, scored)) * per_date + steps + first_lag
        )

    def on_grid(self, arrays: Sequence[np.ndarray], elsewhere: float) -> np.ndarray:
        """Each member's array, whose first axis is its steps, as (steps, targets, ...)."""
        shape = (self.n_steps, len(arrays), *arrays[0].shape[1:])
        table = np.full(shape, elsewhere, arrays[0].dtype)
        for target, (member, array) in enumerate(zip(self.members, arrays, strict=True)):
            table[member.start : member.start + len(array), target] = array
        return table

    def __iter__(self) -> Iterator[Turn]:
        outcomes = _by_turn(self.scored, np.isfinite(self.outcomes))
        waiting = next(outcomes, None)
        for number, made in _by_turn(self.made, self.is_made):
            scored = []
            while waiting and waiting[0] <= number:
                scored.append(waiting[1])
                waiting = next(outcomes, None)
            yield Turn(number, made, scored)


def _by_turn(turns: np.ndarray, is_wanted: np.ndarray) -> Iterator[tuple[int, Cells]]:
    """The wanted cells, grouped by their turns, in order. The cells of a turn have one step."""
    steps, targets = np.nonzero(is_wanted)
    order = np.argsort(turns[steps, targets], kind="stable")
    numbers, starts = np.unique(turns[steps, targets][order], return_index=True)
    for number, cells in zip(numbers.tolist(), np.split(order, starts[1:]), strict=False):
        yield number, Cells(int(steps[cells[0]]), targets[cells])
