"""The statistical rules of selection that tests/test_confirmation.py does not cover.

Each test fails without its rule: see `python -m benchmarks.ablation tests`.
"""

import numpy as np
import pytest
from scipy.signal import lfilter

import sparkbpa
from sparkbpa.confirm import rules
from sparkbpa.confirm.clusters import near_copy_signs
from sparkbpa.confirm.stepwise import stepwise
from sparkbpa.model.design import Design, with_controls
from sparkbpa.prepare import dynamics, events
from sparkbpa.stability.blocks import Blocks
from tests.audit import weekly


def design_of(y):
    return Design("y", y, np.empty((0, len(y))), (0,), {})


def named(values):
    return {f"s{number:04d}": row for number, row in enumerate(values)}


def persistent(shocks, memory):
    return lfilter([1], [1, -memory], shocks)


def names(result):
    return set(result.selected["series_id"])


def shifts_in(y):
    return events.with_shifts(design_of(y))[1]


def test_one_spike_is_no_holiday_but_a_yearly_one_is():
    y = weekly(np.random.default_rng(0).normal(size=260))
    new_year = (y.index.month == 1) & (y.index.day <= 7)
    once = new_year & (y.index.year == 2012)
    for spikes, count in ((once, 0), (new_year, 1)):
        _, holidays = events.with_holidays(design_of(y.to_numpy() + 15 * spikes), y.index, 7)
        assert len(holidays) == count


def test_a_jump_that_fades_is_no_level_shift():
    y = np.random.default_rng(0).normal(size=260)
    y[100:115] += np.linspace(25, 0, 15)
    assert shifts_in(y) == []


def test_a_level_shift_is_found_although_it_passes_for_memory():
    y = np.random.default_rng(44).normal(size=260)
    y[130:] += 2
    assert shifts_in(y) == [130]


def test_a_driver_that_shows_only_under_the_refitted_filter_is_found():
    values = np.random.default_rng(0).normal(size=(11, 200))
    y = 0.4 * values[0] + persistent(values[10], 0.95)
    model = stepwise(design_of(y), named(values[:10]), p=10_000, least_order=0)
    assert list(model.predictors) == [("s0000", 0)]


def test_predictors_that_matter_only_together_are_found():
    values = np.random.default_rng(0).normal(size=(11, 100))
    y = values[:5].sum(axis=0) + 0.1 * values[10]
    model = stepwise(design_of(y), named(values[:10]), p=10**12, least_order=None)
    assert [name for name, _ in model.predictors] == list(named(values[:5]))


def test_a_chance_correlation_from_shared_volatility_is_dropped():
    random = np.random.default_rng(0)
    volatility = np.where(np.arange(260) < 15, 10, 1)
    values = volatility * random.normal(size=(201, 260))
    design = design_of(values[200])
    series = named(values[:200])
    model = stepwise(design, series, p=200, least_order=None)
    assert model.predictors
    assert not rules.allowing_for_volatility(model, series, p=200).predictors


def test_series_that_share_only_a_season_are_no_near_copies():
    season = 5 * np.cos(2 * np.pi * np.arange(240) / 12)
    values = season + np.random.default_rng(0).normal(size=(3, 240))
    # The two series share a little beyond the season, but far less than near-copies do.
    values[1] = 0.4 * values[0] + 0.6 * season + (values[1] - season)
    design = with_controls(design_of(values[2]), season)
    assert np.corrcoef(values[:2])[0, 1] > 0.9
    assert near_copy_signs(design, named(values[:2]))[0, 1] == 0


def test_random_walks_that_correlate_by_chance_are_no_near_copies():
    walks = np.random.default_rng(0).normal(size=(30, 200)).cumsum(axis=1)
    assert (np.abs(np.corrcoef(walks)) > 0.8).sum() > 30
    signs = near_copy_signs(design_of(walks[0]), named(walks))
    np.testing.assert_array_equal(signs, np.eye(30))


def test_confirmation_uses_more_rows_than_the_fits_and_keeps_its_halves_a_gap_apart():
    blocks = Blocks(length=10, gap=3, random_offset=True)
    rows = np.arange(104)
    for draw in blocks.draw(rows, pairs=5, seed=0):
        first, second = blocks.widened(draw, rows)
        assert len(first) + len(second) > len(draw[0]) + len(draw[1])
        assert np.abs(first[:, None] - second).min() > 3


def test_two_noisy_copies_of_a_driver_do_not_hide_each_other():
    random = np.random.default_rng(0)
    driver = random.normal(size=100)
    x = random.normal(size=(100, 300))
    x[:, :6] = driver[:, None] + 0.4 * x[:, :6]
    result = sparkbpa.select(weekly(x), weekly(driver + 0.1 * random.normal(size=100)), pairs=10)
    assert result.selected["cluster"].nunique() == 1
    assert (result.selected["confirmation"] == 1).all()


def test_runners_up_are_judged_so_that_a_larger_budget_can_select_them():
    values = np.random.default_rng(0).normal(size=(260, 201))
    x = weekly(values[:, :200])
    result = sparkbpa.select(x, weekly(x["s0000"] + 0.2 * x["s0001"] + values[:, 200]), pairs=10)
    assert names(result) == {"s0000"}
    assert "s0001" in names(sparkbpa.rethreshold(result, max_false=30))


def test_a_driver_that_no_fit_chose_comes_as_a_newcomer():
    values = np.random.default_rng(0).normal(size=(120, 1501))
    x = weekly(values[:, :1500])
    y = weekly(10 * values[:, :3].sum(axis=1) + values[:, 3] + 0.3 * values[:, 1500])
    result = sparkbpa.select(x, y, pairs=5, q=2, confirm=True)
    assert names(result) >= {"s0000", "s0001", "s0002", "s0003"}
    assert result.scores.set_index("series_id").loc["s0003", "bpa"] == 0


def following_a_factor(noise_of_best):
    """A target and 150 of 200 series load on one factor, and the first series loads most."""
    values = np.random.default_rng(0).normal(size=(200, 202))
    factor = values[:, 200]
    x = values[:, :200]
    x[:, 0] *= noise_of_best
    x[:, :150] += factor[:, None]
    return weekly(x), weekly(factor + 0.5 * values[:, 201])


def test_the_fits_alone_select_a_series_that_nearly_all_of_them_chose():
    result = sparkbpa.select(*following_a_factor(0.2), pairs=20)
    best = result.scores.set_index("series_id").loc["s0000"]
    assert best["confirmation"] < 0.8 <= best["cluster_bpa"]
    assert best["selected"]


def test_the_fits_leader_stands_for_a_factor_with_fewer_votes():
    result = sparkbpa.select(*following_a_factor(0.8), pairs=20, max_false=5)
    leader = result.scores.loc[result.scores["cluster_bpa"].idxmax()]
    assert leader["cluster_bpa"] < 0.8
    assert leader["confirmation"] < 0.8
    assert leader["selected"]


def filter_chosen(memory_of_noise, seed):
    """The filter for a target whose three drivers are persistent."""
    shocks = np.random.default_rng(seed).normal(size=(21, 200))
    x = persistent(shocks[:20], 0.9)
    y = x[:3].sum(axis=0) + 2 * persistent(shocks[20], memory_of_noise)
    result = sparkbpa.select(weekly(x.T), weekly(y), q=3, pairs=2, season="off", trend="off")
    return result.manifest["targets"]["y"]["filter"]


def test_a_target_whose_memory_comes_from_its_drivers_is_not_filtered():
    assert filter_chosen(memory_of_noise=0, seed=0) == []


def test_noise_with_half_of_the_targets_memory_gets_half_of_the_filter():
    assert sum(filter_chosen(memory_of_noise=0.45, seed=0)) == pytest.approx(0.45, abs=0.1)


def test_short_persistent_series_are_worth_as_few_independent_rows_as_theory_says():
    series = persistent(np.random.default_rng(0).normal(size=(200, 2, 200)), 0.9)[..., 100:]
    centred = series - series.mean(axis=-1, keepdims=True)
    factors = [dynamics._inflation(pair, np.arange(100)) for pair in centred]
    assert np.median(factors) == pytest.approx((1 + 0.9**2) / (1 - 0.9**2), rel=0.2)
