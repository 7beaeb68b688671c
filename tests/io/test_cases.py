"""A synthetic file for each kind of misreading, and a second one in another publisher's manner."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa.errors import InputError

CASES = Path(__file__).with_name("cases")
LISTED = json.loads((CASES / "cases.json").read_text())
FIGURES = {case["kind"]: case for case in LISTED if isinstance(case["right"], dict)}
RANDOM = np.random.default_rng(0)
SATURDAYS = pd.date_range("2022-01-08", periods=30, freq="7D")
MONTHS = pd.period_range("2019-01", periods=24, freq="M")
WEEKLY, MONTHLY = ("2022-01-08", "P7D", 30), ("2019-01-01", "P1M", 24)


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part))


def weeks(row):
    return (row.format(day=f"{day:%Y-%m-%d}", week=k + 1) for k, day in enumerate(SATURDAYS))


def later(days):
    return (f"{day + pd.Timedelta(days=days):%Y-%m-%d}" for day in SATURDAYS)


@pytest.mark.parametrize("kind", FIGURES)
def test_listed_figures(kind):
    case, options = FIGURES[kind], {}
    right, files = case["right"], [CASES / name for name in case["files"]]
    for flag, value in zip(case["args"][::2], case["args"][1::2], strict=True):
        options[flag[2:].replace("-", "_")] = files.pop() if flag == "--target" else value
    found = sparkbpa.inspect(files, **options)
    assert all(found[key] == right[key] for key in ("n_series", "n_times", "start", "end", "step"))
    for name, mean in right["means"].items():
        name = {"(the one series)": "value"}.get(name, name.partition("(or ")[2][:-1] or name)
        assert found["series"][name] == pytest.approx(mean, abs=1e-6)
    assert found["left_out"] == right.get("left_out", found["left_out"])
    assert "warning" not in right or "skipped" in found["warnings"][-1]
    if case["command"] == "select":
        assert sparkbpa.select(files, **options).manifest["n_times"] == right["n_times"]


def quarterly_file(save):
    """Weekly rows, with a target at the end of each fourth week."""
    frame = pd.DataFrame(RANDOM.normal(size=(400, 4)), columns=[*"abcd"])
    frame["gdp"] = frame["a"].rolling(4).mean()[3::4] + RANDOM.normal(size=100) / 20
    return save(frame.assign(date=pd.date_range("2000-01-08", periods=400, freq="7D")))


@pytest.mark.parametrize("own", [False, True])
def test_the_step_is_that_of_the_targets_values(own, save):
    path, step = (
        (quarterly_file(save), "P28D") if own else (CASES / "quarterly-target-a.csv", "P3M")
    )
    result = sparkbpa.nowcast(path, target_col="gdp")
    assert result.manifest["step"] == step
    assert any(f"--step {step}" in warning for warning in result.manifest["warnings"])
    rmse = result.metrics.set_index("method")["rmse"]
    assert {*result.selected["series_id"]} == {"a"}
    assert rmse["stable"] < 0.8 * rmse["last"]
    assert sparkbpa.select(path, target_col="gdp", difference=True).manifest["step"] == step


def test_a_step_that_is_too_short_for_the_target_is_pointed_out():
    path, options = CASES / "quarterly-target-a.csv", {"target_col": "gdp", "step": "P1M"}
    assert "--step P3M" in sparkbpa.nowcast(path, **options).manifest["warnings"][0]
    with pytest.raises(InputError, match="too few values in consecutive steps"):
        sparkbpa.select(path, difference=True, **options)


def test_a_heading_says_that_weeks_end_on_sunday():
    files = CASES / "week-ending-sunday-a.csv", CASES / "week-ending-sunday-a-y.csv"
    for week_ending, lag in ((None, 0), ("none", 1)):
        selected = sparkbpa.select(*files, lags=[0, 1], week_ending=week_ending).selected
        assert selected[["series_id", "lag"]].to_numpy().tolist() == [["a", lag]]


@pytest.mark.parametrize(
    ("heading", "day", "options"),
    [
        ("W/E", 6, {}),
        ("date", 6, {"week_ending": "target"}),
        ("Week commencing", 0, {}),
        ("WeekEndDate", 6, {}),
    ],
)
@pytest.mark.parametrize("first", pd.date_range("2022-01-02", periods=7))
def test_a_week_holds_the_days_that_its_heading_says(heading, day, options, first, save, load):
    days = pd.Series(RANDOM.normal(size=70), pd.date_range(first, periods=70), name="a")
    means = days.to_numpy().reshape(10, 7).mean(axis=1)
    target = save(pd.DataFrame({heading: days.index[day::7], "y": 2 * means}))
    data, panel = load(days.to_frame(), target, **options)
    np.testing.assert_allclose(2 * panel["a"], data.targets["y"])


def test_a_pack_remembers_on_which_day_its_weeks_end(save, load, tmp_path):
    frame = pd.DataFrame({"week_ending": SATURDAYS + pd.Timedelta(days=1), "a": np.arange(30.0)})
    sparkbpa.pack(save(frame[:20]), tmp_path / "pack")
    sparkbpa.pack(save(frame[20:]), tmp_path / "pack", append=True)
    data, panel = load(tmp_path / "pack", pd.Series(np.arange(30.0) ** 2, SATURDAYS, name="y"))
    np.testing.assert_array_equal(panel["a"] ** 2, data.targets["y"])


def test_empty_cells_are_not_absent_rows(save, look):
    own = save(lines("series_id,time,value", weeks("a,{day},"), weeks("b,{day},2")))
    for path in (CASES / "empty-cells-a.csv", own):
        assert look(path)["warnings"] == []


def test_stata_is_read(save, look, tmp_path):
    assert (
        look(CASES / "binary-a.dta")["n_series"]
        == pd.read_stata(CASES / "binary-a.dta").shape[1] - 1
    )
    frame = pd.DataFrame({"month": MONTHS.to_timestamp(), "a": 2.0})
    frame.to_stata(
        tmp_path / "export", version=118, convert_dates={"month": "tm"}, write_index=False
    )
    found = look(tmp_path / "export")
    assert (found["step"], found["series"]) == ("P1M", {"a": 2})


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ": it is an Excel .* xls"),
        (b"$FL2", ".*SPSS"),
        (b"", ""),
    ],
)
def test_other_binary_files_are_named_for_what_they_are(start, kind, save, look):
    with pytest.raises(InputError, match=rf"not a text table{kind}.*Save it as CSV"):
        look(save(start + bytes(100) + RANDOM.bytes(500), "old.xls"))


ISO_2015 = [(2015, week) for week in range(40, 54)] + [(2016, week) for week in range(1, 17)]
SECOND = {
    "a report date before year and week": (
        lines(
            "Report Date,MMWR Year,MMWR Week,a",
            map(",".join, zip(later(9), weeks("2022,{week},2"), strict=True)),
        ),
        WEEKLY,
        {"a": 2},
    ),
    "a report date that is the only time": (
        lines("Date_reported,Country,New cases", weeks("{day},X,2"), weeks("{day},Y,3")),
        WEEKLY,
        {"X": 2, "Y": 3},
    ),
    "revisions of one series, the latest first": (
        lines(
            "realtime_start,realtime_end,date,value",
            weeks("2023-02-01,9999-12-31,{day},2"),
            weeks("2023-01-01,2023-01-31,{day},7"),
        ),
        WEEKLY,
        {"value": 2},
    ),
    "revisions under week numbers": (
        lines(
            "region,issue,epiweek,lag,num_ili,wili",
            *(weeks(f"{r},20224{k},2022{{week:02}},{k},{k},{k}.5") for r in "ab" for k in (1, 2)),
        ),
        WEEKLY,
        {"a/num_ili": 2, "b/num_ili": 2, "a/wili": 2.5, "b/wili": 2.5},
    ),
    "an incomplete period in a long table": (
        lines(
            "date,area,metric_value,in_reporting_delay_period",
            *(weeks(f"{{day}},{area},2,FALSE") for area in "ab"),
            "2022-08-06,a,9,TRUE",
        ),
        WEEKLY,
        {"a": 2, "b": 2},
    ),
    "quarters across, with a yearly mean": (
        lines(
            "Area,Year,Qtr1,Qtr2,Qtr3,Qtr4,Annual",
            (f"{a},{y},1,2,3,6,9" for a in "ab" for y in (2019, 2020)),
        ),
        ("2019-01-01", "P3M", 8),
        {"a": 3, "b": 3},
    ),
    "months down and years across": (
        lines("Month,2019,2020", (f"{m.strftime('%B')},1,3" for m in MONTHS[:12])),
        MONTHLY,
        {"value": 2},
    ),
    "years with a decimal point, and no December": (
        lines(
            "Year," + ",".join(MONTHS[:11].strftime("%b")),
            (f"{y}.0" + ",2" * 11 for y in (2019, 2020)),
        ),
        ("2019-01-01", "P1M", 23),
        {"value": 2},
    ),
    "names after the years": (
        lines("2021,2020,2019,name", (f"1,2,3,{name}" for name in "abc")),
        ("2019-01-01", "P1Y", 3),
        dict.fromkeys("abc", 2),
    ),
    "a thirteenth month that is the year": (
        lines(
            "MSN,YYYYMM,Value",
            (
                f"{k},{y}{m:02},{2 + m // 13}"
                for k in "AB"
                for y in (2019, 2020)
                for m in range(1, 14)
            ),
        ),
        MONTHLY,
        {"A": 2, "B": 2},
    ),
    "a block of years under its own title": (
        lines(
            "Made up\n\n,Mkt,RF",
            (f"{m.strftime('%Y%m')},  2,  1" for m in MONTHS),
            "\n Annual: January-December\n,Mkt,RF\n  2019,  9,  9\n\nCopyright 2024",
        ),
        MONTHLY,
        {"Mkt": 2, "RF": 1},
    ),
    "codes with one word among them, after the time": (
        lines(
            "week_end,zone,cases,deaths",
            *(weeks(f"{{day}},{z},2,1") for z in ("7", "8", "9", "All")),
        ),
        WEEKLY,
        {f"{z}/{c}": v for c, v in (("cases", 2), ("deaths", 1)) for z in ("7", "8", "9", "All")},
    ),
    "a code beside a name": (
        lines("date,state,fips,cases", weeks("{day},A,1,2"), weeks("{day},B,4,3")),
        WEEKLY,
        {"A": 2, "B": 3},
    ),
    "a stub week beside year and week": (
        lines("Jahr,KW,a", (f"{y},{w},{2 + w // 53}" for y in (2017, 2018) for w in range(1, 54))),
        ("2017-01-07", "P7D", 104),
        {"a": 2},
    ),
    "quarters as a period": (
        lines(
            "year,period,a", (f"{y},Q0{q},{2 + q // 5}" for y in (2019, 2020) for q in range(1, 6))
        ),
        ("2019-01-01", "P3M", 8),
        {"a": 2},
    ),
    "weeks under an unknown name": (
        lines("SE,casos", weeks("2022{week:02},2")),
        WEEKLY,
        {"casos": 2},
    ),
    "year and week under unknown names": (
        lines("y,n,a", (f"{y},{w},2" for y in (2017, 2018) for w in range(1, 53))),
        ("2017-01-07", "P7D", 104),
        {"a": 2},
    ),
    "dates that stop, beside ISO weeks": (
        lines(
            "date,year,week,a",
            (
                f"{pd.Timestamp.fromisocalendar(2015, w, 1).date() if w < 9 else ''},2015,{w},2"
                for w in range(1, 31)
            ),
        ),
        ("2014-12-29", "P7D", 30),
        {"a": 2},
    ),
    "years as a period": (
        lines("Period,a", (f"{y},2" for y in range(1990, 2000))),
        ("1990-01-01", "P1Y", 10),
        {"a": 2},
    ),
    "mostly empty rows under a title": (
        lines(
            '"Source","A bank"\n\nName,' + ",".join(f"F{y}" for y in range(1990, 2020)),
            (f"L{k}" + "," * 29 + ("," if k % 3 else ",2") for k in range(9)),
        ),
        ("1990-01-01", "P1Y", 30),
        {f"L{k}": None if k % 3 else 2 for k in range(9)},
    ),
    "numbered days as headings": (
        lines(
            "id,item_id,store," + ",".join(f"d_{k}" for k in range(1, 31)),
            (f"i_{s},i,{s}" + ",2" * 30 for s in "AB"),
        ),
        (1, "1", 30),
        {"i_A": 2, "i_B": 2},
    ),
    "a spreadsheet's day numbers as headings": (
        lines(
            "name," + ",".join(str(44569 + 7 * k) for k in range(30)),
            (n + ",2" * 30 for n in "abcd"),
        ),
        WEEKLY,
        dict.fromkeys("abcd", 2),
    ),
    "details under the header": (
        lines(
            "Period,a,b\nBase year 2015,x,x\nFirst release,2001-02-03,2004-05-06",
            (f"{m},2,3" for m in MONTHS),
        ),
        MONTHLY,
        {"a": 2, "b": 3},
    ),
    "errors and flags beside a wide table's values": (
        lines("date,rate,rate_se,rate_flag,sample_size,lag,SE", weeks("{day},2,0.1,1,50,3,4")),
        WEEKLY,
        {"rate": 2, "lag": 3, "SE": 4},
    ),
    "ISO weeks by their week 53": (
        lines("year,week,a", (f"{y},{w},2" for y, w in ISO_2015)),
        ("2015-09-28", "P7D", 30),
        {"a": 2},
    ),
    "two-digit years across a century": (
        lines(
            "month,a",
            (f"{m.strftime('%b-%y')},2" for m in pd.period_range("1926-01", "2010-12", freq="M")),
        ),
        ("1926-01-01", "P1M", 1020),
        {"a": 2},
    ),
}


@pytest.mark.parametrize("kind", SECOND)
def test_second_files(kind, save, look):
    text, (start, step, n_times), means = SECOND[kind]
    found = look(save(text))
    assert (found["start"], found["step"], found["n_times"]) == (start, step, n_times)
    assert found["series"] == means


@pytest.mark.parametrize(
    "document",
    [
        lambda rows: {"result": 1, "data": {"notes": [{"a": 1}], "rows": rows}},
        lambda rows: [{"page": 1}, rows],
        lambda rows: {"daily": {key: [row[key] for row in rows] for key in rows[0]}},
    ],
)
def test_json_rows_at_any_depth(document, save, look):
    rows = [{"date": str(day.date()), "a": 2} for day in SATURDAYS]
    assert look(save(json.dumps(document(rows)), "a.json"))["series"] == {"a": 2}


def test_json_rows_take_the_fields_of_the_series_that_holds_them(save, look):
    rows = [
        {"year": str(m.year), "period": f"M{m.month:02}", "value": "2", "notes": [{}]}
        for m in MONTHS
    ]
    document = {"Results": {"series": [{"seriesID": name, "data": rows} for name in "AB"]}}
    assert look(save(json.dumps(document), "a.json"))["series"] == {"A": 2, "B": 2}


def test_long_files_may_share_rows_and_a_target_may_take_several(
    wide, long, save, load, assert_clean
):
    cut = wide.index[30]
    files = [save(long[long["time"] <= cut], "a.csv"), save(long[long["time"] >= cut], "b.csv")]
    targets = [
        save(part, f"y{k}.csv", index=True)
        for k, part in enumerate((wide[["y"]][:40], wide[["y"]][35:]))
    ]
    assert_clean(load(files, targets))
    assert sparkbpa.select(files, targets, pairs=2).manifest["settings"]["target"] == targets


def test_a_column_that_one_file_leaves_out_is_not_listed_if_it_is_used(save, look):
    early = save(lines("date,region,p,q", weeks("{day},a,1,"), weeks("{day},b,1,")), "a.csv")
    late = save(
        lines("date,region,p,q", (f"{day},{r},1,2" for r in "ab" for day in later(210))), "b.csv"
    )
    assert look([early, late])["left_out"] == {}


def test_large_tables_follow_the_same_rules(spark, large, save, load, monkeypatch):
    monkeypatch.setattr("sparkbpa.io.formats.open.HEAD_BYTES", 400)
    monkeypatch.setattr("sparkbpa.io.formats.open.HEAD_ROWS", 8)
    rows = [weeks(f"{name},{{day}},2023-0{k}-01,false,{k}") for k in (1, 2, 3) for name in "ab"]
    text = lines("series_id,time,as_of,partial,value", *rows, "a,2022-08-06,2023-01-01,true,9")
    target = pd.Series(
        np.arange(31.0), pd.date_range("2022-01-08", periods=31, freq="7D"), name="y"
    )
    data, panel = load(save(text + "\nc,2022-01-08,2023-01-01"), target, spark, as_of="2023-02-15")
    assert (len(panel), panel[["a", "b"]].eq(2).all(axis=None)) == (30, True)
    assert any("fewer fields" in warning for warning in data.warnings)
