"""The largest P(X >= votes) for a count X on 0..trials whose mean is at most `share * trials`.

Each function returns infinity where its inequality does not apply. The unimodal and r-concave
ones are from Shah and Samworth (2013), "Variable selection with error control".
"""

import math
from functools import lru_cache

import numpy as np

MAX_KNOTS = 128  # beyond this many supports, a sample of them starts the search


def unimodal_constant(votes: int, trials: int) -> float:
    """Theorem 1's C(phi, B), for `votes` = (2 phi - 1) B pairs out of `trials` = B."""
    if 2 * votes <= trials:
        return trials / (2 * votes - 1)
    return 2 * (trials - votes + 1) / (trials + 1)


def unimodal_tail(share: float, votes: int, trials: int) -> float:
    """For a mass function with one peak."""
    mean = share * trials
    too_low = 2 * votes <= trials and votes <= min(2 * mean, 1 + 1.5 * mean)
    if votes < 2 or too_low or share >= 1 / 3:
        return math.inf
    return unimodal_constant(votes, trials) * share


@lru_cache(maxsize=4096)
def r_concave_tail(share: float, votes: int, trials: int, power: int) -> float:
    """For a mass function f with f ** r convex, where r = -1 / power.

    The worst f is proportional to (a + i) ** -power on 0..k, with a smaller mass at k + 1.
    The mean fixes k and that last mass, which leaves a search over a alone. The tail has a kink
    wherever the last mass vanishes, so the search starts from those knots and then zooms in.
    """
    mean = max(share * trials, 1e-200)
    shortest = math.ceil(2 * mean) + 1
    if not shortest <= votes <= trials:
        return math.inf
    first = max(shortest, votes - 1)
    ends = np.linspace(first, trials, min(MAX_KNOTS, trials - first + 1)).round()
    log_a = _knots(mean, ends, power)
    best = 0.0
    for _ in range(4):
        tails = _tails(log_a, mean, votes, trials, power)
        peak = int(tails.argmax())
        best = max(best, float(tails[peak]))
        log_a = np.linspace(log_a[max(peak - 1, 0)], log_a[min(peak + 1, len(log_a) - 1)], 33)
    return best


def _knots(mean: float, ends: np.ndarray, power: int) -> np.ndarray:
    """For each end k, the log a at which the weights on 0..k have that mean.

    Newton's method on the logarithms of both, which stays well scaled for the tiniest means.
    """
    i = np.arange(ends[-1] + 1)
    inside = i <= ends[:, None]
    log_a = np.log(mean / ends) / power  # always below the root
    for _ in range(100):
        a = np.exp(log_a)[:, None]
        ratio = a / (a + i)
        weights = inside * ratio**power
        slopes = power * weights * (1 - ratio)
        mass, moment = weights.sum(axis=1), weights @ i
        step = np.log(moment / mass / mean) / (slopes @ i / moment - slopes.sum(axis=1) / mass)
        log_a -= step
        if np.abs(step).max() < 1e-9:
            break
    return log_a


def _tails(log_a: np.ndarray, mean: float, votes: int, trials: int, power: int) -> np.ndarray:
    """For each a, the tail of the weights once they are cut off where they reach the mean."""
    i = np.arange(trials + 1)
    a = np.exp(log_a)[:, None]
    weights = (a / (a + i)) ** power
    above = i > mean
    deviations = weights * (i - mean)
    room = deviations[:, above] - deviations.cumsum(axis=1)[:, above]
    weights[:, above] = np.clip(room / (i[above] - mean), 0, weights[:, above])
    return weights[:, votes:].sum(axis=1) / weights.sum(axis=1)
