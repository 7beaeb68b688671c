"""What the readers hand to the method: targets and candidates on one time grid."""

from collections.abc import Collection, Mapping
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

    @property
    def has_revised_candidates(self) -> bool:
        """Whether any candidates have vintages."""

    def panel_on(self, date: int) -> Panel:
        """The candidates as they were published by a date."""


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
    def target_names(self) -> list[str]:
        return [str(name) for name in self.targets]

    @property
    def n_panel_steps(self) -> int:
        return self.skipped + self.grid.size

    def cleaning(self, transform: str, stop: int | None = None) -> Cleaning:
        """How scans prepare the candidates for the steps before `stop`."""
        return Cleaning(transform, self.observed(stop), self.skipped)

    @cached_property
    def times(self) -> pd.Index:
        """One label for every step, with no holes: timestamps or integers."""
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
    """The targets with their candidates. It stays on the driver."""

    panel: Panel  # every other series; ids are unique, and none is a target's or a control's name
    origin: Origin
    targets_left_out: dict[str, str]  # those that cannot be used, each with the reason

    def parts(self, separate: bool, history: int) -> list[TargetData]:
        """The data of each run that shares the panel.

        A `separate` target has them as it would be read alone, with `history` steps before it.
        """
        whole = self.without_candidates()
        if not separate:
            return [whole]
        parts = []
        for name, values in self.targets.items():
            first = max(0, int(values.notna().argmax()) - history)
            part = replace(
                whole,
                grid=self.grid.window(first, self.grid.size - 1),
                targets=values[first:].reset_index(drop=True).to_frame(name),
                controls=self.controls[first:].reset_index(drop=True),
                skipped=first,
            )
            parts.append(part)
        return parts

    def without_targets(self, reasons: Mapping[str, str]) -> "Dataset":
        """The data less any of these targets, unless that would leave none."""
        reasons = {name: why for name, why in reasons.items() if name in self.targets}
        if len(reasons) in (0, len(self.targets.columns)):
            return self
        targets = self.targets.drop(columns=list(reasons))
        return replace(self, targets=targets, targets_left_out=self.targets_left_out | reasons)

    def releases(self, part: TargetData, names: Collection[str]) -> dict[str, Releases]:
        """On a part's grid, those of the named series that have vintages or a finer step."""
        return self.origin.on_grid(part.grid).releases(names)

    def panel_on(self, date: int) -> Panel:
        """The candidates as they were published by a date."""
        return self.origin.panel_on(date) if self.origin.has_revised_candidates else self.panel
