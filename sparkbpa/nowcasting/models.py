"""The product's model and the plain baselines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sparkbpa.nowcasting.rolling import History, Model, Term
from sparkbpa.result import Result

OWN_LAGS = 3
HALF_LIVES = (np.inf, 100, 25)
RIDGE = 0.1


def autoregression(target: str, first_lag: int, window: int | None, count: int = OWN_LAGS) -> Model:
    terms = tuple(Term.of(target, first_lag + lag) for lag in range(count))
    return Model(target, terms, first_lag, window)


def stable(
    base: Model, selection: Result, history: History, stop: int, controls: Sequence[Term]
) -> Model:
    """The model on a stable set that was selected before `stop`. `base` is the autoregression.

    A common filter on both sides of a regression equals extra lags of each. Search habits drift,
    so fits that forget at different rates are averaged.
    """
    settings, chosen = selection.manifest["settings"], selection.selected
    chosen = chosen[chosen["target"] == base.target]
    if chosen.empty:
        return replace(base, terms=(*base.terms, *controls))
    groups = chosen.groupby("cluster" if "cluster" in chosen else chosen.index)
    terms = [_mean(members, history, stop) for _, members in groups]
    count = settings["target_lags"]
    if settings["preset"] == "paper":
        kept = 0 if settings["penalize_target_lags"] else count
        own = autoregression(base.target, base.first_lag, None, kept).terms
        return replace(base, terms=(*own, *controls, *terms))
    order = max(1, len(selection.manifest["targets"][base.target]["filter"]))
    terms = [Term(members, lag + k) for members, lag in terms for k in range(order + 1)]
    own = autoregression(base.target, base.first_lag, None, max(count, OWN_LAGS)).terms
    distinct = tuple(dict.fromkeys([*own, *controls, *terms]))
    return replace(base, terms=distinct, half_lives=HALF_LIVES, ridge=RIDGE)


def _mean(members: pd.DataFrame, history: History, stop: int) -> Term:
    names, lag = members["series_id"].tolist(), int(members["lag"].iloc[0])
    if len(names) == 1:
        return Term.of(names[0], lag)
    scales = [history.filled[name][:stop].std() or np.inf for name in names]
    return Term(tuple(zip(names, members["weight"] / scales, strict=True)), lag)


def last_value(history: History, target: str, steps: np.ndarray, lag: int) -> np.ndarray:
    """The newest value known `lag` steps before each step."""
    return history.filled[target][np.maximum(steps - lag, 0)]
