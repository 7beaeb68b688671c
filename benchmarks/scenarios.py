"""Simulated panels with a known answer. Each scenario makes a `Trial` from a seed.

Unless a scenario says otherwise, it has 500 weekly series of 260 steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.synthetic import PERIOD, autoregressive

Shape = Callable[[np.random.Generator, pd.DatetimeIndex], np.ndarray]


@dataclass(frozen=True)
class Trial:
    """A problem, and the series that truly predict its target."""

    candidates: pd.DataFrame
    target: pd.Series
    drivers: frozenset[str] = frozenset()
    options: dict[str, Any] = field(default_factory=dict)

    def grade(self, selected: pd.DataFrame) -> tuple[int, int]:
        """The drivers that a stable set finds, and its clusters that hold none.

        A near-copy of a driver, whose values and changes both follow it, stands for that driver.
        """
        chosen = self.candidates[selected["series_id"].unique()]
        stands_for = {}
        for name in self.drivers:
            driver = self.candidates[name]
            follows_values = chosen.corrwith(driver).abs() >= 0.8
            follows_changes = chosen.diff().corrwith(driver.diff()).abs() >= 0.3
            stands_for |= dict.fromkeys(chosen.columns[follows_values & follows_changes], name)
        stands_for |= {name: name for name in self.drivers}
        found = selected["series_id"].map(stands_for)
        return found.nunique(), int(found.isna().groupby(selected["cluster"]).all().sum())


def noise(random: np.random.Generator, n_times: int, count: int, memory: float) -> np.ndarray:
    """Independent AR(1) series of unit variance, as (times, series)."""
    return autoregressive(random.normal(size=(n_times, count)), memory)


def dates(n_times: int, step: str = "7D") -> pd.DatetimeIndex:
    return pd.date_range("2010-01-03", periods=n_times, freq=step)


def as_trial(x: np.ndarray, y: np.ndarray, step: str = "7D") -> Trial:
    names = [f"s{number:05d}" for number in range(x.shape[1])]
    times = dates(len(y), step)
    return Trial(pd.DataFrame(x, times, names), pd.Series(y, times, name="y"))


def with_factors(random: np.random.Generator, x: np.ndarray, share: float) -> np.ndarray:
    """The series, with a `share` of their variance replaced by three persistent factors."""
    loadings = random.normal(size=(3, x.shape[1]))
    common = noise(random, len(x), 3, 0.9) @ (loadings / np.linalg.norm(loadings, axis=0))
    return share**0.5 * common + (1 - share) ** 0.5 * x


def planted(
    seed: int,
    effects: tuple[float, ...] = (0.5,) * 5,
    n_times: int = 260,
    n_series: int = 500,
    memory: float = 0.8,
    noise_memory: float = 0.8,
    factor_share: float = 0.0,
    longest_lag: int = 0,
    carry_over: float = 0.0,
) -> Trial:
    """The target adds up its drivers, each at a random lag and sign, and noise of unit variance.

    It also keeps a share `carry_over` of its last value.
    """
    random = np.random.default_rng(seed)
    x = noise(random, longest_lag + n_times, n_series, memory)
    x = with_factors(random, x, factor_share)
    drivers = random.choice(n_series, len(effects), replace=False)
    y = noise(random, n_times, 1, noise_memory)[:, 0]
    for driver, effect in zip(drivers, effects, strict=True):
        first = random.integers(longest_lag + 1)
        y += effect * random.choice([-1, 1]) * x[first : first + n_times, driver]
    for step in range(1, n_times):
        y[step] += carry_over * y[step - 1]
    trial = as_trial(x[longest_lag:], y)
    names = frozenset(trial.candidates.columns[drivers])
    return Trial(trial.candidates, trial.target, names, {"lags": list(range(longest_lag + 1))})


def alike(
    seed: int,
    reshape: Callable[[np.random.Generator, np.ndarray], np.ndarray] = lambda random, x: x,
    memory: float = 0.5,
    n_series: int = 500,
) -> Trial:
    """The target and the candidates are independent series of one kind, which `reshape` gives."""
    random = np.random.default_rng(seed)
    series = reshape(random, noise(random, 260, 1 + n_series, memory))
    return as_trial(series[:, 1:], series[:, 0])


def random_walks(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return x.cumsum(axis=0)


def separate_shifts(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    starts = random.integers(30, len(x) - 30, x.shape[1])
    return x + 4 * (np.arange(len(x))[:, None] >= starts)


def shared_volatility(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return autoregressive(x * np.exp(0.7 * noise(random, len(x), 1, 0.9)), 0.5)


def moving_averages(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return pd.DataFrame(x).rolling(13, min_periods=1).mean().to_numpy()


def factors_beside_target(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return np.c_[x[:, 0], with_factors(random, x[:, 1:], 0.7)]


def shared_event(
    seed: int,
    shape: Shape,
    share: float = 0.02,
    n_times: int = 260,
    n_series: int = 500,
    step: str = "7D",
) -> Trial:
    """A pattern in time moves the target and a `share` of the candidates. None predicts it."""
    random = np.random.default_rng(seed)
    x = noise(random, n_times, n_series, 0.5)
    y = noise(random, n_times, 1, 0.5)[:, 0]
    pattern = shape(random, dates(n_times, step))
    moved = random.choice(n_series, round(share * n_series), replace=False)
    x[:, moved] += pattern[:, None] * random.uniform(0.5, 1.5, len(moved))
    return as_trial(x, y + pattern, step)


def steps_since_event(random: np.random.Generator, times: pd.DatetimeIndex) -> np.ndarray:
    """The event falls in the middle half of the history."""
    return np.arange(len(times)) - random.integers(len(times) // 4, 3 * len(times) // 4)


def level_shift(random: np.random.Generator, times: pd.DatetimeIndex) -> np.ndarray:
    return 4.0 * (steps_since_event(random, times) >= 0)


def spike(random: np.random.Generator, times: pd.DatetimeIndex) -> np.ndarray:
    return 10.0 * (steps_since_event(random, times) == 0)


def fading_shock(random: np.random.Generator, times: pd.DatetimeIndex) -> np.ndarray:
    since = steps_since_event(random, times)
    return 8.0 * (since >= 0) * 0.85 ** np.abs(since)


def winters(random: np.random.Generator, times: pd.DatetimeIndex, drift: float = 0) -> np.ndarray:
    """A peak in each February. Its timing varies with a standard deviation of `drift` weeks."""
    peaks = np.arange(5 - PERIOD, len(times) + PERIOD, PERIOD)
    peaks += random.normal(0, drift, len(peaks))
    distances = np.arange(len(times))[:, None] - peaks
    return 5 * np.exp(-np.square(distances) / 32).sum(axis=1)


def christmas(random: np.random.Generator, times: pd.DatetimeIndex) -> np.ndarray:
    return 5.0 * ((times.month == 12) & (times.day > 24))


def december(random: np.random.Generator, times: pd.DatetimeIndex) -> np.ndarray:
    return 5.0 * (times.month == 12)


Scenario = Callable[[int], Trial]

POWER: dict[str, Scenario] = {
    "5 drivers": planted,
    "5 drivers, 156 steps": partial(planted, n_times=156),
    "5 drivers, 104 steps": partial(planted, n_times=104),
    "5 weak drivers": partial(planted, effects=(0.25,) * 5),
    "15 drivers": partial(planted, effects=(0.5,) * 15),
    "5 drivers at lags up to 4": partial(planted, n_series=300, longest_lag=4),
    "5 persistent drivers, white noise": partial(planted, memory=0.9, noise_memory=0),
    "5 drivers whose effects linger": partial(planted, memory=0.5, noise_memory=0, carry_over=0.7),
    "5 drivers among factors": partial(planted, factor_share=0.7),
}
NULLS: dict[str, Scenario] = {
    "persistent series": partial(alike, memory=0.8),
    "random walks": partial(alike, reshape=random_walks, memory=0),
    "a level shift in each series": partial(alike, reshape=separate_shifts),
    "shared volatility": partial(alike, reshape=shared_volatility, memory=0),
    "13-week moving averages": partial(alike, reshape=moving_averages),
    "factors that the target lacks": partial(alike, reshape=factors_beside_target),
    "factors that the target has": partial(alike, reshape=partial(with_factors, share=0.7)),
    "a shared level shift": partial(shared_event, shape=level_shift),
    "a shared spike": partial(shared_event, shape=spike, share=0.1),
    "a shared shock that fades": partial(shared_event, shape=fading_shock),
    "a fixed season": partial(shared_event, shape=winters, share=0.25),
    "a drifting season": partial(shared_event, shape=partial(winters, drift=3)),
    "Christmas week": partial(shared_event, shape=christmas),
    "December, in 120 months": partial(shared_event, shape=december, n_times=120, step="MS"),
}
LARGE: dict[str, Scenario] = {
    "5 drivers, 156 steps": partial(planted, effects=(0.7,) * 5, n_times=156, n_series=50_000),
    "10 drivers": partial(planted, effects=(0.5,) * 10, n_series=50_000),
    "shared volatility": partial(alike, reshape=shared_volatility, memory=0, n_series=50_000),
}
