"""`Result.features` gives what plain pandas makes of the same data."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality

import sparkbpa
from sparkbpa import InputError
from sparkbpa.io.sources.long import LongSource
from sparkbpa.io.sources.packed import PackedSource

FAST = {"q": 2, "phi": 0.6, "pairs": 3, "block_length": 5, "transform": "none"}
NAMES = ["a.b", "it's `x`", "c", "d", "e", "f"]
WEEKS = pd.date_range("2020-01-05", periods=120, freq="7D")


def panel(times=WEEKS):
    values = np.random.default_rng(0).uniform(1, 9, (len(times), len(NAMES))).round(2)
    return pd.DataFrame(values, pd.Index(times, name="time"), NAMES)


def target(times):
    return pd.Series(np.random.default_rng(1).uniform(1, 9, len(times)), times, name="y")


def as_long(wide):
    return wide.reset_index().melt("time", var_name="series_id").dropna()


def as_packed(wide):
    rows = [(name, wide.index[0], values.tolist()) for name, values in wide.items()]
    return pd.DataFrame(rows, columns=["series_id", "start", "values"])


def with_stable_set(result, *predictors):
    """The result with these (target, series, lag) as its stable set, whatever the fits chose."""
    scores = pd.DataFrame(predictors, columns=["target", "series_id", "lag"])
    return dataclasses.replace(result, scores=scores.assign(selected=True))


def run(candidates, y, **options):
    result = sparkbpa.select(candidates, y, **FAST | options)
    return with_stable_set(result, ("y", "a.b", 0), ("y", "it's `x`", 2))


def expected_from(wide):
    filled = wide.ffill().bfill()
    return pd.DataFrame({"a.b_lag0": filled["a.b"], "it's `x`_lag2": filled["it's `x`"].shift(2)})


def assert_same(actual, expected):
    expected = expected.rename_axis("time")
    pd.testing.assert_frame_equal(actual, expected, check_freq=False, check_index_type=False)


@pytest.fixture(scope="module")
def result():
    return run(panel()[:80], target(WEEKS[:80]))


def test_a_loaded_run_transforms_fills_and_lags_data_past_its_end(tmp_path):
    wide = panel()
    y = np.expm1(np.log1p(wide["c"]) + np.log1p(wide["a.b"]).shift(1)).rename("y")
    wide.iloc[[0, 30, 100, 119], [0, 2]] = np.nan
    options = FAST | {"transform": "log1p", "lags": [0, 1], "end": "2021-06-30"}
    sparkbpa.select(wide, y, output=tmp_path, **options)
    loaded = sparkbpa.load(tmp_path)
    features = loaded.features(wide)
    logs = np.log1p(wide).ffill().bfill()
    expected = pd.DataFrame({"a.b_lag1": logs["a.b"].shift(1), "c_lag0": logs["c"]})
    assert_same(features.sort_index(axis=1), expected)
    seen_by_run = loaded.traces.set_index("series_id").at["c", "values"]
    np.testing.assert_allclose(features["c_lag0"][: len(seen_by_run)], seen_by_run)


@pytest.mark.parametrize("layout", ["wide", "long", "packed", "transposed"])
def test_every_layout_gives_the_same_features(result, layout, tmp_path):
    wide = panel()
    frame = {
        "wide": wide.reset_index(),
        "long": as_long(wide),
        "packed": as_packed(wide),
        "transposed": wide.set_axis(WEEKS.strftime("%Y-%m-%d")).T.reset_index(names="series_id"),
    }[layout]
    frame.to_parquet(tmp_path / "new.parquet", index=False)
    assert_same(result.features(frame), expected_from(wide))
    assert_same(result.features(tmp_path / "new.parquet"), expected_from(wide))


def test_a_format_1_run_gives_features():
    stored = sparkbpa.load(Path(__file__).parent / "outputs" / "format-1")
    wide = panel(pd.date_range("2010-01-03", periods=150, freq="7D"))
    wide = wide.rename(columns={"c": "query 19", "d": "query 26"})
    assert_same(stored.features(wide), wide[["query 19", "query 26"]].add_suffix("_lag0"))


def test_every_way_to_a_result_gives_one_with_features(tmp_path):
    selected = sparkbpa.select(panel(), target(WEEKS), output=tmp_path, **FAST)
    results = [
        selected,
        sparkbpa.nowcast(panel(), target(WEEKS), **FAST),
        sparkbpa.load(tmp_path),
        sparkbpa.rethreshold(selected, phi=0.7),
        dataclasses.replace(selected, nowcasts=None),
        pickle.loads(pickle.dumps(selected)),
    ]
    for one in results:
        assert type(one) is sparkbpa.Result
        assert one.features(panel()).shape == (120, len(one.selected))


@pytest.mark.parametrize(
    ("last_day", "heading", "options"),
    [
        ("SAT", "date", {}),
        ("SUN", "date", {"week_ending": "target"}),
        ("SUN", "week_ending", {}),
        ("FRI", "date", {"aggregate": "sum", "time_col": ["time", "date"]}),
    ],
)
def test_days_are_put_in_the_targets_weeks(last_day, heading, options):
    daily = panel(pd.date_range("2020-01-01", periods=700))
    weeks = daily.resample(f"W-{last_day}")
    weekly = weeks.agg(options.get("aggregate", "mean"))[weeks.size() == 7]
    result = run(daily[:500], target(weekly.index[:60].rename(heading)), **options)
    assert_same(result.features(daily), expected_from(weekly))
    assert_same(
        result.features(daily[weekly.index[70] + pd.Timedelta(days=-9) :]),
        expected_from(weekly[70:]),
    )


def test_a_manifest_without_a_grid_keeps_the_targets_weeks():
    daily = panel(pd.date_range("2020-01-05", periods=700))
    weekly = daily.resample("W-SAT").mean()
    result = run(daily[:500], target(weekly.index[:60]))
    for source in result.manifest["sources"]:
        del source["grid"]
    assert_same(result.features(daily), expected_from(weekly))


def test_days_are_put_in_the_targets_months():
    daily = panel(pd.date_range("2015-01-01", "2021-12-31"))
    monthly = daily.resample("MS").last()
    result = run(daily, target(monthly.index[:60]), aggregate="last")
    assert_same(result.features(daily), expected_from(monthly))


def test_the_runs_columns_codes_zeros_and_delays_apply():
    wide = panel()
    wide.iloc[[10, 100], 0] = np.nan
    wide.iloc[[20, 110], 1] = -200
    long = as_long(wide).set_axis(["when", "what", "count"], axis=1).assign(other=1.5)
    columns = {"time_col": "when", "id_col": "what", "value_col": "count"}
    options = {"absent": "zero", "na_values": -200, "delays": {"a.b": 1, "c": 2}}
    result = run(long[long["when"] < WEEKS[80]], target(WEEKS[:80]), **columns, **options)
    known = wide.fillna(0).replace(-200, np.nan)
    known["a.b"] = known["a.b"].shift(1)
    assert_same(result.features(long[long["what"] != "c"]), expected_from(known))


@pytest.mark.parametrize("times", [range(120), range(1900, 2020), range(3, 603, 5)])
def test_integer_times_stay_integers(times):
    wide = panel(times)
    result = run(wide[:80], target(wide.index[:80]), step=times.step)
    assert_same(result.features(wide), expected_from(wide))


def test_zoned_hours_keep_their_periods_when_the_clocks_change():
    hourly = panel(pd.date_range("2021-02-01", periods=1500, freq="h", tz="America/New_York"))
    in_utc = hourly.tz_convert("UTC")
    periods = in_utc.resample("6h", origin=in_utc.index[0]).mean()
    result = run(hourly[:600], target(periods.index[:100].tz_convert("America/New_York")))
    assert_same(result.features(hourly[:600]), expected_from(periods[:100]))
    assert_same(result.features(hourly), expected_from(periods))


def test_an_empty_stable_set_gives_the_times_alone(result):
    features = with_stable_set(result).features(panel())
    assert list(features.index) == list(WEEKS)
    assert list(features.columns) == []


@pytest.mark.parametrize("layout", [pd.DataFrame, as_long, as_packed])
def test_a_lacking_series_is_named(result, layout):
    for wide in (panel().drop(columns="a.b"), panel().assign(**{"a.b": np.nan})):
        with pytest.raises(
            InputError, match=r"no values of the selected series 'a\.b'.* Give data"
        ):
            result.features(layout(wide))


def test_an_undefined_value_is_refused_unless_it_is_before_the_run():
    wide = panel()
    wide.iloc[3, 0] = 0
    result = run(wide[:80], target(WEEKS[10:80]), transform="log")
    assert_same(result.features(wide), expected_from(np.log(wide.replace(0, np.nan))))
    wide.iloc[100, 0] = -1
    with pytest.raises(
        InputError, match=r"log, is undefined for 'a\.b', which is -1 at 2021-12-05"
    ):
        result.features(wide)


def test_a_targets_own_lag_comes_from_the_data_and_is_not_filled():
    wide = panel()
    y = target(WEEKS).cumsum() % 100
    y.iloc[100] = np.nan
    options = {"preset": "paper", "target_lags": 1, "penalize_target_lags": True}
    result = sparkbpa.select(wide[:80], y[:80], **FAST | options)
    with pytest.raises(InputError, match=r"lag of the target 'y' is selected.* Add it"):
        result.features(wide)
    assert_same(result.features(wide.join(y))[["y_lag1"]], y.shift(1).to_frame("y_lag1"))


def test_a_targets_own_lag_comes_from_its_file(tmp_path):
    daily = panel(pd.date_range("2020-01-06", periods=700))
    y = target(daily.resample("W-SUN").mean().index)
    daily.to_csv(tmp_path / "daily.csv")
    y[:60].to_csv(tmp_path / "y.csv")
    result = run(tmp_path / "daily.csv", tmp_path / "y.csv", week_ending="target")
    result = with_stable_set(result, ("y", "y", 1))
    expected = y.shift(1).to_frame("y_lag1")
    y.to_csv(tmp_path / "y.csv")
    assert_same(result.features(daily), expected)
    (tmp_path / "y.csv").rename(tmp_path / "moved.csv")
    with pytest.raises(InputError, match="Its own file could not be used"):
        result.features(daily)
    assert_same(result.features([tmp_path / "daily.csv", tmp_path / "moved.csv"]), expected)
    assert_same(result.features(daily.join(y)), expected)


def test_another_targets_lag_is_filled():
    wide = panel()
    wide.iloc[100, 2] = np.nan
    result = sparkbpa.select(wide[:80], target_col=["c", "d"], **FAST)
    features = with_stable_set(result, ("c", "c", 1), ("d", "c", 1)).features(wide)
    assert_same(features, wide["c"].ffill().shift(1).to_frame("c_lag1"))


def test_separate_targets_keep_their_own_transforms():
    wide = panel()
    noise = np.random.default_rng(2).normal(size=(2, 120))
    targets = pd.DataFrame({"skewed": np.exp(5 + 2 * noise[0]), "plain": noise[1]}, WEEKS)
    result = sparkbpa.select(wide, targets, separate=True, **FAST | {"transform": "auto"})
    stable = [("skewed", "c", 0), ("skewed", "d", 0), ("plain", "d", 0), ("plain", "e", 0)]
    expected = {
        "c_lag0": np.log1p(wide["c"]),
        "d_lag0_signed-log1p": np.log1p(wide["d"]),
        "d_lag0_none": wide["d"],
        "e_lag0": wide["e"],
    }
    assert_same(with_stable_set(result, *stable).features(wide), pd.DataFrame(expected))


@pytest.fixture
def fetched(monkeypatch):
    """The ids that large sources bring to the driver."""
    ids = []

    def recording(only):
        def record(source, names):
            in_memory = only(source, names)
            ids.extend(in_memory.ids)
            return in_memory

        return record

    for kind in (LongSource, PackedSource):
        monkeypatch.setattr(kind, "only", recording(kind.only))
    return ids


def test_a_large_pack_gives_only_the_selected_series(result, tmp_path, monkeypatch, fetched):
    sparkbpa.pack(panel(), tmp_path / "pack")
    target(WEEKS).to_csv(tmp_path / "y.csv")
    monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 0)
    monkeypatch.setattr("sparkbpa.io.selected_series.needs_spark", lambda options: False)
    features = result.features([tmp_path / "pack", tmp_path / "y.csv"])
    assert_same(features, expected_from(panel()))
    assert sorted(fetched) == NAMES[:2]


def test_executors_read_a_large_long_file(spark, result, tmp_path, monkeypatch, fetched):
    as_long(panel()).to_parquet(tmp_path / "long.parquet", index=False)
    monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 0)
    assert_same(result.features(tmp_path / "long.parquet"), expected_from(panel()))
    assert sorted(fetched) == NAMES[:2]


@pytest.mark.parametrize("layout", [pd.DataFrame.reset_index, as_long, as_packed])
def test_a_spark_frame_gives_a_spark_frame(spark, result, layout, fetched):
    features = result.features(spark.createDataFrame(layout(panel())))
    expected = expected_from(panel()).astype(object).replace({np.nan: None})
    rows = [(time.date(), *values) for time, *values in expected.itertuples()]
    schema = "time date, `a.b_lag0` double, `it's ``x``_lag2` double"
    assert_df_equality(features, spark.createDataFrame(rows, schema))
    assert sorted(fetched) == ([] if layout is pd.DataFrame.reset_index else NAMES[:2])


def test_spark_frames_with_integer_times_and_nothing_to_give(spark):
    wide = panel(range(120))
    result = run(wide, target(wide.index))
    frame = spark.createDataFrame(as_long(wide))
    assert_df_equality(
        with_stable_set(result).features(frame), spark.range(120).toDF("time"), ignore_nullable=True
    )
    with pytest.raises(InputError, match="no values of the selected series 'gone'"):
        with_stable_set(result, ("y", "gone", 0)).features(frame)


@pytest.mark.parametrize(("zone", "kind"), [("UTC", "timestamp"), (None, "timestamp_ntz")])
def test_spark_hours_join_the_input_in_any_session_zone(spark, zone, kind):
    session = spark.newSession()
    session.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    wide = panel(pd.date_range("2021-03-01", periods=120, freq="h", tz=zone))
    result = with_stable_set(run(wide, target(wide.index)), ("y", "c", 0))
    rows = [(str(time), value) for time, value in wide["c"].items()]
    frame = session.createDataFrame(rows, "time string, c double")
    frame = frame.selectExpr(f"CAST(time AS {kind}) AS time", "c")
    assert_df_equality(result.features(frame), frame.toDF("time", "c_lag0"))
