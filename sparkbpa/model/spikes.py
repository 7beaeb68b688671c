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
    order = np.argsort(values)
    ascending = np.take_along_axis(values, order, axis=1)
    first_of_tie = _first_equal(ascending)
    last_of_tie = values.shape[1] - 1 - _first_equal(ascending[:, ::-1])[:, ::-1]
    quantiles = _quantiles_of_half_ranks(values.shape[1])
    scores = np.empty_like(values)
    np.put_along_axis(scores, order, quantiles[first_of_tie + last_of_tie], axis=1)
    return scores


def _first_equal(in_order: np.ndarray) -> np.ndarray:
    """For each entry of the sorted rows, the first position that holds the same value."""
    positions = np.zeros(in_order.shape, np.int32)
    is_new = in_order[:, 1:] != in_order[:, :-1]
    positions[:, 1:] = is_new * np.arange(1, in_order.shape[1], dtype=np.int32)
    return np.maximum.accumulate(positions, axis=1)


@lru_cache
def _quantiles_of_half_ranks(n: int) -> np.ndarray:
    """The normal quantiles of the ranks 0, 0.5, 1, ... among n values: (2n - 1,)."""
    normal = NormalDist()
    return np.array([normal.inv_cdf((half + 1) / (2 * n)) for half in range(2 * n - 1)])
