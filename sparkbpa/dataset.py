"""What the readers hand to the method: targets and candidates on one time grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.core.panel import Panel
from sparkbpa.errors import InputError


@dataclass(frozen=True)
class Dataset:
    """Values are as read: untransformed, unfilled, NaN where missing."""

    times: pd.Index  # one label for every step, with no holes: naive timestamps or integers
    step: str  # an ISO 8601 duration such as P7D, P1M or PT15M; B for business days; or an integer
    steps_per_year: float | None  # None for integer times
    targets: pd.DataFrame  # times x targets, indexed 0..T-1
    controls: pd.DataFrame  # times x the named control series, indexed 0..T-1
    panel: Panel  # every other series; ids are unique, and none is a target's or a control's name
    left_out: dict[str, str] = field(default_factory=dict)  # series id -> reason
    warnings: tuple[str, ...] = ()
    sources: tuple[dict[str, Any], ...] = ()  # what was read, as JSON: path, layout, n_series, ...

    @property
    def observed(self) -> np.ndarray:
        """The steps at which any target is known."""
        return np.flatnonzero(self.targets.notna().any(axis=1))

    def label(self, position: int) -> str | int:
        """A step's time for JSON and messages: ISO text, or the integer itself."""
        time = self.times[position]
        if not isinstance(time, pd.Timestamp):
            return int(time)
        return time.isoformat() if self.step.startswith("PT") else time.date().isoformat()

    def time(self, label: str | int) -> pd.Timestamp | int:
        """The reverse of `label`."""
        dated = isinstance(self.times, pd.DatetimeIndex)
        try:
            return pd.to_datetime(str(label), format="ISO8601") if dated else int(label)
        except ValueError:
            raise InputError(f"{label!r} is not a time. Write it like {self.label(0)}.") from None

    def steps_until(self, label: str | int) -> int:
        """How many steps lie at or before a time."""
        return int((self.times <= self.time(label)).sum())
