"""How sure each predictor is: the smallest budget of false selections that would select it.

With confirmation there are two ways into the stable set: a high rank given the other predictors,
or the votes of most of the fits. Each has a share of the budget, so their bounds add up to it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparkbpa.stability.bounds import Bound, NoBound, votes_needed

CONFIRMATION_PHI = 0.8
RANKS_SHARE = 1 / 3  # of the budget
FITS_SHARE = 2 / 3


def bound_or_infinity(bound: Bound, q: float, phi: float) -> float:
    """The bound at q and phi, or infinity where none applies."""
    try:
        return bound.max_false(q, phi) if phi else math.inf
    except NoBound:
        return math.inf


@dataclass(frozen=True)
class RankRule:
    """Confirm a proposal if it ranks in the top q on a share phi of the halves.

    A larger budget buys a larger q. A budget too small for q = 1 raises phi instead, so that the
    selections at all budgets are nested.
    """

    bound: Bound  # over all p predictors
    phi: float

    def q(self, budget: float) -> int:
        """The worst rank that a budget lets count as a vote."""
        try:
            return self.bound.q(self.phi, RANKS_SHARE * budget)
        except NoBound:
            return 1

    def score(self, ranks: Sequence[int], q: int) -> float:
        """The share of halves, or for the SBS score of pairs, that rank it in the top q."""
        return float(np.mean(self._by_trial(ranks) <= q))

    def expected_false(self, ranks: Sequence[int]) -> float:
        """The smallest budget at which these ranks confirm a proposal."""
        needed = votes_needed(self.phi, self.bound.trials)
        q = int(np.sort(self._by_trial(ranks))[needed - 1])
        phi = self.phi if q > 1 else self.score(ranks, 1)
        return bound_or_infinity(self.bound, q, phi) / RANKS_SHARE

    @property
    def least_budget(self) -> float:
        """What a proposal needs that ranks first on every half."""
        return bound_or_infinity(self.bound, 1, 1) / RANKS_SHARE

    def _by_trial(self, ranks: Sequence[int]) -> np.ndarray:
        """The ranks as they are, or for the SBS score the worst in each pair."""
        return np.reshape(ranks, (self.bound.trials, -1)).max(axis=1)


def q_values(expected_false: pd.Series, units: pd.Series) -> np.ndarray:
    """For each row, the least share of false selections among the stable sets that hold it.

    The share is the budget over the number of units that it selects, as in the
    Benjamini-Hochberg procedure. The rows of one unit have the same `expected_false`.
    """
    budgets = np.sort(expected_false.groupby(units).first())
    shares = budgets / np.searchsorted(budgets, budgets, side="right")
    least = np.minimum.accumulate(shares[::-1])[::-1]
    return least[np.searchsorted(budgets, expected_false)].clip(max=1)
