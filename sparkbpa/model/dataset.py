"""What the readers hand to the method: targets and candidates on one time grid."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sparkbpa.model.grid import Grid
from sparkbpa.model.panel import Panel
from sparkbpa.model.releases import Releases
from sparkbpa.model.series import Cleaning


class Origin(Protocol):
    """The sources behind a Dataset, for what its grid does not show."""

    def releases(self, names: Collection[str]) -> dict[str, Releases]:
        """Those of the named series that have vintages, or a finer step."""

    def on_grid(self, grid: Grid) -> "Origin":
        """The same sources behind a grid that starts later."""

    def first_vintage(self) -> int:
        """The date from which every source with vintages has some."""

    def panel_on(self, date: int) -> Panel | None:
        """The candidates as they were published by a date. None if they have no vintages."""


@dataclass(frozen=True)
class TargetData:
    """All of a dataset but its candidates. Values are untransformed, and NaN where missing."""

    grid: Grid
    targets: pd.DataFrame  # times x targets, indexed 0..T-1
    controls: pd.DataFrame  # times x the named control series, indexed 0..T-1
    may_hold_copies: bool  # whether the panel has yet to be searched for copies of a target
    left_out: dict[str, str] = field(default_factory=dict)  # series id -> reason
    warnings: tuple[str, ...] = ()
    sources: tuple[dict[str, Any], ...] = ()  # what was read, as JSON: path, layout, n_series, ...
    skipped: int = 0  # steps that the panel has before the grid's first

    def without_candidates(self) -> "TargetData":
        """The part that is small enough to send to a worker."""
        return TargetData(**{item.name: getattr(self, item.name) for item in fields(TargetData)})

    @property
    def n_panel_steps(self) -> int:
        return self.skipped + self.grid.size

    def cleaning(self, transform: str, stop: int | None = None) -> Cleaning:
        """How scans prepare the candidates for the steps before `stop`."""
        return Cleaning(transform, self.observed(stop), self.skipped)

    @cached_property
    def times(self) -> pd.Index:
        """One label for every step, with no holes: naive timestamps or integers."""
        return self.grid.index()

    @property
    def step(self) -> str:
        """An ISO 8601 duration such as P7D, P1M or PT15M; B for business days; or an integer."""
        return str(self.grid.step)

    @property
    def steps_per_year(self) -> float | None:
        return self.grid.step.per_year

    def observed(self, stop: int | None = None) -> np.ndarray:
        """The steps before `stop` at which any target is known."""
        return np.flatnonzero(self.targets.iloc[:stop].notna().any(axis=1))

    def label(self, position: int) -> str | int:
        """A step's time for JSON and messages: ISO text, or the integer itself."""
        time = self.times[position]
        if not isinstance(time, pd.Timestamp):
            return int(time)
        return time.isoformat() if self.step.startswith("PT") else time.date().isoformat()

    def steps_until(self, time: str | int, flag: str) -> int:
        """How many steps lie in or before the period that an option or a label names."""
        return int(self.grid.times().until(str(time), flag).sum())


@dataclass(frozen=True, kw_only=True)
class Dataset(TargetData):
    """The targets with their candidates."""

    panel: Panel  # every other series; ids are unique, and none is a target's or a control's name
    origin: Origin | None = None
    distrusted: int = 0  # how many of a target's last values are unused, in each of its vintages

    def for_each_target(self, history: int) -> "list[Dataset]":
        """Each target's data as they would be read alone, with `history` steps before its first."""
        parts = []
        for name, values in self.targets.items():
            first = max(0, int(values.notna().argmax()) - history)
            grid = self.grid.window(first, self.grid.size - 1)
            part = replace(
                self,
                grid=grid,
                targets=self.targets[[name]][first:].reset_index(drop=True),
                controls=self.controls[first:].reset_index(drop=True),
                origin=self.origin.on_grid(grid) if self.origin else None,
                skipped=first,
            )
            parts.append(part)
        return parts

    def releases(self, names: Collection[str]) -> dict[str, Releases]:
        """The named targets and controls, and those candidates of which the origin has detail."""
        detailed = self.origin.releases(names) if self.origin else {}
        for name in detailed.keys() & {*map(str, self.targets)}:
            detailed[name] = replace(detailed[name], distrusted=self.distrusted)
        on_grid: dict[str, np.ndarray] = {}
        for table in (self.targets, self.controls):
            on_grid |= {name: column.to_numpy(float) for name, column in table.items()}
        final = {name: Releases.final(on_grid[name]) for name in names if name in on_grid}
        return final | detailed

    def known_on(self, date: int, targets: pd.DataFrame, controls: pd.DataFrame) -> "Dataset":
        """The candidates as they were published by a date, beside that date's other series."""
        panel = self.origin.panel_on(date) if self.origin else None
        panel = self.panel if panel is None else panel
        return replace(self, targets=targets, controls=controls, panel=panel)
