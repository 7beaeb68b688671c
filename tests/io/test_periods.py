"""A label stands for a period, and inputs are joined by the spans that their labels cover."""

import random
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

import sparkbpa
from sparkbpa.io.inspect import describe

CASES = Path(__file__).with_name("period_cases")
HOUR = pd.Timedelta(hours=1)
LANGUAGES = [
    "en",
    "de",
    "fr",
    "es",
    "pt",
    "it",
    "nl",
    "pl",
    "cs",
    "hr",
    "ru",
    "tr",
    "fi",
    "el",
    "id",
]


def case(name, *endings):
    return [CASES / f"{name}-a{ending}.csv" for ending in ("", *endings)]


def stable(result):
    return result.nowcasts.query("method == 'stable'")


def test_fiscal_quarters_get_the_months_that_they_cover():
    result = sparkbpa.nowcast(*case("fiscal-periods", "-y"), pairs=10)
    assert result.metrics.set_index("method").loc["stable", "mae"] < 1
    assert "fiscal period from 2000-02-01 to 2000-04-30" in " ".join(result.manifest["warnings"])


def test_an_hour_that_is_named_by_its_end_joins_the_one_named_by_its_start():
    result = sparkbpa.select(*case("hour-ending", "-y"), lags=[0, 1], pairs=10)
    assert result.selected[["series_id", "lag"]].to_numpy().tolist() == [["b", 0]]
    assert not result.manifest["warnings"]


def test_estimates_keep_the_users_clock_across_a_change(tmp_path):
    options = {"target_col": "load", "pairs": 10}
    sparkbpa.nowcast(case("utc-output"), output=tmp_path, **options)
    result = sparkbpa.load(tmp_path)
    assert stable(result)["time"].iloc[-1].isoformat() == "2023-11-08T22:00:00-06:00"
    assert result.manifest["start"] == "2023-10-28T00:00:00-05:00"
    assert result.contributions["time"].dtype == result.nowcasts["time"].dtype
    again = sparkbpa.nowcast(case("utc-output"), selection=tmp_path, target_col="load")
    assert stable(again)["time"].tolist() == stable(result)["time"].tolist()
    assert result.features(case("utc-output")).index[-1] == stable(result)["time"].iloc[-1]


@pytest.fixture
def hourly():
    """Three weeks in Sydney, whose clocks go back on 2 April."""
    times = pd.date_range("2023-03-20", "2023-04-09 23:00", freq="h", tz="Australia/Sydney")
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(len(times), 4)), times, [*"abcd"])
    return x.rename_axis("time")


def test_options_and_packs_keep_that_clock_too(hourly, tmp_path):
    x = hourly.assign(y=hourly["a"] + hourly["b"] / 9)
    sparkbpa.pack(x[:400], tmp_path)
    sparkbpa.pack(x[400:], tmp_path, append=True)
    for data in (x, tmp_path):
        options = {"start": "2023-03-22", "end": "2023-04-05", "train_end": "2023-03-31"}
        times = stable(sparkbpa.nowcast(data, target_col="y", pairs=2, **options))["time"]
        assert times.iloc[0].isoformat() == "2023-04-01T00:00:00+11:00"
        assert times.iloc[-1].isoformat() == "2023-04-05T23:00:00+10:00"
        assert times.is_unique


@pytest.mark.parametrize("as_text", [False, True])
def test_zoned_hours_make_days_at_the_repeated_hour_too(as_text, save, load):
    times = pd.date_range("2022-09-01", "2022-12-31 23:00", freq="h", tz="Europe/Paris")
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(len(times), 3)), times, [*"abc"])
    days = x.groupby(times.date).mean().rename(index=pd.Timestamp)
    y = (days["a"] + np.random.default_rng(2).normal(size=len(days)) / 100).rename("y")
    x = save(x.rename_axis("time"), index=True) if as_text else x
    np.testing.assert_allclose(load(x, y)[1], days)
    result = sparkbpa.nowcast(x, y, pairs=4, train_end="2022-10-20")
    errors = stable(result).set_index("time").eval("estimate - actual").abs()
    assert errors["2022-10-30"] < 0.04
    assert errors.mean() < 0.02


@pytest.mark.parametrize(
    ("heading", "labels", "span"),
    [
        ("date", ["2020-03-31", "2020-06-30", "2020-09-30"], ["2020-01-01", "2020-03-31"]),
        ("date", ["2020-02-15", "2020-05-15", "2020-08-15"], ["2020-01-01", "2020-03-31"]),
        ("date", ["2020-02-28", "2020-05-29", "2020-08-31"], ["2019-12-01", "2020-02-29"]),
        ("date", ["2019-06-30", "2020-06-30", "2021-06-30"], ["2018-07-01", "2019-06-30"]),
        ("year_start", ["2019-04-01", "2020-04-01", "2021-04-01"], ["2019-04-01", "2020-03-31"]),
        ("Quarter ended", ["Jan 2020", "Apr 2020", "Jul 2020"], ["2019-11-01", "2020-01-31"]),
        ("x", ["Nov-Jan 2020", "Feb-Apr 2020", "May-Jul 2020"], ["2019-11-01", "2020-01-31"]),
        (
            "Local Time at End of Hour",
            ["2020-01-01 05:00", "2020-01-01 06:00"],
            ["2020-01-01T04:00:00", "2020-01-01T05:00:00"],
        ),
        ("week", ["2020-01-04", "2020-01-11", "2020-01-18"], ["2019-12-29", "2020-01-04"]),
        (
            "week",
            ["2020-01-02 - 2020-01-08", "2020-01-09 - 2020-01-15"],
            ["2020-01-02", "2020-01-08"],
        ),
        (
            "time",
            ["2020-01-01 23:00", "2020-01-01 24:00", "2020-01-02 01:00"],
            ["2020-01-01T22:00:00", "2020-01-01T23:00:00"],
        ),
        ("t", ["3", "4", "5"], [3, 3]),
    ],
)
def test_inspect_says_which_span_a_label_stands_for(heading, labels, span, save, look):
    found = look(save("\n".join([f"{heading},a", *(f"{label},1" for label in labels)])))
    assert found["first_period"] == span
    assert f"stands for {span[0]} to {span[1]}" in describe(found)


def test_times_that_do_not_say_where_they_lie_get_a_warning_beside_ends(hourly, load):
    x = hourly.tz_localize(None)[:99]
    data, _ = load(x, x["a"].rename("y").rename_axis("interval_end") + 1)
    assert any("others were taken for starts" in text for text in data.warnings)


def write_months(frame, size, choose, save, name):
    """Periods of `size` months, indexed by their first days, under a random labelling."""
    starts = frame.index
    ends = starts + pd.DateOffset(months=size) - pd.Timedelta(days=1)
    # Years name one month alone, which is not enough to tell a rare language.
    language = choose.choice(LANGUAGES[:9] if size == 12 else LANGUAGES)

    def spelt(dates, pattern):
        return [format_date(date, pattern, language) for date in dates]

    labellings = [
        ("period_start", starts.strftime("%Y-%m-%d")),
        ("date", ends.strftime("%d.%m.%Y")),
        ("period ending", spelt(ends, choose.choice(["LLLL y", "MMM y", "d MMMM y"]))),
    ]
    if size == 1:
        labellings += [("when", spelt(starts, "LLLL y")), ("x", spelt(starts, "MMM-yy"))]
    if size == 3 and starts[0].month % 3 == 1:
        labellings += [
            ("when", spelt(starts, choose.choice(["QQQ y", "y QQQQ"]))),
            ("quarter", [f"{date.year}-{date.quarter}" for date in starts]),
        ]
    heading, labels = choose.choice(labellings)
    return save(frame.set_axis(labels).rename_axis(heading), name, index=True)


def write_hours(frame, length, choose, save, name):
    """Periods of some `length`, indexed by their starts in UTC, under a random labelling."""
    zone = choose.choice(["UTC", "America/Chicago", "Europe/Lisbon", "Asia/Kolkata"])
    starts = frame.index.tz_convert(zone)
    ends = starts + length
    ranges = [f"{a.isoformat()}/{b.isoformat()}" for a, b in zip(starts, ends, strict=True)]
    heading, labels = choose.choice(
        [("time", starts), ("Interval Start", starts), ("interval_end", ends), ("span", ranges)]
    )
    name += choose.choice([".csv", ".parquet"])
    return save(frame.set_axis(labels).rename_axis(heading).reset_index(), name)


@pytest.mark.parametrize("seed", range(120))
def test_one_panel_under_random_labellings_always_gives_the_same_join(seed, save, load):
    choose = random.Random(seed)
    values = np.random.default_rng(seed).normal(size=(144, 2)).round(3)
    if seed % 2:
        size = choose.choice([1, 3, 3, 12])
        starts = pd.date_range(f"2005-{choose.randint(1, 12)}-01", periods=144, freq="MS")
        write, fine, coarse = write_months, 1, size
    else:
        size = choose.choice([1, 2, 4])
        first = choose.choice(["2023-11-04 12:00", "2023-03-25 12:00"])
        starts = pd.date_range(first, periods=144, freq="30min", tz="UTC")
        write, fine, coarse = write_hours, HOUR / 2, size * HOUR / 2
    x = pd.DataFrame(values, starts, ["a", "b"])
    means = x.groupby(starts[::size].repeat(size)).mean()
    y = (2 * means[["a"]] + 1).set_axis(["y"], axis=1)
    if choose.random() < 0.3:
        x, fine = means, coarse
    ending = ".csv" * (seed % 2)
    paths = write(x, fine, choose, save, f"x{ending}"), write(y, coarse, choose, save, f"y{ending}")
    data, panel = load(*paths)
    np.testing.assert_allclose(panel, means)
    np.testing.assert_allclose(data.targets, y)


def test_ends_of_hours_make_whole_days_and_stay_ends_in_a_pack(hourly, load, look, tmp_path):
    x = hourly.tz_localize(None)[:240]
    ending = x.set_axis(x.index + HOUR).rename_axis("Hour Ending")
    days = x.resample("D").mean()
    np.testing.assert_allclose(load(ending, days["a"].rename("y") + 1)[1], days)
    assert sparkbpa.inspect(ending, end="2023-03-21")["n_times"] == 48

    sparkbpa.pack(ending[:100], tmp_path)
    sparkbpa.pack(ending[100:101], tmp_path, append=True)
    sparkbpa.pack(x[101:], tmp_path, append=True)
    data, panel = load(str(tmp_path), x["a"].rename("y") + 1)
    np.testing.assert_allclose(panel, x)
    np.testing.assert_allclose(data.targets["y"], x["a"] + 1)


@pytest.mark.parametrize("kind", ["hours", "quarters"])
def test_a_pack_that_recorded_only_labels_joins_and_grows_by_them(kind, load, tmp_path):
    """Each was packed by aa3ba08 from the first 20 of these rows."""
    if kind == "hours":
        labels = pd.date_range("2023-01-09 01:00", periods=30, freq="h", name="hour_ending")
    else:
        labels = pd.date_range("2000-01-31", periods=30, freq="3ME", name="quarter_ending")
    x = pd.DataFrame({"a": np.arange(30) ** 2 % 17.0}, labels)
    folder = shutil.copytree(CASES / f"packed-{kind}", tmp_path / "pack")
    data, panel = load(str(folder), x["a"].rename("y") + 1)
    np.testing.assert_array_equal(panel["a"] + 1, data.targets["y"])
    assert len(panel) == 20
    sparkbpa.pack(x[20:], folder, append=True)
    data, panel = load(str(folder), x["a"].rename("y") + 1)
    pd.testing.assert_frame_equal(panel, x, check_names=False, check_freq=False)
    np.testing.assert_array_equal(data.targets["y"], x["a"] + 1)
