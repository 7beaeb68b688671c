"""Search-like panels with planted predictors, for the demo, tests and benchmarks."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from sparkbpa.model.series import standardised

PERIOD = 365.25 / 7


@dataclass(frozen=True)
class Planted:
    candidates: pd.DataFrame  # wide, indexed by week
    target: pd.Series
    drivers: dict[str, list[str]]  # each true predictor, and its near-copies
    decoys: list[str]

    def grade(self, selected: pd.DataFrame) -> tuple[int, int]:
        """How many drivers a stable set finds, and how many of its clusters hold none."""
        driver_of = {name: key for key, copies in self.drivers.items() for name in (key, *copies)}
        found = selected["series_id"].map(driver_of)
        groups = selected["cluster" if "cluster" in selected else "series_id"]
        return found.nunique(), int(found.isna().groupby(groups).all().sum())


def autoregressive(shocks: np.ndarray, persistence: float | np.ndarray) -> np.ndarray:
    """Stationary AR(1) series with the variance of the shocks, which are (times, series)."""
    out = shocks.copy()
    spread = np.sqrt(1 - np.square(persistence)).astype(out.dtype)
    for t in range(1, len(out)):
        out[t] = persistence * out[t - 1] + spread * out[t]
    return out


def search_panel(
    n_series: int = 2000,
    n_times: int = 520,
    *,
    drivers: int = 5,
    effect: float = 0.5,
    persistence: float | tuple[float, float] = 0.9,
    noise_persistence: float | None = None,
    copies: int = 0,
    decoys: int = 0,
    family: int = 1,
    kind: Literal["normal", "heavy", "counts"] = "normal",
    seed: int = 0,
) -> Planted:
    """Weekly series of unit variance. The target is +-`effect` times each driver, plus unit noise.

    Parameters
    ----------
    n_series : int
        The number of candidates.
    n_times : int
        The number of weeks.
    drivers : int
        The number of true predictors.
    effect : float
        The size of each one's coefficient.
    persistence : float or (float, float)
        The AR(1) coefficient, or a range from which each series draws its own.
    noise_persistence : float, optional
        The same for the target's noise. The default is the candidates' mean.
    copies : int
        Near-copies of each driver.
    decoys : int
        Series that share only a winter peak with the target.
    family : int
        The other series come in groups of this many near-copies.
    kind : {"normal", "heavy", "counts"}
        Normal shocks, Student's t with 3 degrees of freedom, or counts that are mostly zero.
    seed : int
        The seed of all random draws.

    Returns
    -------
    Planted
        The `candidates`, the `target`, and a `grade` method for a stable set.
    """
    random = np.random.default_rng(seed)
    planted = drivers * (1 + copies)
    if planted + decoys > n_series:
        raise ValueError(
            f"{n_series} series cannot hold {planted} planted ones and {decoys} decoys."
        )

    def draw(count: int, rho: float | np.ndarray) -> np.ndarray:
        size = (n_times, count)
        heavy = kind == "heavy"
        shocks = random.standard_t(3, size) / 3**0.5 if heavy else random.normal(size=size)
        return autoregressive(shocks, rho)

    rho = random.uniform(np.min(persistence), np.max(persistence), n_series)
    x = draw(n_series, rho)
    parent = np.arange(n_series)
    parent[drivers:planted] = np.repeat(np.arange(drivers), copies)
    rest = parent[planted + decoys :]
    rest -= np.arange(len(rest)) % family
    x = np.where(parent == np.arange(n_series), x, (x[:, parent] + 0.25 * x) / np.hypot(1, 0.25))
    if kind == "counts":
        x = random.poisson(np.exp(x - 2)).astype(float)
    signal = standardised(x[:, :drivers].T).T if kind == "counts" else x[:, :drivers]
    y = signal @ (effect * (-1.0) ** np.arange(drivers))
    memory = np.mean(persistence) if noise_persistence is None else noise_persistence
    y += draw(1, float(memory))[:, 0]
    if decoys:
        winter = standardised(np.exp(2 * np.cos(2 * np.pi * np.arange(n_times) / PERIOD)))
        x[:, planted : planted + decoys] += winter[:, None] * random.uniform(1, 3, decoys)
        y += 2 * winter

    weeks = pd.date_range("2010-01-03", periods=n_times, freq="7D", name="week")
    place = random.permutation(n_series)
    names = np.array([f"query {number:0{len(str(n_series))}d}" for number in place], dtype=object)
    truth = {names[j]: list(names[parent == j][1:]) for j in range(drivers)}
    candidates = pd.DataFrame(x, weeks, names).sort_index(axis=1)
    return Planted(
        candidates,
        pd.Series(y, weeks, name="target"),
        truth,
        list(names[planted : planted + decoys]),
    )
