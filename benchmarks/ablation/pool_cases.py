"""Small synthetic pools, each with one difficulty that a rule of pooling is there to meet."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from sparkbpa.model.series import lagged, transformed
from sparkbpa.nowcasting.history import HistorySettings
from sparkbpa.nowcasting.pooling import rows, weights
from sparkbpa.nowcasting.pooling.turns import Member
from sparkbpa.synthetic import autoregressive

Random = np.random.Generator
Case = tuple[pd.DataFrame, pd.DataFrame, np.ndarray]  # the candidates, the targets, and estimates
TARGETS = 8
QUERIES = 12
STEPS = 130


def regions(random: Random) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each of a region's own queries follows its target through much noise."""
    times = pd.date_range("2018-01-07", periods=STEPS, freq="7D")
    logs = autoregressive(random.normal(size=(STEPS, TARGETS)), 0.8) / 3
    y = pd.DataFrame(np.exp(5 + logs), times).add_prefix("R")
    copies = np.exp(3 + logs[..., None] + random.normal(0, 0.7, (STEPS, TARGETS, QUERIES)))
    names = [f"{target}:q{query}" for target in y for query in range(QUERIES)]
    return pd.DataFrame(copies.reshape(STEPS, -1), times, names), y


def members(
    x: pd.DataFrame,
    y: pd.DataFrame,
    transform: str,
    first_lag: int = 1,
    estimates: np.ndarray | None = None,
) -> list[Member]:
    """A pool with no selection behind it. The targets' own estimates default to the last value."""
    values = transformed(y.to_numpy(), transform)
    estimates = lagged(values.T, first_lag).T if estimates is None else estimates
    steps = np.arange(len(y))
    pool = []
    for number, name in enumerate(y):
        past = rows.past_terms(values[:, number], HistorySettings(len(y), first_lag))
        changes = rows.query_changes(x.filter(like=f"{name}:").to_numpy().T, 0, first_lag)
        its_rows = rows.PoolRows(
            steps, steps + first_lag, y[name].to_numpy(), {transform: past}, *changes
        )
        pool.append(
            Member(its_rows, 0, transform, transform, steps[40:], estimates[40:, number], 60)
        )
    return pool


def error_ratio(generate: Callable[[Random], Case], seed: int) -> float:
    """The targets' mean MAE from step 60 on, over that of their own estimates."""
    x, y, estimates = generate(np.random.default_rng(seed))
    pulls = np.array(weights.pulls(members(x, y, "log1p", 1, estimates), 1, 0)).T[20:]
    errors = [np.abs(np.expm1(estimates[60:] + pull) - y[60:]).mean() for pull in (pulls, 0)]
    return float((errors[0] / errors[1]).mean())


def _with_noise(random: Random, y: pd.DataFrame, size: float | np.ndarray) -> np.ndarray:
    return np.log1p(y.to_numpy()) + size * random.normal(size=y.shape)


def own_copies(random: Random) -> Case:
    x, y = regions(random)
    return x, y, _with_noise(random, y, 0.3)


def nothing_to_gain(random: Random) -> Case:
    """The targets' own estimates are far better than any that the pool can make."""
    x, y = regions(random)
    return x, y, _with_noise(random, y, 0.01)


def one_needs_no_help(random: Random) -> Case:
    x, y = regions(random)
    return x, y, _with_noise(random, y, np.r_[0.005, np.full(TARGETS - 1, 0.6)])


def newcomer(random: Random) -> Case:
    """Half of the targets have no estimates before the scored steps, and so no record."""
    x, y = regions(random)
    estimates = _with_noise(random, y, 0.6)
    estimates[:120, ::2] = np.nan
    return x, y, estimates


def one_lucky_week(random: Random) -> Case:
    """The targets' own estimates are better than the pool's, except that once all were far off."""
    x, y = regions(random)
    estimates = _with_noise(random, y, 0.03)
    estimates[55] += 3
    return x, y, estimates


LIMITS = {
    one_lucky_week: 1.1,
    own_copies: 0.48,
    nothing_to_gain: 1.02,
    one_needs_no_help: 0.7,
    newcomer: 0.5,
}
