"""Stability selection as a scikit-learn feature selector."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sparkbpa.api import select
from sparkbpa.errors import InputError

# These names are in brackets so that they clash with none of the user's.
TARGET = "(target)"
ID = "(id)"
TIME = "(time)"
VALUE = "(value)"
MIN_SAMPLES = 8


class StabilitySelector(SelectorMixin, BaseEstimator):
    """Keep the columns that are in the stable set at any lag.

    Every column is a candidate, whatever its name, and X and y are paired by position. Rows are
    placed in time by X's index if it holds dates or whole numbers, so the rows that a
    cross-validation fold removed leave a hole. Otherwise they are taken as consecutive steps.

    Parameters
    ----------
    q : int, optional
        The predictors that each fit selects.
    phi : float, optional
        The score that makes a predictor stable.
    max_false : float, optional
        The expected number of false selections to allow. The default is 1.
    pairs : int, default 50
        The number of draws of two halves.
    block_length, gap : int, optional
        The steps in a block, and between blocks. By default they are chosen from the data.
    seed : int, default 0
        The seed of the draws.
    preset : {"default", "paper"}
        "paper" is Algorithm 1 as published.
    selector : str, callable or estimator, optional
        The base selector. The default is the lasso.
    options : dict, optional
        Any other keywords of `sparkbpa.select`.

    Attributes
    ----------
    result_ : Result
        The whole run.
    scores_ : ndarray of shape (n_features_in_,)
        For each column, the share of fits that chose it at any lag.
    support_ : ndarray of shape (n_features_in_,)
        Whether each column is selected.
    n_features_in_ : int
        The number of columns seen by `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had names.
    """

    def __init__(
        self,
        *,
        q: int | None = None,
        phi: float | None = None,
        max_false: float | None = None,
        pairs: int = 50,
        block_length: int | None = None,
        gap: int | None = None,
        seed: int = 0,
        preset: str = "default",
        selector: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.q = q
        self.phi = phi
        self.max_false = max_false
        self.pairs = pairs
        self.block_length = block_length
        self.gap = gap
        self.seed = seed
        self.preset = preset
        self.selector = selector
        self.options = options

    def fit(self, X: Any, y: Any) -> StabilitySelector:
        """Run the selection.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The candidates. NaN is a missing value.
        y : array-like of shape (n_samples,)
            The target. If both have a pandas index, the two must be equal.
        """
        values, target = self._validated(X, y)
        numbered = [f"x{column}" for column in range(values.shape[1])]
        names = pd.Index(getattr(self, "feature_names_in_", numbered))
        times = _times(X, len(values))
        options = self.get_params(deep=False)
        options |= options.pop("options") or {}
        options |= {"id_col": ID, "time_col": TIME, "value_col": VALUE}
        candidates = _long_table(values, names, times)
        target_table = pd.DataFrame({TIME: times, TARGET: target})
        self.result_ = select(candidates, target_table, target_col=TARGET, **options)
        for name, reason in self.result_.left_out.to_numpy():
            if "copy" in reason:
                warnings.warn(f"Column {name!r} is left out as {reason}.", stacklevel=2)
        shares = self.result_.scores.groupby("series_id")["series_bpa"].first()
        self.scores_ = shares.reindex(names, fill_value=0.0).to_numpy()
        self.support_ = names.isin(self.result_.selected["series_id"])
        return self

    def _validated(self, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """X as an array of shape (n_samples, n_features), and y of shape (n_samples,)."""
        have_indexes = isinstance(X, pd.DataFrame) and isinstance(y, (pd.Series, pd.DataFrame))
        if have_indexes and not y.index.equals(X.index):
            raise InputError(
                "X and y have different indexes. Align them, as with y.loc[X.index], or pass "
                "y.to_numpy() to pair them by position."
            )
        rules = {"ensure_all_finite": "allow-nan", "ensure_min_samples": MIN_SAMPLES}
        x_rules = rules | {"dtype": [float, np.float32]}
        y_rules = rules | {"dtype": float, "ensure_2d": False}
        values, target = validate_data(self, X, y, validate_separately=(x_rules, y_rules))
        if target.size != len(values):
            raise InputError(
                f"X has {len(values)} rows and y {target.size} values. Give one a row."
            )
        return values, target.ravel()

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags


def _long_table(values: np.ndarray, names: pd.Index, times: pd.Index) -> pd.DataFrame:
    """Values of shape (times, names) in the long layout.

    There the names are cells and not headings, so no column is taken for a time or a row counter.
    """
    n_rows, n_columns = values.shape
    ids = pd.Categorical.from_codes(np.arange(n_columns).repeat(n_rows), names)
    rows = np.tile(np.arange(n_rows), n_columns)
    return pd.DataFrame({ID: ids, TIME: times[rows], VALUE: values.T.ravel()})


def _times(X: Any, n_rows: int) -> pd.Index:
    """X's index if it holds dates or whole numbers, and otherwise 0, 1, 2 and so on."""
    index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    holds_times = isinstance(index, pd.DatetimeIndex) or pd.api.types.is_integer_dtype(index)
    return index if holds_times else pd.RangeIndex(n_rows)
