"""Spellings of time, steps, and joining by the calendar."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkbpa.errors import InputError
from sparkbpa.model.grid import Grid
from sparkbpa.model.steps import DAY, Step, infer_step

STEPS = ["PT15M", "PT1H", "P1D", "B", "P7D", "P14D", "P1M", "P3M", "P1Y", "5"]


def table(times, header="date"):
    return "\n".join([f"{header},a", *(f"{time},{k * k}" for k, time in enumerate(times))])


def series(start, periods, freq, name="a"):
    times = pd.date_range(start, periods=periods, freq=freq)
    return pd.Series(np.arange(periods, dtype=float) ** (1 + (name == "y")), times, name=name)


@pytest.mark.parametrize(
    ("header", "times", "start", "step"),
    [
        ("date", "12/01/2020|13/01/2020|14/01/2020", "2020-01-12", "P1D"),
        ("date", "1/12/20|1/13/20|1/14/20", "2020-01-12", "P1D"),
        ("date", "11/1/1959|12/1/1959|1/1/1960", "1959-11-01", "P1M"),
        ("date", "11/1/59|12/1/59|1/1/60", "1959-11-01", "P1M"),
        ("Datum", "30.01.2020|31.01.2020|01.02.2020", "2020-01-30", "P1D"),
        ("when", '"Jan 5, 2020"|"Jan 12, 2020"|"January 19, 2020"', "2020-01-05", "P7D"),
        ("when", "Sun 5 Jan 2020|Sun 12 Jan 2020|Sun 19 Jan 2020", "2020-01-05", "P7D"),
        ("月", "2020年1月|2020年2月|2020年3月", "2020-01-01", "P1M"),
        ("period", "Jan-20|Feb-20|Mar-20", "2020-01-01", "P1M"),
        ("period", "2020M01|2020M02|2020M03", "2020-01-01", "P1M"),
        ("date", "2020-01-31|2020-02-29|2020-03-31", "2020-01-31", "P1M"),
        ("period", "2019Q4|2020-Q1|Q2 2020", "2019-10-01", "P3M"),
        ("year", "2018|2019|2020", "2018-01-01", "P1Y"),
        ("date", "20200105|20200112|20200119", "2020-01-05", "P7D"),
        ("date", "43835|43836|43837", "2020-01-05", "P1D"),
        ("week", "2020-W52|2020-W53|2021-W01", "2020-12-21", "P7D"),
        ("epiweek", "201452|201453|201501", "2014-12-27", "P7D"),
        ("Week", "2020-01-05 - 2020-01-11|2020-01-12 - 2020-01-18", "2020-01-05", "P7D"),
        ("Week", "2019-51|2019-52|2020-01", "2019-12-21", "P7D"),
        ("updated,period", "2024-06-01,2020-01|2024-06-01,2020-02", "2020-01-01", "P1M"),
        ("YEAR,WEEK", "2014,52|2014,53|2015,1", "2014-12-27", "P7D"),
        ("year,iso week", "2015,52|2015,53|2016,1", "2015-12-21", "P7D"),
        ("year,month", "2019,Nov|2019,Dec|2020,Jan", "2019-11-01", "P1M"),
        ("year,quarter", "2019,Q4|2020,Q1|2020,Q2", "2019-10-01", "P3M"),
        ("date,hour", "2020-01-01,23|2020-01-02,0|2020-01-02,1", "2020-01-01T23:00:00", "PT1H"),
        ("time", "1/13/2020 11:30 AM|1/13/2020 12:00 PM", "2020-01-13T11:30:00", "PT30M"),
        ("time", "2020-01-01T22|2020-01-01T23|2020-01-02T00", "2020-01-01T22:00:00", "PT1H"),
        ("time", "1577836800|1577836860|1577836920", "2020-01-01T00:00:00+00:00", "PT1M"),
        ("date", "2021013122|2021013123|2021020100", "2021-01-31T22:00:00", "PT1H"),
        ("date", "202101312330|202102010000", "2021-01-31T23:30:00", "PT30M"),
        ("time", "1999.91667|2000|2000.08333", "1999-12-01", "P1M"),
        ("when", "2019Nov|2019Dec|2020Jan", "2019-11-01", "P1M"),
        ("when", "2019-S2|2020-S1|2020-S2", "2019-07-01", "P6M"),
        ("year", "2008-09|2009-10|2010-11", "2008-01-01", "P1Y"),
        ("t", "-5|0|5", -5, "5"),
    ],
)
def test_spellings(header, times, start, step, save, look):
    found = look(save(table(times.split("|"), header)))
    assert (found["start"], found["step"], found["n_missing"]) == (start, step, 0)
    assert list(found["series"]) == ["a"]


def test_day_or_month_first_is_asked_when_both_fit(save, look):
    path = save(table(["01/02/2020", "01/03/2020", "01/04/2020"]))
    with pytest.raises(InputError, match=r"'01/02/2020'.*--day-first"):
        look(path)
    assert [look(path, day_first=first)["step"] for first in (True, False)] == ["P1M", "P1D"]


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ("2202-01-21 00:00", "2202-01-21.*steps from the others"),
        ("2020-02-30 00:00", "'2020-02-30'.*cannot be read as a date"),
        ("2020-01-01 03:00", "several rows for one time: 'a' at 2020-01-01T03:00:00.*--aggregate"),
        ("2020-01-01 03:07", "keep no one step.*03:07"),
    ],
)
def test_a_slip_in_one_time_is_named(slip, message, save, look):
    times = [f"2020-01-01 {hour:02}:00" for hour in range(20)]
    with pytest.raises(InputError, match=message):
        look(save(table([*times, slip])))


def test_the_grid_has_a_limit(save, look):
    with pytest.raises(InputError, match="limit is 5,000,000"):
        look(save(table([0, 1, 2, 10**12], "t")))


def test_daylight_saving_leaves_no_hole_or_repeat(save, look):
    for start in ("2021-03-27", "2021-10-30"):
        hours = pd.date_range(start, periods=72, freq="h", tz="Europe/Berlin")
        found = look(save(table(time.isoformat() for time in hours)))
        assert (found["n_times"], found["n_missing"], found["step"]) == (72, 0, "PT1H")
        days = pd.date_range(start, periods=5, tz="Europe/Berlin")
        found = look(save(table(time.isoformat() for time in days)))
        assert (found["start"], found["n_times"], found["step"]) == (start, 5, "P1D")


def test_an_evening_close_keeps_its_date(load):
    closes = series("2020-01-06 21:00", 12, "B").tz_localize("UTC")
    data, panel = load(closes.to_frame(), series("2020-01-06", 12, "B", "y"))
    np.testing.assert_array_equal(panel["a"] ** 2, data.targets["y"])


def test_zones_join_on_the_instant(load):
    a, y = (series("2021-01-01", 30, "h", name).tz_localize("UTC") for name in "ay")
    data, panel = load(a.tz_convert("Asia/Tokyo").to_frame(), y.tz_convert("America/Lima"))
    np.testing.assert_array_equal(panel["a"] ** 2, data.targets["y"])


@pytest.mark.parametrize("first", ["2020-01-05", "2020-01-06", "2020-01-10", "2020-01-11"])
def test_any_day_names_its_sunday_to_saturday_week(first, load):
    data, panel = load(series("2020-01-11", 9, "7D").to_frame(), series(first, 9, "7D", "y"))
    assert data.label(0) == "2020-01-11"
    np.testing.assert_array_equal(panel["a"] ** 2, data.targets["y"])


def test_an_absent_date_shifts_nothing(load):
    a = series("2020-01-01", 9, "MS")
    data, panel = load(a.drop(a.index[3]).to_frame(), series("2020-01-31", 9, "ME", "y"))
    np.testing.assert_array_equal(panel["a"], a.mask(a == 3))
    assert data.targets["y"].tolist() == (a**2).tolist()


@pytest.mark.parametrize(
    ("label", "rule", "expected"),
    [
        ("2020-01-05", None, [7, 14]),  # Sunday opens its week
        ("2020-01-11", "sum", [49, 98]),  # Saturday closes the same one
        ("2020-01-06", "last", [11, 18]),
    ],
)
def test_finer_candidates_fill_whole_periods_only(label, rule, expected, load):
    days = series("2020-01-01", 22, "D").to_frame()
    data, panel = load(days, series(label, 5, "7D", "y"), aggregate=rule)
    assert (data.label(0), panel["a"].tolist()) == (label, expected)


def test_nothing_after_the_end_enters_an_aggregate(load):
    days, target = series("2020-01-01", 200, "D").to_frame(), series("2020-01-01", 7, "MS", "y")
    data, panel = load(days, target, end="2020-04-15")
    assert (data.label(-1), panel["a"].iloc[-1]) == ("2020-03-01", days.loc["2020-03", "a"].mean())
    assert load(days, target, start="2020-02", end="2020-04")[1].index.month.tolist() == [2, 3, 4]


def test_business_days_skip_weekends(load):
    data, panel = load(series("2020-01-02", 12, "D").to_frame(), series("2020-01-02", 8, "B", "y"))
    assert (data.step, panel["a"].tolist()) == ("B", [0, 1, 4, 5, 6, 7, 8, 11])


def test_coarser_candidates_need_a_step(load):
    weeks, days = series("2020-01-05", 9, "7D").to_frame(), series("2020-01-05", 63, "D", "y")
    with pytest.raises(InputError, match="--step P7D"):
        load(weeks, days)
    assert load(weeks, days, step="P7D")[0].targets["y"].iloc[0] == days[:7].mean()


def test_the_grid_runs_from_the_history_to_past_the_last_candidate(load):
    candidates, target = series("2020-01-01", 20, "D"), series("2020-01-10", 5, "D", "y")
    data, panel = load(candidates.to_frame(), target, history=2, ahead=3)
    assert (data.label(0), data.label(-1)) == ("2020-01-08", "2020-01-23")
    np.testing.assert_array_equal(panel["a"], [*range(7, 20), np.nan, np.nan, np.nan])
    assert data.targets["y"].first_valid_index() == 2


@given(st.sampled_from(STEPS), st.integers(-9000, 20_000), st.sets(st.integers(10, 40)))
def test_a_step_survives_holes_and_its_labels_find_their_periods(text, day, later):
    step, periods = Step.parse(text), np.array([*range(10), *sorted(later)])
    times = step.shift(int(step.shift(day * DAY, 0)), periods)
    assert str(infer_step(times, dated=text != "5")) == text
    np.testing.assert_array_equal(Grid.around(times[0], step).locate(times, step), periods)


@pytest.mark.parametrize(
    ("frequency", "as_of", "last"),
    [
        ("W-SUN", "2024-03-10", "2024-03-03"),  # that Sunday's row covers the coming week
        ("W-SUN", "2024-03-09", "2024-03-03"),
        ("W-SUN", "2024-03-08", "2024-02-25"),
        ("W-MON", "2024-03-09", "2024-02-26"),
        ("W-SAT", "2024-03-09", "2024-03-09"),
        ("MS", "2024-03-30", "2024-02-01"),
        ("MS", "2024-03", "2024-03-01"),
        ("QS", "2024-06-29", "2024-01-01"),
        ("D", "2024-03-10", "2024-03-10"),
        ("B", "2024-03-10", "2024-03-08"),
        ("6h", "2024-03-10", "2024-03-10T18:00:00"),
    ],
)
def test_as_of_keeps_only_the_steps_that_had_ended(frequency, as_of, last, save, look):
    times = pd.date_range("2023-01-01", "2025-01-01", freq=frequency, name="date")
    path = save(pd.DataFrame({"a": np.sin(np.arange(len(times)))}, times), index=True)
    assert look(path, as_of=as_of)["end"] == last
