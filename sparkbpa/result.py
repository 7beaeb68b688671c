"""A finished run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, repr=False)
class Result:
    """A run's manifest and tables. docs/outputs.md describes every key and column."""

    manifest: dict[str, Any]
    scores: pd.DataFrame
    fits: pd.DataFrame
    left_out: pd.DataFrame
    traces: pd.DataFrame
    nowcasts: pd.DataFrame | None = None
    metrics: pd.DataFrame | None = None

    @property
    def selected(self) -> pd.DataFrame:
        """The stable set: the rows of `scores` that passed the threshold, best first."""
        return self.scores[self.scores["selected"]].drop(columns="selected").reset_index(drop=True)

    def __repr__(self) -> str:
        return f"<Result: {len(self.selected)} of {self.manifest['n_predictors']} predictors>"
