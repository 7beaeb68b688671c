"""A run's manifest and tables, as the code inside the package passes them around."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, repr=False)
class Tables:
    """The data of a run. Users get them as a `Result`, which describes each field."""

    manifest: dict[str, Any]
    scores: pd.DataFrame
    fits: pd.DataFrame
    left_out: pd.DataFrame
    traces: pd.DataFrame
    nowcasts: pd.DataFrame | None = None
    metrics: pd.DataFrame | None = None
    quantiles: pd.DataFrame | None = None
    contributions: pd.DataFrame | None = None

    @property
    def selected(self) -> pd.DataFrame:
        """The stable set: the rows of `scores` that passed the threshold, best first."""
        return self.scores[self.scores["selected"]].drop(columns="selected").reset_index(drop=True)
