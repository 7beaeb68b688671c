import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, linprog

from sparkbpa.errors import InputError
from sparkbpa.stability.bounds import Bound, NoBound, bound, min_block_length, votes_needed
from sparkbpa.stability.tails import r_concave_tail, unimodal_tail


@pytest.mark.parametrize(
    ("q", "none", "unimodal", "r_concave"),
    [
        (1, 0.05, 0.02631579, 0.006971364),
        (5, 1.25, 0.6578947, 0.2605329),
        (10, 5, 2.631579, 1.141338),
    ],
)
def test_bounds_match_r_stabs(q, none, unimodal, r_concave):
    def value(assumption):
        return Bound(100, assumption=assumption, iid=True).max_false(q, 0.6)

    assert value("none") == pytest.approx(none)
    assert value("unimodal") == pytest.approx(unimodal)
    assert r_concave <= value("r-concave") <= 1.005 * r_concave  # stabs stops short of the maximum


@pytest.mark.parametrize(
    ("assumption", "p", "known", "answer"),
    [
        ("unimodal", 200, {"q": 7, "max_false": 0.2}, {"phi": 0.81}),
        ("unimodal", 200, {"phi": 0.6, "max_false": 0.2}, {"q": 3}),
        ("r-concave", 200, {"q": 7, "max_false": 0.2}, {"phi": 0.62}),
        ("r-concave", 100, {"q": 10, "max_false": 5}, {"phi": 0.37}),
        ("r-concave", 100, {"q": 10, "max_false_share": 0.05}, {"phi": 0.37}),
    ],
)
def test_any_two_give_the_third_as_in_stabs(assumption, p, known, answer):
    assert answer.items() <= bound(p, assumption=assumption, iid=True, **known).items()


def test_millions_of_predictors():
    assert Bound(10**6, iid=True).max_false(50, 0.3) == pytest.approx(0.13625, rel=1e-4)
    assert Bound(10**7, iid=True).max_false(20, 0.6) == pytest.approx(3.7947e-5, rel=1e-4)
    assert Bound(10**12, iid=True).max_false(20, 0.6) == pytest.approx(3.7947e-10, rel=1e-3)


def test_dependence_doubles_the_bound():
    theorem = Bound(100, assumption="unimodal").max_false(20, 0.8)
    assert theorem == pytest.approx(0.329 * 20, rel=2e-3)


def slow_r_concave_tail(share, votes, trials, power):
    mean, best = share * trials, 0

    def weights(log_a, k):
        return (1 + np.arange(k + 1) / math.exp(log_a)) ** -power

    def knot(k):
        return brentq(lambda x: weights(x, k) @ (np.arange(k + 1) - mean), -40, 20, xtol=1e-14)

    for k in range(math.ceil(2 * mean) + 1, trials):
        for log_a in np.linspace(knot(k + 1), knot(k), 20):
            f = weights(log_a, k)
            f = np.append(f, f @ (mean - np.arange(k + 1)) / (k + 1 - mean))
            best = max(best, f[votes:].sum() / f.sum())
    return best


@given(
    st.floats(-9, -0.6),
    st.floats(0, 1),
    st.sampled_from([10, 25, 50, 160]),
    st.sampled_from([2, 4]),
)
def test_r_concave_tail_matches_a_search_over_every_support(log_share, height, trials, power):
    share = 10**log_share
    lowest = math.ceil(2 * share * trials) + 1
    case = (share, round(lowest + height * (trials - lowest)), trials, power)
    assert r_concave_tail(*case) == pytest.approx(slow_r_concave_tail(*case), rel=1e-5)


@pytest.mark.parametrize("share", [0.001, 0.05, 0.3])
def test_no_unimodal_distribution_beats_the_unimodal_tail(share):
    trials, i = 12, np.arange(13)
    for votes in range(2, trials + 1):
        worst = 0
        for mode in i:
            rising = np.where(i[:-1] < mode, -1, 1)[:, None] * np.diff(np.eye(13), axis=0)
            limits = np.vstack([rising, i]), [*np.zeros(12), share * trials]
            found = linprog(-1.0 * (i >= votes), *limits, np.ones((1, 13)), [1])
            worst = max(worst, -found.fun if found.success else 0)
        assert 0 < worst <= unimodal_tail(share, votes, trials) + 1e-9


@pytest.mark.parametrize(
    ("groups", "score", "phi"), [(3, "bpa", 2 / 3), (4, "bpa", 0.75), (3, "sbs", 1)]
)
def test_the_bound_for_more_groups_holds_and_is_nearly_reached(groups, score, phi):
    """The worst case: each group is one block, so that every draw repeats the same votes."""
    p, q, rng = 200_000, 20_000, np.random.default_rng(0)
    picks = rng.random((p, groups)) < q / p
    scores = picks.mean(axis=1) if score == "bpa" else picks.all(axis=1)
    limit = Bound(p, pairs=30, score=score, groups=groups, iid=True).max_false(q, phi)
    assert 0.8 * limit < (scores >= phi).sum() < limit + 3 * math.sqrt(limit)


@pytest.mark.parametrize("groups", [2, 3, 4])
@pytest.mark.parametrize("score", ["bpa", "sbs"])
def test_the_bound_holds_for_a_selector_on_noise(groups, score):
    p, q, pairs, rng = 4000, 200, 20, np.random.default_rng(1)
    blocks = rng.normal(size=(12, p))
    draws = np.array([rng.permutation(12).reshape(groups, -1) for _ in range(pairs)])
    strength = blocks[draws].sum(axis=2)
    picks = strength >= np.sort(strength)[..., [-q]]
    scores = picks.mean(axis=(0, 1)) if score == "bpa" else picks.all(axis=1).mean(axis=0)
    phi = 1 / groups + 0.05 if score == "bpa" else 0.05
    limit = Bound(p, pairs, "none", score, groups, iid=True).max_false(q, phi)
    assert (scores >= phi - 1e-9).sum() <= limit < p / 10


rules = st.builds(
    Bound,
    p=st.sampled_from([60, 1000, 10**7]),
    pairs=st.sampled_from([7, 50]),
    assumption=st.sampled_from(["none", "unimodal", "r-concave"]),
    score=st.sampled_from(["bpa", "sbs"]),
    groups=st.sampled_from([2, 2, 3]),
)


def exceeds(rule, q, phi, budget):
    try:
        return rule.max_false(q, phi) > budget
    except NoBound:
        return True


@given(rules, st.integers(1, 8), st.floats(2.5, 20))
def test_phi_is_the_smallest_and_q_the_largest_within_the_budget(rule, q, budget):
    phi = rule.phi(q, budget)
    votes = votes_needed(phi, rule.trials)
    assert not exceeds(rule, q, phi, budget * (1 + 1e-9))
    assert all(exceeds(rule, q, fewer / rule.trials, budget) for fewer in range(1, votes))
    most = rule.q(phi, budget)
    assert most >= q
    assert exceeds(rule, most + 1, phi, budget)


@given(st.integers(1, 1000))
def test_a_threshold_on_the_grid_needs_exactly_its_votes(trials):
    assert [votes_needed(v / trials, trials) for v in range(1, trials + 1)] == [
        *range(1, trials + 1)
    ]


def test_a_threshold_off_the_grid_acts_as_the_next_one_on_it():
    assert Bound(500).max_false(7.3, 0.601) == Bound(500).max_false(7.3, 0.61)


def test_fits_that_select_nothing_select_nothing_false():
    assert Bound(500).max_false(0, 0.8) == 0


@pytest.mark.parametrize(
    ("p", "request_", "message"),
    [
        (100, {"q": 5, "phi": 0.5, "assumption": "unimodal"}, "--phi from 0.52 to 1"),
        (100, {"phi": 0.5, "max_false": 1, "assumption": "none"}, "--phi from 0.51 to 1"),
        (20, {"q": 19, "phi": 0.9, "assumption": "unimodal"}, r"1/sqrt\(3\).*--q from 1 to 11"),
        (20, {"q": 19, "max_false": 1}, "--q from 1 to 11"),
        (20, {"q": 19, "phi": 0.3, "assumption": "none"}, "--q from 1 to 14 together with"),
        (100, {"q": 10, "max_false": 0.1, "assumption": "none"}, "at least 2,.*--q from 1 to 2"),
        (100, {"phi": 0.6, "max_false": 0.05, "assumption": "none"}, "least 0.1,.*from 0.7 to 1"),
    ],
)
def test_impossible_requests_name_the_feasible_range(p, request_, message):
    with pytest.raises(NoBound, match=message):
        bound(p, **request_)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p": 0}, "--p "),
        ({"q": 101}, "--q "),
        ({"q": "5"}, "--q "),
        ({"phi": math.nan}, "--phi "),
        ({"phi": None}, "exactly two"),
        ({"max_false": 1}, "exactly two"),
        ({"q": None, "max_false": 1, "max_false_share": 0.1}, "give one"),
        ({"pairs": 2.5}, "--pairs "),
        ({"groups": 1}, "--groups "),
        ({"assumption": "normal"}, "none, unimodal, r-concave"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        bound(**{"p": 100, "q": 5, "phi": 0.8} | change)


def test_block_lengths_meet_the_mixing_conditions():
    constant = 4 * (1 - 0.8 + 1 / 100) / (1 + 1 / 50)
    algebraic = math.ceil((5000 * 2 / constant * (100 / 10) ** 2) ** (1 / 4))
    assert min_block_length(5000, 100, 10, 0.8, c=2, r=3) == algebraic
    geometric = next(a for a in range(1, 999) if 5000 / a * math.exp(-a / 2) <= constant * 0.1**2)
    assert min_block_length(5000, 100, 90, 0.8, c=0.5) == geometric
    with pytest.raises(NoBound, match=r"0\.52 to 1"):
        min_block_length(5000, 100, 10, 0.5, c=1)


def test_bounds_need_no_heavy_import():
    heavy = "{'scipy', 'pandas', 'pyspark'}"
    code = f"import sys, sparkbpa.stability.bounds; print({heavy} & {{*sys.modules}})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
