"""A finished run, as users get it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sparkbpa.commands.features import features
from sparkbpa.commands.keywords import public
from sparkbpa.model.tables import Tables
from sparkbpa.report.html import for_notebook


@dataclass(frozen=True, repr=False)
class Result(Tables):
    """A run's manifest and tables. docs/outputs.md describes every key and column.

    Its property `selected` is the stable set: the rows of `scores` that passed the threshold.

    Attributes
    ----------
    manifest : dict
        The settings, the bound on false selections, notes and warnings, as JSON values.
    scores : DataFrame
        A row for each predictor that a fit chose or confirmation proposed, with its evidence.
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

    @public
    def features(self, candidates: Any) -> Any:
        """The stable predictors as a model's inputs, with a row for each time.

        Each series is read with the run's options and put on the run's periods. It is then
        transformed, filled and lagged as in the run, but neither prewhitened nor differenced.

        Parameters
        ----------
        candidates : path, list of paths, table name or DataFrame
            Data that hold the selected series, in any layout. They may go on past the run's end.

        Returns
        -------
        DataFrame
            A column `{series_id}_lag{lag}` for each stable predictor. A Spark DataFrame gives a
            Spark DataFrame with a `time` column, and anything else gives pandas, indexed by time.

        Raises
        ------
        InputError
            If the data lack a selected series, or the transform is undefined for one of its values.
        """
        return features(self, candidates)

    def __repr__(self) -> str:
        return f"<Result: {len(self.selected)} of {self.manifest['n_predictors']} predictors>"

    def _repr_html_(self) -> str:
        """In a notebook: the answer, any warnings and the main chart."""
        return for_notebook(self)
