"""How q, phi and the expected number of false selections limit each other: see docs/bounds.md."""

import math
import numbers
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sparkbpa.errors import InputError
from sparkbpa.model.select_options import check_budget, check_positive
from sparkbpa.model.settings import Settings
from sparkbpa.stability.tails import r_concave_tail, unimodal_constant, unimodal_tail

ASSUMPTIONS = ("none", "unimodal", "r-concave")
SCORES = ("bpa", "sbs")
MAX_THETA = 1 / math.sqrt(3)
ROUNDING = 1e-9


class NoBound(InputError):
    """No bound applies, or none meets the budget. The message names the feasible range."""


def votes_needed(phi: float, trials: int) -> int:
    """The smallest whole count whose share of `trials` is at least phi: 0.55 of 100 is 55."""
    return max(1, math.ceil(phi * trials - ROUNDING))


@dataclass(frozen=True)
class Bound:
    """The bound on the expected number of stable predictors that a fit picks with chance <= q/p."""

    p: int
    pairs: int = 50
    assumption: str = "r-concave"
    score: str = "bpa"
    groups: int = 2
    iid: bool = False

    @classmethod
    def of(cls, settings: Settings, p: int) -> "Bound":
        """The bound that goes with a run's settings, among p predictors."""
        return cls(p, settings.pairs, settings.assumption, settings.score, settings.groups)

    def __post_init__(self) -> None:
        _check_whole("--p", self.p, 1)
        _check_whole("--pairs", self.pairs, 1)
        _check_whole("--groups", self.groups, 2)
        _check_choice("--assumption", self.assumption, ASSUMPTIONS)
        _check_choice("--score", self.score, SCORES)

    @property
    def trials(self) -> int:
        """The denominator of the score: fits for BPA, draws for SBS."""
        return self.pairs * (self.groups if self.score == "bpa" else 1)

    @property
    def shape(self) -> str:
        """The assumption really made: the bound for more than two groups needs none."""
        return self.assumption if self.groups == 2 else "none"

    def max_false(self, q: float, phi: float) -> float:
        """The bound when fits select q predictors on average and the threshold is phi."""
        value = self._value(q, votes_needed(phi, self.trials))
        if value == math.inf:
            raise NoBound(f"No bound applies at q = {q:g}, phi = {phi:g} {self._feasible(q, phi)}")
        return value

    def phi(self, q: float, max_false: float) -> float:
        """The smallest attainable threshold whose bound is at most `max_false`."""
        votes = self._fewest_votes(q, max_false)
        if votes is not None:
            return votes / self.trials
        best = self._value(q, self.trials)
        if best == math.inf:
            raise NoBound(f"No bound applies at q = {q:g} {self._feasible(q, 1.0)}")
        most = self._largest_q(self.trials, max_false)
        raise NoBound(
            f"No phi keeps false selections at or below {max_false:g} with q = {q:g} of "
            f"p = {self.p}. Use --max-false of at least {_round_up(best)}, the bound at phi = 1"
            + (f", or --q from 1 to {most}." if most else ".")
        )

    def q(self, phi: float, max_false: float) -> int:
        """The largest q whose bound is at most `max_false`."""
        votes = votes_needed(phi, self.trials)
        most = self._largest_q(votes, max_false)
        if most:
            return most
        best = self._value(1, votes)
        if best == math.inf:
            raise NoBound(f"No bound applies at phi = {phi:g} {self._feasible(1, phi)}")
        fewest = self._fewest_votes(1, max_false)
        raise NoBound(
            f"No q keeps false selections at or below {max_false:g} with phi = {phi:g} and "
            f"p = {self.p}. Use --max-false of at least {_round_up(best)}, the bound at q = 1"
            + (f", or --phi from {self._shown(fewest)} to 1." if fewest else ".")
        )

    def _value(self, q: float, votes: int) -> float:
        """The bound, or infinity where there is none or it allows all p predictors."""
        if q == 0:
            return 0.0
        chance = self._chance(q / self.p, votes) * (1 if self.iid else 2)
        return self.p * chance if chance < 1 else math.inf

    def _chance(self, theta: float, votes: int) -> float:
        """At most how often a predictor that fits pick with chance theta gets that many votes."""
        if self.shape == "none":
            return self._markov(theta, votes)
        if theta >= MAX_THETA:
            return math.inf
        both = votes - self.pairs if self.score == "bpa" else votes  # pairs that must agree
        if self.shape == "unimodal":
            return unimodal_tail(theta**2, both, self.pairs)
        chance = r_concave_tail(theta**2, both, self.pairs, 2)
        if self.score == "bpa":
            chance = min(chance, r_concave_tail(theta, votes, self.trials, 4))
        return chance

    def _markov(self, theta: float, votes: int) -> float:
        """Markov's inequality on the number of m-subsets of a draw in which every group selects."""
        if self.score == "sbs":
            return theta**self.groups * self.pairs / votes
        each, extra = divmod(votes, self.pairs)  # an even spread of votes makes the fewest subsets
        chances = [math.inf]
        for m in range(2, self.groups + 1):
            fewest = (self.pairs - extra) * math.comb(each, m) + extra * math.comb(each + 1, m)
            if fewest:
                chances.append(theta**m * (self.pairs * math.comb(self.groups, m) / fewest))
        return min(chances)

    def _meets(self, q: float, votes: int, budget: float) -> bool:
        return self._value(q, votes) <= min(budget, self.p) * (1 + ROUNDING)

    def _fewest_votes(self, q: float, budget: float) -> int | None:
        votes = _first(lambda votes: self._meets(q, votes, budget), self.trials)
        return votes if votes <= self.trials else None

    def _largest_q(self, votes: int, budget: float) -> int:
        limit = 1  # q is usually far below p, so grow the range before halving it
        while limit < self.p and self._meets(limit, votes, budget):
            limit *= 8
        return _first(lambda q: not self._meets(q, votes, budget), min(limit, self.p)) - 1

    def _feasible(self, q: float, phi: float) -> str:
        """The end of a refusal: why there is no bound, and the ranges in which there is one."""
        fewest = self._fewest_votes(q, math.inf)
        most = self._largest_q(votes_needed(phi, self.trials), math.inf)
        most_at_any_phi = self._largest_q(self.trials, math.inf)
        ways = []
        if fewest:
            ways.append(f"--phi from {self._shown(fewest)} to 1")
        if most:
            ways.append(f"--q from 1 to {most}")
        if most_at_any_phi and not ways:
            ways.append(f"--q from 1 to {most_at_any_phi} together with a higher --phi")
        if fewest:
            why = "the threshold is too low"
        elif self.shape != "none" and q / self.p >= MAX_THETA:
            why = f"q/p is {q / self.p:.2f} and the theorem needs it below 1/sqrt(3)"
        else:
            why = "q is too large a share of p for this number of pairs"
        remedy = ", or ".join(ways) or "more predictors or more --pairs"
        return f"with p = {self.p} and the assumption {self.shape!r}: {why}. Use {remedy}."

    def _shown(self, votes: int) -> str:
        """A threshold cut to six decimals, which still asks for the same votes when typed in."""
        return f"{votes * 10**6 // self.trials / 10**6:g}"


def bound(
    p: int,
    *,
    q: float | None = None,
    phi: float | None = None,
    max_false: float | None = None,
    max_false_share: float | None = None,
    pairs: int = 50,
    assumption: str = "r-concave",
    score: str = "bpa",
    groups: int = 2,
    iid: bool = False,
) -> dict[str, float]:
    """Any two of q, phi and max_false give the third. The max_false returned is the one achieved.

    Parameters
    ----------
    p : int
        The number of predictors.
    q : float, optional
        The mean number that a fit selects.
    phi : float, optional
        The score that makes a predictor stable.
    max_false : float, optional
        The expected number of false selections to allow.
    max_false_share : float, optional
        That budget as a share of p, which is the paper's l.
    pairs : int
        B, the number of draws.
    assumption : {"none", "unimodal", "r-concave"}
        What is assumed of the scores of useless predictors.
    score : {"bpa", "sbs"}
        The share of fits, or of draws in which all groups agree.
    groups : int
        The disjoint groups of blocks in a draw.
    iid : bool
        Leave out the factor 2 that pays for dependence between blocks.

    Returns
    -------
    dict
        The keys are `q`, `phi` and `max_false`.
    """
    rule = Bound(p, pairs, assumption, score, groups, iid)
    check_positive("--q", q, p)
    check_budget(phi, max_false, max_false_share)
    if max_false_share is not None:
        max_false = max_false_share * p
    if q is None and phi is not None and max_false is not None:
        q = rule.q(phi, max_false)
    elif phi is None and q is not None and max_false is not None:
        phi = rule.phi(q, max_false)
    elif q is None or phi is None or max_false is not None:
        raise InputError("Give exactly two of --q, --phi and --max-false: they fix the third.")
    return {"q": q, "phi": phi, "max_false": rule.max_false(q, phi)}


def min_block_length(
    n_times: int,
    p: int,
    signals: int,
    phi: float,
    *,
    c: float,
    r: float | None = None,
    pairs: int = 50,
) -> int:
    """The shortest block, and gap, for which Theorem 1 holds when `signals` predictors are true.

    Mixing is algebraic, beta(t) <= c / t ** r, if r is given, and else geometric,
    beta(t) <= exp(-c t). The condition is (T / a) beta(a) <= C(phi, B) min(s, 1 - s) ** 2, with
    s = signals / p. The answer may exceed `n_times`: the series is then too short for the theorem.

    Parameters
    ----------
    n_times : int
        T, the number of time steps.
    p : int
        The number of predictors.
    signals : int
        How many of them are true.
    phi : float
        The score that makes a predictor stable.
    c : float
        The constant of the mixing rate.
    r : float, optional
        The exponent of an algebraic mixing rate.
    pairs : int
        B, the number of draws.

    Returns
    -------
    int
    """
    _check_whole("n_times", n_times, 1)
    _check_whole("p", p, 2)
    _check_whole("pairs", pairs, 2)
    for check in (("signals", signals, p - 1), ("phi", phi, 1), ("c", c), ("r", r)):
        check_positive(*check)
    both = votes_needed(phi, 2 * pairs) - pairs
    if both < 2:
        raise NoBound(f"Theorem 1 does not cover phi = {phi:g}. Use {0.5 + 1 / pairs:g} to 1.")
    allowed = unimodal_constant(both, pairs) * (min(signals, p - signals) / p) ** 2

    def long_enough(length: int) -> bool:
        log_beta = -c * length if r is None else math.log(c) - r * math.log(length)
        return math.log(n_times / length / allowed) + log_beta <= ROUNDING

    return _first(long_enough, 1 << 62)


def _first(holds: Callable[[int], bool], last: int) -> int:
    """The first of 1..last from which a condition holds, or last + 1."""
    return 1 + bisect_left(range(1, last + 1), True, key=holds)


def _round_up(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.ceil(value / unit - ROUNDING) * unit:.3g}"


def _check_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} takes a whole number of at least {least}, not {value!r}.")


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} takes one of {', '.join(choices)}, not {value!r}.")
