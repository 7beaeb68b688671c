"""Spikes: single values that stand far from their neighbours. Time is the last axis."""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

# A spike is this many large changes away from the running median. In white noise that makes
# about four standard deviations.
SPIKE_SIZE = 1.8
LARGE_CHANGE = 0.9  # the quantile of a series' absolute changes from step to step


def running_median(values: np.ndarray) -> np.ndarray:
    """The median of the five steps around each. It follows a trend or a shift, but no spike."""
    n_times = values.shape[-1]
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(2, 2)], "reflect")
    a, b, c, d, e = (padded[..., first : first + n_times] for first in range(5))
    # The median of five is that of one of them and the middle two of the other four.
    one = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.clip(e, np.minimum(one, other), np.maximum(one, other))


def departures(values: np.ndarray) -> np.ndarray:
    """How far each value lies from the running median."""
    return values - running_median(values)


def spike_limit(values: np.ndarray) -> np.ndarray:
    """The departure beyond which a value is a spike, from (..., T) to (..., 1).

    A series that hardly ever changes has no limit, since its few moves are all that it tells.
    """
    changes = np.sort(np.abs(np.diff(values)))
    large = changes[..., int(LARGE_CHANGE * (changes.shape[-1] - 1)), None]
    return np.where(large > 0, SPIKE_SIZE * large, np.inf)


def despiked(values: np.ndarray) -> np.ndarray:
    """The values, with the running median in place of each spike."""
    median = running_median(values)
    return np.where(np.abs(values - median) > spike_limit(values), median, values)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each value of (series, T) as the normal quantile of its rank. Ties share their mean rank."""
    n_series, n_times = values.shape
    # Positions in the flat array, series by series, and from low to high values within each.
    order = (np.argsort(values) + n_times * np.arange(n_series)[:, None]).ravel()
    ascending = values.take(order)
    starts_tie = np.empty(len(order), bool)
    starts_tie[1:] = ascending[1:] != ascending[:-1]
    starts_tie[::n_times] = True
    starts = np.flatnonzero(starts_tie)
    tie_sizes = np.diff(starts, append=len(order))
    twice_mean_ranks = 2 * (starts % n_times) + tie_sizes - 1
    quantiles = _quantiles_of_half_ranks(n_times).astype(values.dtype)
    scores = np.empty(len(order), values.dtype)
    scores[order] = quantiles[twice_mean_ranks].repeat(tie_sizes)
    return scores.reshape(values.shape)


@lru_cache
def _quantiles_of_half_ranks(n: int) -> np.ndarray:
    """The normal quantiles of the ranks 0, 0.5, 1, ... among n values: (2n - 1,)."""
    normal = NormalDist()
    return np.array([normal.inv_cdf((half + 1) / (2 * n)) for half in range(2 * n - 1)])
