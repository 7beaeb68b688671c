"""Search-like panels with planted predictors, for the demo, tests and benchmarks."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from sparkbpa.model.series import standardised

PERIOD = 365.25 / 7  # weeks in a year
COPY_NOISE = 0.25  # a near-copy's own standard deviation, beside its original's 1


@dataclass(frozen=True)
class Planted:
    """A generated panel and target, with the truth about them."""

    candidates: pd.DataFrame  # wide, indexed by week
    target: pd.Series
    drivers: dict[str, list[str]]  # each true predictor, and its near-copies
    decoys: list[str]

    def grade(self, selected: pd.DataFrame) -> tuple[int, int]:
        """How many drivers a stable set finds, and how many of its clusters hold none."""
        driver_of: dict[str, str] = {}
        for driver, copies in self.drivers.items():
            driver_of |= dict.fromkeys([driver, *copies], driver)
        drivers = selected["series_id"].map(driver_of)
        clusters = selected["cluster" if "cluster" in selected else "series_id"]
        is_false = drivers.isna().groupby(clusters).all()
        return drivers.nunique(), int(is_false.sum())


def autoregressive(shocks: np.ndarray, persistence: float | np.ndarray) -> np.ndarray:
    """Stationary AR(1) series with the variance and the shape of the shocks.

    Parameters
    ----------
    shocks : ndarray of shape (times, series)
        Independent draws.
    persistence : float or ndarray of shape (series,)
        The AR(1) coefficient.
    """
    series = shocks.copy()
    spread = np.sqrt(1 - np.square(persistence)).astype(series.dtype)
    for t in range(1, len(series)):
        series[t] = persistence * series[t - 1] + spread * series[t]
    return series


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
    # Until they are named, the columns are the drivers, their copies, the decoys and the rest.
    n_planted = drivers * (1 + copies)
    decoy_columns = slice(n_planted, n_planted + decoys)
    if n_planted + decoys > n_series:
        raise ValueError(
            f"{n_series} series cannot hold {n_planted} planted ones and {decoys} decoys."
        )

    def draw(count: int, coefficient: float | np.ndarray) -> np.ndarray:
        size = (n_times, count)
        if kind == "heavy":
            return autoregressive(random.standard_t(3, size) / 3**0.5, coefficient)
        return autoregressive(random.normal(size=size), coefficient)

    x = draw(n_series, random.uniform(np.min(persistence), np.max(persistence), n_series))
    original = _originals(n_series, drivers, copies, decoys, family)
    near_copies = (x[:, original] + COPY_NOISE * x) / np.hypot(1, COPY_NOISE)
    x = np.where(original == np.arange(n_series), x, near_copies)
    signal = x[:, :drivers]
    if kind == "counts":
        x = random.poisson(np.exp(x - 2)).astype(float)
        signal = standardised(x[:, :drivers].T).T

    y = signal @ (effect * (-1.0) ** np.arange(drivers))
    if noise_persistence is None:
        noise_persistence = float(np.mean(persistence))
    y += draw(1, float(noise_persistence))[:, 0]
    if decoys:
        winter = standardised(np.exp(2 * np.cos(2 * np.pi * np.arange(n_times) / PERIOD)))
        x[:, decoy_columns] += winter[:, None] * random.uniform(1, 3, decoys)
        y += 2 * winter

    weeks = pd.date_range("2010-01-03", periods=n_times, freq="7D", name="week")
    digits = len(str(n_series))
    numbers = random.permutation(n_series)
    names = np.array([f"query {number:0{digits}d}" for number in numbers], dtype=object)
    return Planted(
        candidates=pd.DataFrame(x, weeks, names).sort_index(axis=1),
        target=pd.Series(y, weeks, name="target"),
        drivers={names[driver]: list(names[original == driver][1:]) for driver in range(drivers)},
        decoys=list(names[decoy_columns]),
    )


def _originals(n_series: int, drivers: int, copies: int, decoys: int, family: int) -> np.ndarray:
    """For each column, the column of which it is a near-copy, or else itself. Shape (n_series,)."""
    n_planted = drivers * (1 + copies)
    first_other = n_planted + decoys
    original = np.arange(n_series)
    original[drivers:n_planted] = np.repeat(np.arange(drivers), copies)
    original[first_other:] -= np.arange(n_series - first_other) % family
    return original
