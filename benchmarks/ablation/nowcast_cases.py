"""Small synthetic nowcasts, each with one difficulty that a rule of the model is there to meet."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import sparkbpa

Random = np.random.Generator


class Case(NamedTuple):
    x: np.ndarray  # (steps, candidates)
    y: np.ndarray  # (steps,)
    scored: slice | np.ndarray  # the steps at which the difficulty shows
    step: str = "YS"  # years have no season
    window: int | None = None
    transform: str = "none"


def mean_error(generate: Callable[[Random], Case], seed: int) -> float:
    """The product's mean absolute error over a case's scored steps."""
    case = generate(np.random.default_rng(seed))
    times = pd.date_range("1800-01-01", periods=len(case.y), freq=case.step)
    x = pd.DataFrame(case.x, times).add_prefix("s")
    y = pd.Series(case.y, times, name="y")
    rows = sparkbpa.nowcast(x, y, pairs=8, transform=case.transform, window=case.window).nowcasts
    assert rows is not None
    estimates = rows[rows["method"] == "stable"].set_index("time")["estimate"]
    return (estimates[times[case.scored]] - y).abs().mean()


def _tracked_walk(random: Random, n_steps: int = 160) -> tuple[np.ndarray, np.ndarray]:
    """Eight candidates and a target that all follow one random walk closely."""
    walk = np.cumsum(random.normal(size=n_steps)) / 3
    x = walk[:, None] + random.normal(size=(n_steps, 8)) / 8
    return x, walk + random.normal(size=n_steps) / 10


def _one_driver(random: Random, n_steps: int = 160) -> tuple[np.ndarray, np.ndarray]:
    """Five independent candidates. The target is the first, plus noise of size 0.1."""
    x = random.normal(size=(n_steps, 5))
    return x, x[:, 0] + random.normal(size=n_steps) / 10


def strong_driver(random: Random) -> Case:
    return Case(*_one_driver(random), slice(110, None))


def weak_predictors(random: Random) -> Case:
    """Each of 120 candidates is 15% the target, and otherwise noise."""
    y = random.normal(size=160)
    return Case(0.15 * y[:, None] + random.normal(size=(160, 120)), y, slice(110, None))


def driver_turns_to_noise(random: Random) -> Case:
    x, y = _one_driver(random)
    y[120:] = random.normal(size=40) / 10
    return Case(x, y, slice(140, None))


def wandering_candidates(random: Random) -> Case:
    """Sixty independent random walks, of which the target follows one."""
    x = np.cumsum(random.normal(size=(160, 60)), axis=0)
    return Case(x, x[:, 0] + random.normal(size=160) / 10, slice(110, None))


def delayed_effect(random: Random) -> Case:
    """A second candidate acts three steps late, at a lag that the selection does not search."""
    x, y = _one_driver(random)
    y[3:] += x[:-3, 1] / 2
    return Case(x, y, slice(110, None))


def many_drivers(random: Random) -> Case:
    """The target is the sum of 55 candidates, which are more than the leading ones."""
    x = random.normal(size=(300, 55))
    return Case(x, x.sum(axis=1) + random.normal(size=300) / 10, slice(210, None))


def epidemics(random: Random) -> Case:
    """A candidate follows the target closely near its peaks, and loosely in its troughs."""
    level = 2 * np.sin(np.arange(240) / 5 + random.normal()) + random.normal(size=240) / 3
    noise = random.normal(size=240) * np.where(level > 0, 0.02, 1.0)
    x = np.exp(np.c_[level + noise, random.normal(size=240)])
    return Case(x, np.exp(level), slice(170, None), transform="log")


def drifting_effect(random: Random) -> Case:
    """The driver's coefficient grows steadily from 1 to 3."""
    x, y = _one_driver(random, 300)
    return Case(x, y + np.linspace(0, 2, 300) * x[:, 0], slice(250, None))


def noisy_level(random: Random) -> Case:
    """The target is a slow wave under noise, which three lags are too few to average away."""
    y = np.sin(np.arange(400) / 25) + random.normal(size=400)
    return Case(random.normal(size=(400, 2)), y, slice(270, None))


def target_outliers(random: Random) -> Case:
    x, y = _one_driver(random)
    y[[70, 112, 118]] += 30
    return Case(x, y, slice(130, None))


def monthly_season(random: Random) -> Case:
    y = np.tile(3 * random.normal(size=12), 14) + random.normal(size=168) / 3
    return Case(random.normal(size=(168, 2)), y, slice(120, None), step="MS")


def second_year(random: Random) -> Case:
    """The scored weeks are the first for which there is a value a year earlier."""
    x, y = _tracked_walk(random, 80)
    y += np.resize(random.normal(size=52), 80) / 3
    return Case(x, y, slice(53, 62), step="7D")


def glitch(random: Random) -> Case:
    """Two of the candidates have one wild value."""
    x, y = _tracked_walk(random)
    x[140, :2] += 100
    return Case(x, y, slice(140, 146))


def common_shock(random: Random) -> Case:
    """The target and every candidate jump together."""
    x, y = _tracked_walk(random)
    x[140:] += 12
    y[140:] += 12
    return Case(x, y, slice(140, 146))


def dormant_series(random: Random) -> Case:
    """The candidates hardly vary for longer than the fits' window, and then wake up."""
    x = random.normal(size=(160, 5))
    x[105:150] /= 1000
    return Case(x, random.normal(size=160), slice(150, 153), window=30)
