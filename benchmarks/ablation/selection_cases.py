"""The panels and targets on which the rules of selection are measured.

Most panels come from scenarios.py and rough_scenarios.py beside the data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.common import beside_the_data


def scenarios() -> Any:
    return beside_the_data("scenarios")


def all_panels() -> dict[str, Callable[[int], Any]]:
    rough = beside_the_data("rough_scenarios")
    rough_nulls = {f"no signal, {name}": panel for name, panel in rough.ROUGH_NULLS.items()}
    return rough.ROUGH_POWER | rough_nulls | scenarios().POWER | scenarios().NULLS | FURTHER_PANELS


def _driven_by_first_five(candidates: np.ndarray, target: np.ndarray) -> Any:
    return scenarios().frame(candidates, target, [(column, 0) for column in range(5)])


def random_walks(seed: int) -> Any:
    """Five drivers among random walks, many of which correlate by chance."""
    values = np.random.default_rng(seed).normal(size=(156, 301)).cumsum(axis=0)
    return _driven_by_first_five(values[:, 1:], 0.7 * values[:, 1:6].sum(axis=1) + values[:, 0])


def seasonal_series(seed: int) -> Any:
    """Five drivers among 100 series with a strong common season, and 200 without it."""
    values = np.random.default_rng(seed).normal(size=(156, 301))
    values[:, :101] += 4 * np.cos(2 * np.pi * np.arange(156) / 52.18)[:, None]
    return _driven_by_first_five(values[:, 1:], 0.7 * values[:, 1:6].sum(axis=1) + values[:, 0])


def noisy_copies(seed: int) -> Any:
    """Five drivers, each seen only through four noisy copies."""
    random = np.random.default_rng(seed)
    drivers = random.normal(size=(156, 5))
    values = random.normal(size=(156, 300))
    values[:, :20] = np.tile(drivers, 4) + 0.4 * values[:, :20]
    return _driven_by_first_five(values, drivers.sum(axis=1) + 0.3 * random.normal(size=156))


FURTHER_PANELS: dict[str, Callable[[int], Any]] = {
    "walks 5 true": random_walks,
    "seasonal 5 true": seasonal_series,
    "noisy copies": noisy_copies,
    "15 true p3000": lambda seed: scenarios().planted(seed, p=3000, beta=(0.5,) * 15),
    "5 weak, budget 5": lambda seed: scenarios().planted(seed, beta=(0.25,) * 5, max_false=5),
}


def shifted_noise(seed: int, memory: float) -> np.ndarray:
    """260 steps of AR(1) noise, with one level shift of two standard deviations."""
    random = np.random.default_rng(seed)
    noise = scenarios().ar(random, 260, 1, memory)[:, 0]
    return noise + 2 * (np.arange(260) > random.integers(65, 195))


def with_dips(seed: int) -> np.ndarray:
    """260 steps of very persistent noise, three of which are eight standard deviations too low."""
    noise = scenarios().ar(np.random.default_rng(seed), 260, 1, 0.95)[:, 0]
    return noise - 8 * np.isin(np.arange(260), [60, 130, 210])


EVENT_TARGETS: dict[str, Callable[[int], np.ndarray]] = {
    "one spike": lambda seed: scenarios().spike(seed, p=2)[1].to_numpy(),
    "fading jump": lambda seed: scenarios().covid(seed, size=25, p=2)[1].to_numpy(),
    "random walk with jumps": lambda seed: np.random.default_rng(seed).standard_t(3, 260).cumsum(),
    "three dips": with_dips,
    "shift in white noise": lambda seed: shifted_noise(seed, memory=0),
    "shift in persistent noise": lambda seed: shifted_noise(seed, memory=0.5),
}
