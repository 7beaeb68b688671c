"""Selection on data with glitches, outages and bursts."""

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from benchmarks.scenarios import alike, moving_averages, noise
from sparkbpa.cli import main
from sparkbpa.confirm import rules
from sparkbpa.model.design import Design
from tests.audit import as_ranks, each_fit, violation, weekly

QUICK = {"pairs": 20}
DRIVERS = {"s0000", "s0001", "s0002"}


def planted(n_series=100, seed=0):
    random = np.random.default_rng(seed)
    x = weekly(noise(random, 260, n_series, 0.5))
    return x, weekly(0.6 * x.iloc[:, :3].sum(axis=1) + noise(random, 260, 1, 0.5)[:, 0])


def with_glitches(x):
    random = np.random.default_rng(1)
    return x + (random.random(x.shape) < 0.02) * random.choice([-15, 15], x.shape)


def names(result):
    return set(result.selected["series_id"])


def facts(result):
    return result.manifest["targets"]["y"]


def test_a_slipped_decimal_is_set_aside_and_its_date_is_named(tmp_path, capsys):
    x, y = planted()
    y += 100
    y["2012-01-01"] *= 10
    x.to_csv(tmp_path / "x.csv")
    y.to_csv(tmp_path / "y.csv")
    files = f"--candidates {tmp_path}/x.csv --target {tmp_path}/y.csv --output {tmp_path}/out"
    assert main(["select", *files.split(), "--pairs", "20"]) == 0
    result = sparkbpa.load(tmp_path / "out")
    assert names(result) == DRIVERS
    assert facts(result)["outliers"] == ["2012-01-01"]
    console = " ".join(capsys.readouterr().out.split())
    report = (tmp_path / "out" / result.manifest["files"]["report"]).read_text()
    assert "no predictor explains, on 2012-01-01" in console
    assert "2012-01-01" in report.partition("no predictor explains, on")[2][:60]


@pytest.mark.parametrize(
    "options", [{"robust": False}, {"score": "bpa"}, {"confirm": False}, {"preset": "paper"}]
)
def test_without_robust_every_value_stands(options):
    x, y = planted()
    y["2012-01-01"] += 50
    result = sparkbpa.select(with_glitches(x), y, pairs=2, **options)
    assert not facts(result)["outliers"]
    assert not facts(result)["as_ranks"]


def test_clean_data_give_the_scores_and_scans_of_no_robust():
    x, y = planted(n_series=1200)
    default, plain = (sparkbpa.select(x, y, robust=robust, **QUICK) for robust in (None, False))
    pd.testing.assert_frame_equal(default.scores, plain.scores)
    assert default.manifest["passes"] == plain.manifest["passes"]


def test_series_that_share_only_outages_with_the_target_stay_out():
    x, y = planted()
    outages = y.index[[30, 95, 160, 232]]
    x.loc[outages, ["s0010", "s0011", "s0012"]] = -10
    y[outages] = -15
    result = sparkbpa.select(x, y, **QUICK)
    assert names(result) == DRIVERS
    assert facts(result)["outliers"] == list(outages.strftime("%Y-%m-%d"))


def test_spikes_that_a_promotion_explains_are_kept():
    x, y = planted()
    x["promotion"] = np.isin(np.arange(260), [20, 51, 90, 118, 165, 201, 240]).astype(float)
    result = sparkbpa.select(x, y + 12 * x["promotion"].to_numpy(), **QUICK)
    assert names(result) == DRIVERS | {"promotion"}
    assert not facts(result)["outliers"]


def test_glitches_in_the_candidates_hide_no_driver():
    x, y = planted(n_series=1200)
    result = sparkbpa.select(with_glitches(x), y, **QUICK)
    assert names(result) == DRIVERS
    assert facts(result)["as_ranks"]


def test_bursts_that_are_the_signal_are_not_ranked_away():
    random = np.random.default_rng(1)
    x = weekly(10.0 * (random.random((260, 100)) < 0.03) + random.normal(size=(260, 100)) / 10)
    y = weekly(0.6 * x.iloc[:, :3].sum(axis=1) + random.normal(size=260))
    assert names(sparkbpa.select(x, y, **QUICK)) == DRIVERS


def test_fits_on_cleaned_data_can_be_audited_from_the_manifest():
    x, y = planted(n_series=1200)
    x = with_glitches(x)
    y["2012-01-01"] += 50
    result = sparkbpa.select(x, y, pairs=3, trend="off", season="off")
    assert facts(result)["as_ranks"]
    y[pd.to_datetime(facts(result)["outliers"])] = np.nan
    assert y.isna().any()
    for fit in each_fit(result, as_ranks(x), y, filter=facts(result)["filter"]):
        assert violation(*fit) < 1e-5


def test_spark_cleans_the_data_as_one_process_does(spark):
    x, y = planted(n_series=1200)
    x = with_glitches(x)
    y["2012-01-01"] += 50
    on_spark = sparkbpa.select(x, y, spark=spark, pairs=4)
    assert facts(on_spark)["as_ranks"]
    pd.testing.assert_frame_equal(on_spark.scores, sparkbpa.select(x, y, pairs=4).scores)


def test_cleaning_looks_at_no_step_beyond_the_selections_span():
    x, y = planted()
    x = with_glitches(x)
    y.iloc[199] += 50
    is_later = y.index > y.index[199]
    options = {"train_end": y.index[199], "pairs": 4}
    result = sparkbpa.nowcast(x, y, **options)
    changed = sparkbpa.nowcast(x.add(50 * is_later, axis=0), y + 50 * is_later, **options)
    assert facts(result)["as_ranks"]
    assert facts(result)["outliers"] == facts(changed)["outliers"] != []
    pd.testing.assert_frame_equal(result.fits, changed.fits)


def test_logs_are_judged_beside_the_calendar():
    random = np.random.default_rng(0)
    days = pd.date_range("2010-01-03", periods=730, name="day")
    logs = 0.1 * noise(random, 730, 1, 0.8)[:, 0] - 0.6 * (days.dayofweek >= 5)
    y = pd.Series(100 * np.exp(logs + np.linspace(0, 1, 730)), days, name="y")
    x = pd.DataFrame(random.uniform(1, 2, (730, 3)), days, list("abc"))
    assert sparkbpa.select(x, y, pairs=2).manifest["settings"]["transform"] == "log1p"


def test_a_one_day_dip_spends_no_level_shift():
    x, _ = planted(n_series=3)
    y = weekly(noise(np.random.default_rng(5), 260, 1, 0.95)[:, 0])
    x["closed"] = np.isin(np.arange(260), [60, 130, 210]).astype(float)
    result = sparkbpa.select(x, y - 5 * x["closed"].to_numpy(), pairs=2)
    assert not facts(result)["level_shifts"]


def test_a_very_short_history_is_always_filtered():
    values = np.random.default_rng(0).normal(size=(40, 21))
    assert facts(sparkbpa.select(weekly(values[:, 1:]), weekly(values[:, 0]), pairs=2))["filter"]


def test_the_memory_that_a_moving_average_leaves_is_what_theory_says():
    """Its changes have one autocorrelation, of -1/2, so Bartlett's factor is 1 + 2/4."""
    shocks = np.random.default_rng(0).normal(size=(2000, 51))
    y, *sample = moving_averages(None, shocks)[13:].T
    design = Design("y", y, np.empty((0, len(y))), (0,))
    series = {f"s{number}": values for number, values in enumerate(sample)}
    assert rules.memory_left(design, series) == pytest.approx(1.5, abs=0.1)


def test_a_nowcast_keeps_its_budget_on_moving_averages():
    trial = alike(2, reshape=moving_averages)
    assert len(sparkbpa.nowcast(trial.candidates, trial.target, **QUICK).selected) <= 2
