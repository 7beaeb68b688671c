"""Ordinary files of many publishers: a listed case of each kind, and further ones of that kind."""

import json
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from babel.dates import format_date

import sparkbpa
from sparkbpa import InputError

CASES = Path(__file__).with_name("period_cases")
LISTED = [c for c in json.loads((CASES / "cases.json").read_text()) if c["command"] == "inspect"]
VALUES = np.random.default_rng(0).uniform(10, 99, 200).round(2)
MONTHS = pd.date_range("2019-01-01", periods=24, freq="MS")
QUARTERS = pd.date_range("2015-01-01", periods=24, freq="QS")
DAYS = pd.date_range("2024-03-01", periods=24)


def text(header, labels, above="", below="", cell="{}"):
    rows = [f"{label},{cell.format(value)}" for label, value in zip(labels, VALUES, strict=False)]
    return "\n".join([header, *filter(None, [above]), *rows, below])


@pytest.fixture
def assert_reads(save, load):
    """Check the time of every value, and not only their mean."""

    def check(content, times, name="a", **options):
        path = save(content) if isinstance(content, str) else content
        target = pd.Series(np.arange(len(times)) % 5, times, name="y")
        data, panel = load(path, target, **options)
        np.testing.assert_allclose(panel[name], VALUES[: len(times)])
        np.testing.assert_array_equal(data.targets["y"], target)
        return data

    return check


def assert_right(found, right):
    assert all(found[key] == right[key] for key in ("n_series", "n_times", "start", "end", "step"))
    for name, mean in right["means"].items():
        assert found["series"][name] == pytest.approx(mean, abs=1e-6)


@pytest.mark.parametrize("case", LISTED, ids=lambda case: case["kind"])
def test_listed_figures(case):
    assert_right(sparkbpa.inspect(CASES / case["files"][0]), case["right"])


@pytest.mark.parametrize("case", LISTED, ids=lambda case: case["kind"])
def test_listed_figures_where_files_count_as_large(case, large, spark, look):
    assert_right(look(str(CASES / case["files"][0]), lambda: spark), case["right"])


@pytest.mark.parametrize(
    ("heading", "spelling"),
    [
        ("period", "{year}-{n}"),
        ("obs", "{n}/{year}"),
        ("date", "{year}:{n}"),
        ("Quarter", "{year}0{n}"),
        ("qtr", "{year}.{n}"),
        ("when", "T{n} {year}"),
        ("Quartal", "{n}. Quartal {year}"),
        ("tid", "{year}K{n}"),
        ("tid", "{n}:a kvartalet {year}"),
        ("x", "{year}-{roman}"),
        ("okres", "{roman} kw. {year}"),
        ("x", "{n}Q{short}"),
        ("x", "{short}Q{n}"),
        ("x", "Qtr {n} {year}"),
        ("x", "{ordinal} quarter {year}"),
        ("x", "{n}. Vj. {year}"),
        ("x", "{year}年第{chinese}季度"),
        ("x", "{year}년 {n}분기"),
        ("период", "{n} квартал {year} \u0433."),
        ("year,period", "{year},{n}"),
        ("año,trimestre", "{year},{roman}"),
        ("année,x", "{year},T{n}"),
    ],
)
def test_quarters(heading, spelling, assert_reads):
    numerals = {
        "n": "1234",
        "roman": ["I", "II", "III", "IV"],
        "ordinal": ["First", "Second", "Third", "Fourth"],
        "chinese": "一二三四",
    }
    labels = [
        spelling.format(
            year=q.year,
            short=q.year % 100,
            **{kind: each[q.quarter - 1] for kind, each in numerals.items()},
        )
        for q in QUARTERS
    ]
    assert_reads(text(f"{heading},a", labels), QUARTERS)


@pytest.mark.parametrize(
    ("heading", "spelling"), [("x", "Q{1} FY{0}"), ("fiscal_year,quarter", "{0},{1}")]
)
def test_fiscal_names_say_that_they_were_read_as_the_calendars(heading, spelling, assert_reads):
    labels = [spelling.format(q.year, q.quarter) for q in QUARTERS]
    warnings = assert_reads(text(f"{heading},a", labels), QUARTERS).warnings
    assert any("when its fiscal year starts" in warning for warning in warnings)


def test_padded_numbers_up_to_four_stay_months_and_the_warning_tells_how_to_change_that(
    save, look, assert_reads
):
    content = text("date,a", [f"{q.year}-0{q.quarter}" for q in QUARTERS])
    found = look(save(content))
    assert found["step"] == "P1M"
    assert "--time-format %Y-%q" in found["warnings"][0]
    assert_reads(content, QUARTERS, time_format="%Y-%q")
    assert look(save(content.replace("date", "month").replace("-0", "-")))["step"] == "P1M"


@pytest.mark.parametrize(
    ("language", "pattern"),
    [
        ("pt", "MMMM 'de' y"),
        ("fr", "MMM-yy"),
        ("cs", "LLLL y"),
        ("hr", "LLLL y"),
        ("ru", "d MMMM y '\u0433'."),
        ("hu", "y. MMMM"),
        ("sw", "MMMM y"),
        ("hi", "MMMM y"),
        ("tr", "y,LLLL"),
        ("pt", "MMM/yy"),
        ("af", "MMM y"),
        ("ca", "MMMM y"),
        ("fr", "EEE d MMM y"),
        ("ko", "y년 MMMM"),
        ("vi", "MMMM y"),
    ],
)
def test_months_in_any_language(language, pattern, assert_reads):
    heading = "year,x" if "," in pattern else "x"
    labels = [format_date(month, pattern, language) for month in MONTHS]
    assert_reads(text(f"{heading},a", labels), MONTHS)


@pytest.mark.parametrize(
    ("language", "pattern", "times"),
    [("th", "MMM y", MONTHS), ("ga", "LLLL y", MONTHS), ("sr", "QQQQ y", QUARTERS)],
)
def test_names_of_several_words(language, pattern, times, assert_reads):
    assert_reads(text("date,a", [format_date(time, pattern, language) for time in times]), times)


def test_foreign_months_as_headings(assert_reads):
    across = pd.DataFrame([VALUES[:24]], ["a"], [format_date(m, "MMM y", "it") for m in MONTHS])
    assert_reads(across.to_csv(index_label="voce"), MONTHS)
    names = [format_date(month, "LLLL", "pl") for month in MONTHS[:12]]
    by_year = pd.DataFrame(VALUES[:24].reshape(2, 12), [2019, 2020], names)
    assert_reads(by_year.to_csv(index_label="rok"), MONTHS, name="value")


@pytest.mark.parametrize(
    ("heading", "length", "spell"),
    [
        ("Interval", "15min", lambda t: 1 + t.hour * 4 + t.minute // 15),
        ("trading_period", "30min", lambda t: t.hour * 2 + t.minute // 30),
        ("Hour Ending", "h", lambda t: t.hour + 1),
        ("hour", "h", lambda t: t.hour + 1),
        ("HE", "h", lambda t: f"HE{t.hour + 1:02}"),
        ("Hours", "h", lambda t: f"{t.hour:02} - {(t.hour + 1) % 24:02}"),
        ("Periodo", "h", lambda t: t.hour + 1),
        ("time", "30min", lambda t: f"{t:%H%M}"),
        ("time", "h", lambda t: f"{t.hour + 1:02}:00"),
        ("slot", "30min", lambda t: f"{t:%H:%M}-{t + pd.Timedelta('30min'):%H:%M}"),
    ],
)
def test_a_date_beside_a_part_of_the_day(heading, length, spell, assert_reads):
    times = pd.date_range("2023-01-13", periods=192, freq=length)
    assert_reads(text(f"date,{heading},a", [f"{t:%d/%m/%Y},{spell(t)}" for t in times]), times)


@pytest.mark.parametrize(("heading", "day"), [("Year,Month,Day", "%Y,%m,%d"), ("date", "%Y%m%d")])
@pytest.mark.parametrize(("part", "length"), [("Period", "30min"), ("Hour", "h")])
def test_any_spelling_of_the_date_takes_such_a_part(heading, day, part, length, assert_reads):
    times = pd.date_range("2023-01-13", periods=192, freq=length)
    labels = [f"{t:{day}},{1 + (t - t.normalize()) // times.freq}" for t in times]
    assert_reads(text(f"{heading},{part},a", labels), times)


def test_minutes_beside_a_day_are_no_hours(assert_reads):
    times = pd.date_range("2023-01-13", periods=24, freq="min")
    assert_reads(text("year,month,day,minute,a", times.strftime("%Y,%m,%d,%M")), times)


@pytest.mark.parametrize(("first", "n_hours"), [("2023-03-25", 71), ("2023-10-28", 73)])
def test_numbered_half_hours_follow_the_clock_when_it_changes(first, n_hours, save, load):
    times = pd.date_range(first, periods=2 * n_hours, freq="30min", tz="Europe/Berlin")
    numbers = pd.Series(1, times).groupby(times.date).cumsum()
    labels = [f"{time.date()},{number}" for time, number in numbers.items()]
    by_clock = pd.Series(VALUES[: len(times)], times.tz_localize(None), name="y")
    by_clock = by_clock[~by_clock.index.duplicated(keep="last")]
    data, panel = load(save(text("date,period,a", labels)), by_clock + 1)
    np.testing.assert_allclose(panel["a"].dropna(), by_clock)
    assert any("23 or 25 hours" in warning for warning in data.warnings)


def test_numbered_stores_are_no_parts_of_a_day(save, look):
    labels = [f"{store},{day.date()}" for day in DAYS[:4] for store in range(1, 49)]
    assert look(save(text("store,date,a", labels)))["n_series"] == 48


@pytest.mark.parametrize(
    "spelling",
    [
        "{0:%m/%d/%Y %H:%M:%S} - {1:%m/%d/%Y %H:%M:%S} (CET)",
        "{0:%Y-%m-%d %H:%M} to {1:%H:%M}",
        "{0:%d.%m.%Y %H:%M}-{1:%H:%M}",
        "{0:%Y-%m-%dT%H:%M}/{1:%Y-%m-%dT%H:%M}",
    ],
)
def test_intervals_from_and_to(spelling, assert_reads):
    times = pd.date_range("2023-01-13", periods=120, freq="15min")
    assert_reads(text("MTU,a", [spelling.format(t, t + times.freq) for t in times]), times)


@pytest.mark.parametrize("options", [{}, {"time_col": "Datum"}])
def test_a_sunday_that_closes_the_iso_week_beside_it(options, assert_reads):
    mondays = pd.date_range("2021-11-01", periods=30, freq="7D")
    labels = [f"{day:%G-W%V},{day + pd.Timedelta(days=6):%d.%m.%Y}" for day in mondays]
    content = text("Woche,Datum,a", labels)
    if not options:
        content = text("Jahr,KW,Datum,a", [label.replace("-W", ",") for label in labels])
    assert_reads(content, mondays, **options)


@pytest.mark.parametrize(
    "below",
    [
        "\nSource: Office for Statistics, Table 4, annex B\nNotes,a,provisional from March",
        "Key:,p,provisional\n,r,revised\n(c) Crown copyright 2024",
        "\n\nTop pages\nPage,Views,Exits\n/home,410,90",
        "\nCode,Meaning\nA1,first estimate\n\ndate,a,note\n2001-01-01,5,old",
    ],
)
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_whatever_follows_the_data_is_skipped_with_a_warning(below, ending, save, assert_reads):
    content = text("date,a", DAYS.date, below=below)
    if ending == "xlsx":
        cells = pd.DataFrame([line.split(",") for line in content.split("\n")])
        content = [save(cells, "data.xlsx", header=False)]
    assert any("skipped" in warning for warning in assert_reads(content, DAYS).warnings)


def test_gaps_and_captions_within_the_data_end_nothing(assert_reads):
    lines = text("date,b,c,d,a", [f"{day.date()},1,2,3" for day in DAYS]).split("\n")
    lines[9:9] = ["", "Second week,provisional", ""]
    lines[5:5] = [",,,,", lines[0]]
    assert_reads("\n".join(lines), DAYS)


def test_stacked_tables_on_the_same_times_are_joined(assert_reads):
    preamble = "# Start date: 20190115\n"
    tables = [preamble + text(f"Nth month,{name}", [f"{k:04}" for k in range(24)]) for name in "ba"]
    assert_reads("\n".join(tables), MONTHS)


@pytest.mark.parametrize(
    ("header", "details"),
    [
        ("date,b,a", "Unit,%,USD\nFrequency,Monthly,Monthly\nBase year,2015,2010"),
        (",b,a", "Unit,Number,Percent\nSeries Type,Trend,Original\nSeries Start,Jan-1978,Feb-1980"),
        ("Title,b,a", "Description,One thing,Another\nUnits,$m,%\n\nSource,X,Y"),
        ("Month,b,a", "Region,North,South\nLast 12 months,3,4"),
        ("Code,b,a", "\n".join(f"Note {k},text,words" for k in range(9))),
    ],
)
def test_rows_of_metadata_under_the_header(header, details, assert_reads):
    content = text(header, [f"{month.date()},1" for month in MONTHS], above=details)
    assert any("no time were skipped" in text for text in assert_reads(content, MONTHS).warnings)


@pytest.mark.parametrize("cell", ["{}ms", "{} m³/s", "{} µg/m3", "{} sq ft", '"{:.2f} °F"'])
def test_a_unit_after_every_number(cell, assert_reads):
    assert_reads(text("date,a", DAYS.date, cell=cell), DAYS)


def test_units_with_decimal_commas_but_neither_labels_nor_mixed_units(save, look, assert_reads):
    content = text("date,a", DAYS.date, cell="{} kWh").replace(",", ";").replace(".", ",")
    assert_reads(content, DAYS)
    by_age = [f"{day.date()},{age} years" for day in DAYS for age in (5, 10)]
    assert list(look(save(text("date,age,n", by_age)))["series"]) == ["5 years", "10 years"]
    mixed = text("date,w,kw,a", [f"{day.date()},1.5 W,2.5 kW" for day in DAYS], cell="{} W")
    with pytest.raises(InputError, match="mixes the units 'W', 'kW'"):
        look(save(mixed + "2024-03-25,1.5 W,2.5 kW,1.1 kW"))


@pytest.mark.parametrize("layout", ["long", "packed", "frame"])
def test_uuids_as_ids(layout, tmp_path, assert_reads):
    ids = [uuid.UUID(int=2**127 + k) for k in range(2)]
    rows = {"series_id": pa.array([each.bytes for each in ids], pa.binary(16))}
    if layout == "packed":
        rows |= {"start": [DAYS[0].date()] * 2, "values": [VALUES[:24]] * 2}
    else:
        rows = {"series_id": rows["series_id"].take([0] * 24 + [1] * 24), "time": [*DAYS] * 2}
        rows["value"] = [*VALUES[:24]] * 2
    pq.write_table(pa.table(rows), path := tmp_path / "data.parquet")
    assert_reads(pa.table(rows) if layout == "frame" else [str(path)], DAYS, name=str(ids[1]))


@pytest.mark.parametrize("heading", ["release_date", "stamp"])
def test_dates_of_publication_as_day_numbers(heading, save, look):
    rows = [
        f"x,{day.date()},{45352 + k + age},{age}" for k, day in enumerate(DAYS) for age in (2, 5)
    ]
    path = save("\n".join([f"series_id,time,{heading},value", *rows]))
    options = {"as_of_col": heading} if heading == "stamp" else {}
    assert look(path, **options)["series"] == {"x": 5}
    assert look(path, as_of="2024-03-05", **options)["series"] == {"x": 2}


def test_a_count_of_downloads_is_no_date_of_publication(save, look):
    path = save(text("date,downloads,a", [f"{day.date()},{45000 + day.day**2}" for day in DAYS]))
    assert list(look(path)["series"]) == ["downloads", "a"]


@pytest.mark.parametrize("as_file", [False, True])
def test_downloads_side_by_side(as_file, save, assert_reads):
    def download(name, n_partial):
        is_partial = np.arange(26) >= 26 - n_partial
        times = pd.date_range(DAYS[0], periods=26, name="date")
        return pd.DataFrame({name: VALUES[:26], "isPartial": is_partial}, times).reset_index()

    joined = pd.concat([download("b", 1), download("c", 1), download("a", 2)], axis=1)
    assert_reads([save(joined)] if as_file else joined, DAYS)


@pytest.mark.parametrize("parts", ["year,month", "Year,Month,Day"])
def test_complete_parts_beside_a_partly_empty_date(parts, assert_reads):
    labels = [
        f"{m.date() if m.year > 2019 else ''},{m.year},{m.month}{',1' * parts.endswith('Day')}"
        for m in MONTHS
    ]
    assert_reads(text(f"date,{parts},a", labels), MONTHS)


def test_whatever_offers_an_arrow_stream(assert_reads):
    frame = pl.DataFrame({"date": list(DAYS.date), "a": VALUES[:24]})
    long = frame.unpivot(index="date").with_columns(pl.col("variable").cast(pl.Categorical))
    long = pl.concat([long, long.with_columns(variable=pl.lit("b", pl.Categorical))])
    packed = pl.DataFrame({"series_id": ["a"], "start": [DAYS[0].date()], "values": [VALUES[:24]]})
    for data in (frame, long, packed, frame.to_arrow().to_reader()):
        assert_reads(data, DAYS)
    target = frame.select("date", y=2 * pl.col("a") + pl.col("date").dt.day() % 3)
    result = sparkbpa.select(frame.with_columns(b=pl.col("a").reverse()), target, pairs=2)
    np.testing.assert_allclose(result.features(frame)["a_lag0"], VALUES[:24])
    with pytest.raises(InputError, match="The Series is no table"):
        sparkbpa.inspect(frame["a"])
