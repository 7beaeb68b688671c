import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import median_filter

from sparkbpa.model.spikes import despiked, normal_scores, running_median
from tests.audit import as_ranks, weekly

SEEDS = st.integers(0, 10_000)


@given(seed=SEEDS, n_times=st.integers(3, 40))
def test_the_running_median_is_scipys(seed, n_times):
    values = np.random.default_rng(seed).integers(5, size=(4, n_times))
    expected = median_filter(values, size=(1, 5), mode="mirror")
    np.testing.assert_array_equal(running_median(values), expected)


@given(seed=SEEDS, digits=st.sampled_from([-1, 0, 6]))
def test_despiked_ranks_equal_the_audits_with_and_without_ties(seed, digits):
    values = np.random.default_rng(seed).standard_t(1.5, (6, 50)).round(digits)
    expected = as_ranks(weekly(values.T)).T
    np.testing.assert_allclose(normal_scores(despiked(values)), expected, atol=1e-9)


def test_a_spike_goes_but_a_shift_and_a_rare_flag_stay():
    noise = np.random.default_rng(0).uniform(size=100)
    steps = np.arange(100)
    series = pd.DataFrame(
        {"spike": noise + 9 * (steps == 50), "shift": noise + 9 * (steps > 50), "flag": steps == 50}
    ).astype(float)
    changed = series != despiked(series.to_numpy().T).T
    assert changed.sum().to_dict() == {"spike": 1, "shift": 0, "flag": 0}
