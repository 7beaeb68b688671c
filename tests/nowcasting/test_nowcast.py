import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa import InputError, search_panel
from sparkbpa.nowcasting.accuracy import half_widths, metrics

QUICK = {"pairs": 8}


@pytest.fixture(scope="module")
def data():
    planted = search_panel(60, 240, drivers=2, copies=4, effect=1.5, persistence=0.7)
    return planted.candidates + 20, planted.target + 20


def estimates(result, method="stable"):
    return result.nowcasts[result.nowcasts["method"] == method].set_index("time")


def test_beats_the_baselines_and_estimates_unpublished_steps(data):
    x, y = data
    result = sparkbpa.nowcast(x, y[:-3], transform="log", **QUICK)
    rmse = result.metrics.set_index("method")["rmse"]
    assert rmse["stable"] < 0.6 * rmse[["last", "seasonal", "ar"]].min()
    pending = estimates(result).tail(3)
    assert list(pending.index) == list(x.index[-3:])
    assert pending["actual"].isna().all()
    assert (pending["lower"] < y[-3:]).all()
    assert (y[-3:] < pending["upper"]).all()
    assert result.nowcasts.groupby("method").size().nunique() == 1


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log1p", "reselect": 20, "baselines": ["q-lasso", "aic", "cv-lasso"]},
        {"horizon": 2, "delay": 1, "window": 60, "season": "on", "prewhiten": "on"},
        {"preset": "paper", "target_lags": 2, "q": 4, "phi": 0.5},
        {"baselines": "argo", "train": 0.96},
    ],
)
def test_no_estimate_depends_on_anything_unknown_at_its_time(data, options):
    random = np.random.default_rng(0)
    x, y = data
    x = x.mask(random.random(x.shape) < 0.05)
    now, horizon = 234 if "train" in options else 165, options.get("horizon", 0)
    later_x, later_y = x.copy(), y.copy()
    other = np.where(random.random(x.shape) < 0.3, np.nan, 99 * random.random(x.shape))
    later_x.iloc[now - horizon + 1 :] = other[now - horizon + 1 :]
    later_y.iloc[now - max(1, horizon + options.get("delay", 0)) + 1 :] *= 3
    before, after = (
        sparkbpa.nowcast(*pair, **options, **QUICK).nowcasts.drop(columns="actual")
        for pair in ((x, y), (later_x, later_y))
    )
    known = before["time"] <= x.index[now]
    assert known.any()
    pd.testing.assert_frame_equal(before[known], after[known], check_exact=True)
    assert not before.equals(after)


def test_the_paper_preset_and_the_baselines_are_what_they_say(data):
    x, y = data
    result = sparkbpa.nowcast(x, y, preset="paper", q=4, phi=0.4, window=50, **QUICK)
    regressors = {
        "stable": x[result.selected["series_id"]],
        "ar": pd.concat([y.shift(lag) for lag in (1, 2, 3)], axis=1),
    }
    for method, table in regressors.items():
        table = np.column_stack([np.ones(240), table])
        fits = {t: np.linalg.lstsq(table[t - 50 : t], y[t - 50 : t])[0] for t in range(160, 240)}
        expected = [table[t] @ coef for t, coef in fits.items()]
        np.testing.assert_allclose(estimates(result, method)["estimate"], expected, rtol=1e-8)
    np.testing.assert_allclose(estimates(result, "last")["estimate"], y.shift(1)[160:])
    np.testing.assert_allclose(estimates(result, "seasonal")["estimate"], y.shift(52)[160:])


def test_a_stored_selection_gives_the_same_estimates_with_no_search(data, tmp_path):
    first = sparkbpa.nowcast(*data, transform="log", output=tmp_path / "first", **QUICK)
    again = sparkbpa.nowcast(*data, selection=tmp_path / "first")
    pd.testing.assert_frame_equal(again.nowcasts, first.nowcasts)


def test_a_selection_on_all_the_data_serves_the_next_step_but_no_earlier_run(data, tmp_path):
    x, y = data
    sparkbpa.select(x, y[:-1], output=tmp_path / "all", **QUICK)
    result = sparkbpa.nowcast(x, y[:-1], selection=tmp_path / "all", output=tmp_path / "week")
    (row,) = estimates(result).itertuples()
    assert row.lower < y.iloc[-1] < row.upper
    with pytest.raises(InputError, match="Use an earlier selection"):
        sparkbpa.nowcast(x, y, selection=tmp_path / "all", end="2013-01-01")


def test_an_empty_stable_set_falls_back_to_the_autoregression(data):
    unrelated = search_panel(300, 240, drivers=0, seed=5).candidates
    result = sparkbpa.nowcast(unrelated, data[1], phi=1, **QUICK)
    assert result.selected.empty
    assert any("fall back to the autoregression" in text for text in result.manifest["warnings"])
    np.testing.assert_allclose(estimates(result)["estimate"], estimates(result, "ar")["estimate"])


def test_series_that_end_early_drop_out_and_the_interval_widens(data):
    x, y = data
    whole = sparkbpa.nowcast(x, y, **QUICK)
    x = x.copy()
    x.loc[x.index[-20:], whole.selected["series_id"]] = np.nan
    result = sparkbpa.nowcast(x, y, **QUICK)
    assert any("end early" in text for text in result.manifest["warnings"])
    widths = [estimates(r).eval("upper - lower").tail(15).mean() for r in (whole, result)]
    assert widths[1] > widths[0]
    assert np.isfinite(estimates(result)["estimate"]).all()


def test_intervals_cover_their_level_as_volatility_changes():
    steps = np.arange(5000)
    errors = np.random.default_rng(0).standard_t(4, 5000) * np.exp(np.sin(steps / 60))
    covered = np.abs(errors) <= half_widths(steps, errors, first_lag=1, level=0.8)
    assert covered[100:].mean() == pytest.approx(0.8, abs=0.02)


def test_metrics_are_safe_at_zero():
    table = pd.DataFrame({"actual": [0, 2, np.nan], "estimate": [3, 6, 9], "lower": 1, "upper": 9})
    assert metrics(table) == {
        "rmse": 12.5**0.5,
        "mae": 3.5,
        "mape": 200,
        "coverage": 0.5,
        "n_steps": 2,
    }
