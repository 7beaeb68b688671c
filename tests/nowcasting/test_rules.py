"""Each rule of the model, on the difficulty that it is there for. See docs/ablation/nowcasts.md."""

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from benchmarks.ablation import nowcast_cases as cases
from sparkbpa.nowcasting.accuracy import half_widths

LARGEST_ERRORS = {
    cases.driver_turns_to_noise: 0.47,
    cases.weak_predictors: 0.69,
    cases.wandering_candidates: 0.095,
    cases.delayed_effect: 0.15,
    cases.many_drivers: 4.3,
    cases.epidemics: 0.62,
    cases.strong_driver: 0.1,
    cases.drifting_effect: 0.6,
    cases.monthly_season: 0.6,
    cases.noisy_level: 0.85,
    cases.target_outliers: 0.6,
    cases.second_year: 0.27,
    cases.glitch: 0.3,
    cases.common_shock: 0.8,
    cases.dormant_series: 1.2,
}


@pytest.mark.parametrize("case", LARGEST_ERRORS, ids=lambda case: case.__name__)
def test_the_error_stays_small(case):
    assert cases.mean_error(case, seed=0) < LARGEST_ERRORS[case]


def test_after_a_long_break_the_last_values_before_it_hardly_count():
    random = np.random.default_rng(0)
    steps = np.arange(5 * 52 + 1)
    times = pd.date_range("2010-01-03", periods=len(steps), freq="7D")
    x = pd.DataFrame(random.normal(size=(len(steps), 2)), times, ["a", "b"])
    y = 10 * np.sin(np.pi * (steps % 52) / 34) ** 2 + random.normal(size=len(steps)) / 3
    y = pd.Series(y, times, name="y").where(steps % 52 < 28)
    odd_end = y + 5 * (steps == 4 * 52 + 27)
    estimates = []
    for target in (y, odd_end):
        rows = sparkbpa.nowcast(x, target, pairs=8, transform="none").nowcasts
        estimates.append(rows.query("method == 'stable'")["estimate"].iloc[-1])
    assert estimates[1] == pytest.approx(estimates[0], abs=0.2)


def test_intervals_cover_their_level_in_turbulent_spells_too():
    steps = np.arange(3000)
    is_turbulent = steps % 500 >= 400
    errors = np.random.default_rng(0).normal(size=3000) * np.where(is_turbulent, 5, 1)
    covered = np.abs(errors) <= half_widths(errors, known=steps, levels=[0.9])[:, 0]
    assert covered[is_turbulent].mean() > 0.7
