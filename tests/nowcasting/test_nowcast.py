import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa import InputError, search_panel
from sparkbpa.nowcasting.accuracy import error_ratio, half_widths, metrics
from sparkbpa.nowcasting.history import History, HistorySettings, Term
from sparkbpa.nowcasting.known import Known
from sparkbpa.nowcasting.rolling import Model, RollingRegression
from sparkbpa.nowcasting.schedule import Moment
from sparkbpa.report.console import summary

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
        "seasonal-ar": pd.concat([y.shift(lag) for lag in (1, 2, 3, 52, 53)], axis=1),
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
    path = tmp_path / "this week.csv"
    data[0].to_csv(path)
    manifest = sparkbpa.nowcast(path, data[1], selection=tmp_path / "first").manifest
    assert manifest["sources"][0]["path"] == manifest["settings"]["candidates"][0] == str(path)


def test_a_selection_on_all_the_data_serves_the_next_step_but_no_earlier_run(data, tmp_path):
    x, y = data
    sparkbpa.select(x, y[:-1], output=tmp_path / "all", **QUICK)
    result = sparkbpa.nowcast(x, y[:-1], selection=tmp_path / "all", output=tmp_path / "week")
    (row,) = estimates(result).itertuples()
    assert row.lower < y.iloc[-1] < row.upper
    with pytest.raises(InputError, match="Use an earlier selection"):
        sparkbpa.nowcast(x, y, selection=tmp_path / "all", end="2013-01-01")


def test_the_plain_model_falls_back_to_the_autoregression(data):
    unrelated = search_panel(300, 240, drivers=0, seed=5).candidates
    result = sparkbpa.nowcast(unrelated, data[1], phi=1, model="plain", **QUICK)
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
    covered = np.abs(errors) <= half_widths(errors, known=steps, levels=[0.8])[:, 0]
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


def test_an_empty_stable_set_still_gets_a_season_and_what_weak_predictors_share():
    random, months = np.random.default_rng(0), pd.date_range("1990-01-01", periods=300, freq="MS")
    common = random.normal(size=300)
    x = pd.DataFrame(0.25 * common[:, None] + random.normal(size=(300, 120)), months).add_prefix(
        "s"
    )
    y = pd.Series(common + np.tile(3 * random.normal(size=12), 25), months, name="y")
    result = sparkbpa.nowcast(x, y, phi=1, q=2, **QUICK)
    assert result.selected.empty
    errors = result.metrics.set_index("method")["mae"]
    assert errors["own-past"] < 0.6 * errors["ar"]
    assert errors["stable"] < 0.8 * errors["own-past"]


def test_one_extreme_value_is_discounted_and_a_shock_that_many_series_share_is_followed():
    random, weeks = np.random.default_rng(0), pd.date_range("2015-01-04", periods=240, freq="7D")
    common = np.cumsum(random.normal(size=240)) / 3
    x = pd.DataFrame(common[:, None] + random.normal(size=(240, 8)) / 8, weeks).add_prefix("s")
    y = pd.Series(common + random.normal(size=240) / 10, weeks, name="y")
    glitch, shock = x.copy(), 12.0 * (np.arange(240) >= 220)
    glitch.loc[weeks[220], sparkbpa.nowcast(x, y, **QUICK).scores["series_id"][0]] += 100
    errors = (estimates(sparkbpa.nowcast(glitch, y, **QUICK))["estimate"] - y).abs()[220:]
    assert errors.max() < 0.7
    shocked = estimates(sparkbpa.nowcast(x.add(shock, axis=0), y + shock, **QUICK))["estimate"]
    assert abs(shocked[weeks[220]] - y.iloc[220] - 12) < 4


@pytest.mark.parametrize("model", ["robust", "plain"])
def test_contributions_add_up_on_the_models_scale(data, model):
    x, y = data
    result = sparkbpa.nowcast(x, y[:-2], transform="log", model=model, **QUICK)
    parts = result.contributions
    totals = parts.groupby("time")["value"].sum()
    np.testing.assert_allclose(totals, np.log(estimates(result)["estimate"]), rtol=1e-12)
    assert {"past", "season", "cluster"} <= {*parts["part"]}
    leader = result.selected.query("representative").iloc[0]
    own = parts[parts["cluster"] == leader["cluster"]].set_index("time")["value"]
    assert abs(own.corr(np.log(x[leader["series_id"]]))) > 0.5


def test_several_horizons_equal_single_runs_and_come_with_the_hubs_quantiles(data, tmp_path):
    x, y = data
    sparkbpa.nowcast(x, y[:-1], horizon=[0, 2], quantiles=True, output=tmp_path, **QUICK)
    result = sparkbpa.load(tmp_path)
    assert result.manifest["settings"]["horizon"] == [0, 2]
    for horizon, rows in result.nowcasts.groupby("horizon"):
        single = sparkbpa.nowcast(x, y[:-1], horizon=horizon, **QUICK).nowcasts
        np.testing.assert_allclose(rows["estimate"], single["estimate"])
    table = result.quantiles.query("method == 'stable' and horizon == 2")
    table = table.pivot(index="time", columns="level", values="value")
    assert list(table) == [0.01, 0.025, *(np.arange(1, 20) / 20).round(2), 0.975, 0.99]
    assert (np.diff(table, axis=1) >= 0).all()
    rows = result.nowcasts.query("method == 'stable' and horizon == 2").set_index("time")
    np.testing.assert_allclose(table[[0.05, 0.5, 0.95]], rows[["lower", "estimate", "upper"]])

    # The definition of Bracher, Ray, Gneiting and Reich (2021), by intervals.
    actual, total = rows["actual"], (rows["actual"] - table[0.5]).abs() / 2
    for low, high in zip(table.columns[:11], table.columns[:11:-1], strict=True):
        misses = (table[low] - actual).clip(lower=0) + (actual - table[high]).clip(lower=0)
        total += low * (table[high] - table[low] + misses / low)
    wis = result.metrics.query("method == 'stable' and horizon == 2")["wis"].item()
    assert wis == pytest.approx(total.mean() / 11.5)


def test_the_comparison_credits_the_candidates_only_when_they_help(data):
    unrelated = search_panel(60, 240, drivers=0, seed=5).candidates
    assert "The candidates beat the best baseline" in summary(
        sparkbpa.nowcast(*data, **QUICK), None
    )
    assert "candidates beat" not in summary(sparkbpa.nowcast(unrelated, data[1], **QUICK), None)


def test_the_interval_of_an_error_ratio_covers_the_true_ratio():
    random, covered = np.random.default_rng(0), []
    for _ in range(200):
        size = np.exp(np.convolve(random.normal(size=154), np.ones(5) / 4, "valid"))
        found = error_ratio(*(size * random.normal(size=(2, 150)) * [[0.8], [1]]), level=0.9)
        covered.append(found["ratio_lower"] < 0.8 < found["ratio_upper"])
    assert np.mean(covered) == pytest.approx(0.9, abs=0.07)


def test_a_weak_term_that_has_barely_varied_gets_no_wild_coefficient():
    random = np.random.default_rng(0)
    quiet = np.r_[random.normal(size=40), 1e-9 * random.normal(size=60), 3]
    y = np.r_[np.full(45, np.nan), random.normal(size=56)]
    history = History({"y": y, "quiet": quiet}, HistorySettings(calibration=40, targets=["y"]))
    known = Known("y", 100, Moment.of(history))
    model = Model("y", (Term.of("y", 1),), 1, weak=(Term.of("quiet", 0),))
    fits = RollingRegression(known, model, model.terms).estimate(known)
    assert abs(fits.estimates[0]) < 1
