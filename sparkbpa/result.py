"""A finished run, as users get it."""

from __future__ import annotations

from dataclasses import dataclass

from sparkbpa.outputs.report import for_notebook
from sparkbpa.tables import Tables


@dataclass(frozen=True, repr=False)
class Result(Tables):
    """A run's manifest and tables. docs/outputs.md describes every key and column.

    Attributes
    ----------
    manifest : dict
        The settings, the bound on false selections, notes and warnings, as JSON values.
    scores : DataFrame
        A row for each predictor that got a vote, with its scores and evidence.
    fits : DataFrame
        A row for each fit, with its rows and coefficients.
    left_out : DataFrame
        The series that were not used, and why.
    traces : DataFrame
        The values of the target and of its leading series.
    nowcasts, metrics : DataFrame or None
        A nowcast's estimates, and the accuracy of each method.
    quantiles, contributions : DataFrame or None
        A nowcast's quantiles, if they were asked for, and the parts that add up to each estimate.
    """

    def __repr__(self) -> str:
        return f"<Result: {len(self.selected)} of {self.manifest['n_predictors']} predictors>"

    def _repr_html_(self) -> str:
        """In a notebook: the answer, any warnings and the main chart."""
        return for_notebook(self)
