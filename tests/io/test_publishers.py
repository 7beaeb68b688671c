"""Made-up figures in the forms that publishers and tools save."""

import json

import numpy as np
import pandas as pd
import pytest

from sparkbpa.errors import InputError

MONTHS = pd.period_range("2019-01", periods=24, freq="M")
YEARS = range(2001, 2013)
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part))


def german(month):
    return f"{month.year};{GERMAN.split()[month.month - 1]}"


MONTHLY = {
    "flags after values": (
        lines(
            "unit,geo\\TIME_PERIOD\t" + "\t".join(f"{m} " for m in MONTHS),
            "PC,AT\t: c" + "\t2.5 p" * 23,
            "PC,NA\t: " + "\t4 " * 23,
        ),
        {"PC,AT": 2.5, "PC,NA": 4},
    ),
    "details and summaries above the months": (
        lines(
            '"Title","A rate"\n"CDID","AB12"\n"Unit","%"\n"Next release","17 April 2024"',
            '"2019","9"\n"2020","9"',
            (f'"2019 Q{q}","7"' for q in range(1, 5)),
            (f'"{m.strftime("%Y %b").upper()}","2"' for m in MONTHS),
        ),
        {"AB12": 2},
    ),
    "unheaded year and month": (
        lines(
            "Tabelle: 1\n;;Index;Änderung\n;;2020=100;in (%)",
            (f"{german(m)};2,5;{'...' if m.month == 12 else '+1,5'}" for m in MONTHS),
            "Stand: 12.04.2024",
        ),
        {"Index": 2.5, "Änderung": 1.5},
    ),
    "month names": (lines("Jahr;Monat;a", (f"{german(m)};2" for m in MONTHS)), {"a": 2}),
    "a title above numbered columns": (
        lines("Title,Sales\nwhen,1001", (f"{m},2" for m in MONTHS)),
        {"1001": 2},
    ),
    "footnotes": (
        lines("date,a,b", (f"{m},2,3" for m in MONTHS), ",,\nSource: survey 2024,,\n1. Revised,,"),
        {"a": 2, "b": 3},
    ),
    "two header rows": (
        lines("Price,Close,,Open,\nTicker,A,B,A,B\nDate,,,,", (f"{m},1,2,3,4" for m in MONTHS)),
        {"Close/A": 1, "Close/B": 2, "Open/A": 3, "Open/B": 4},
    ),
    "a line break in a name": (
        lines('date,"net\nsales",b', (f"{m},2,3" for m in MONTHS)),
        {"net\nsales": 2, "b": 3},
    ),
    "unheaded row names": (
        lines('"date" "a"', (f'"{k}" {m} 2' for k, m in enumerate(MONTHS, 1))),
        {"a": 2},
    ),
    "numbers as ids": (
        lines("Store,Date,Sales", (f"00{k},{m},{k}" for k in (1, 2) for m in MONTHS)),
        {"001": 1, "002": 2},
    ),
    "attributes beside an observed value": (
        lines("KEY,TIME_PERIOD,OBS_VALUE,DECIMALS", (f"{k},{m},2,4" for k in "AB" for m in MONTHS)),
        {"A": 2, "B": 2},
    ),
    "search terms that sound like times": (
        lines("Month,hour,day", (f"{m},{m.month % 2 * 60},50" for m in MONTHS)),
        {"hour": 30, "day": 50},
    ),
}


@pytest.mark.parametrize("form", MONTHLY)
def test_monthly_tables(form, save, look):
    text, means = MONTHLY[form]
    found = look(save(text))
    assert (found["start"], found["step"], found["n_times"]) == ("2019-01-01", "P1M", 24)
    assert found["series"] == means


@pytest.mark.parametrize("headings", [YEARS[::-1], [f"{y} [YR{y}]" for y in YEARS]])
def test_years_as_headings(headings, save, look):
    rows = (f"Land {k},.." + f",{k}" * 11 for k in range(12))
    found = look(save(lines("Name," + ",".join(map(str, headings)), rows, "Updated: 03/28/2024")))
    assert (found["start"], found["n_series"], found["series"]["Land 3"]) == ("2001-01-01", 12, 3)


def test_the_date_of_an_update_is_not_the_time(save, look):
    rows = (f"14/03/24 23:00:00,{geo},{year},2" for geo in ("AT", "BE") for year in YEARS)
    found = look(save(lines("LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE", rows)))
    assert (found["step"], found["series"]) == ("P1Y", {"AT": 2, "BE": 2})


def test_unquoted_decimal_commas_are_not_row_names(save, look):
    with pytest.raises(InputError, match="3 fields"):
        look(save(lines("when,a", (f"{m},1,5" for m in MONTHS))))


def test_quantities_before_the_time_are_not_ids(save, look):
    rows = (f"{k % 7},{m},2" for k, m in enumerate([*MONTHS] * 2))
    found = look(save(lines("units,date,paid", rows)), aggregate="sum")
    assert (found["layout"], found["series"]["paid"]) == ("wide", 4)


def test_numpy_arrays_that_pandas_wrapped_over_lines(save, look):
    frame = pd.DataFrame({"series_id": [*"abc"], "start": 0, "values": [np.arange(101.0)] * 3})
    assert look(save(frame))["series"] == dict.fromkeys("abc", 50)


def test_a_csv_folder_that_spark_wrote(spark, tmp_path, look):
    name, folder = 'say "flu", twice', str(tmp_path / "out")
    rows = [(key, hour, 2.0) for key in (name, "b") for hour in range(0, 86_400, 3600)]
    frame = spark.createDataFrame(rows, "term string, t long, hits double")
    frame = frame.selectExpr("term", "timestamp_seconds(t) AS time", "hits").coalesce(1)
    frame.write.csv(folder, header=True, timestampFormat="yyyy-MM-dd'T'HH:mm:ss.SSS'+01:00'")
    frame.limit(0).write.csv(folder, header=True, mode="append")
    found = look(folder)
    assert (found["step"], found["n_times"], found["series"]) == ("PT1H", 24, {name: 2, "b": 2})


def test_pandas_periods_in_parquet_are_dates(save, look):
    frame = pd.DataFrame({"a": 2.0}, MONTHS)
    for path in save(frame, "a.parquet", index=True), save(frame.reset_index(), "b.parquet"):
        assert (look(path)["start"], look(path)["step"]) == ("2019-01-01", "P1M")


def test_the_largest_sheet_is_read_unless_one_is_named(wide, tmp_path, look):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        wide[["y"]][:5].to_excel(book, sheet_name="Latest")
        wide.to_excel(book, sheet_name="Data", startrow=3, startcol=1)
    assert (look(path)["n_times"], look(path, sheet="latest")["n_times"]) == (60, 5)
    assert "--sheet" in look(path)["warnings"][0]
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        look(path, sheet="Dta")


def test_gluonts_json_in_lines_or_an_array(save, look):
    rows = [{"start": "2021-01-03", "target": [k, "NaN", k]} for k in (1.5, 2)]
    for text in (lines(map(json.dumps, rows)), json.dumps(rows, indent=1)):
        found = look(save(text, "a.json"), step="P7D")
        assert (found["series"], found["n_missing"]) == ({"0": 1.5, "1": 2}, 2)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_awkward_names_stay_apart(name, save, look):
    names = ["NA", "null", "001", "1", "1e5", 'a"b', "two\nlines", "=A1", "Flu", "flu", "#tag"]
    rows = [(key, str(m), float(k)) for k, key in enumerate(names) for m in MONTHS]
    long = pd.DataFrame(rows, columns=["unique_id", "ds", "y"])
    for frame in (long, long.pivot(index="ds", columns="unique_id", values="y").reset_index()):
        assert look(save(frame, name))["series"] == {key: k for k, key in enumerate(names)}


def test_one_nixtla_series_beside_its_regressors(wide, save, load, assert_clean):
    path = save(wide.rename_axis("ds").assign(unique_id="shop"), index=True)
    assert_clean(load(path, target_col="y"))
    assert_clean(load(wide.iloc[:, 1:], path, target_col="y"))


def test_measurements_called_series_id_leave_a_table_wide(wide, save, look):
    frame = wide.assign(series_id=np.cos(range(60)))
    for name in ("a.csv", "a.parquet"):
        found = look(save(frame, name, index=True))
        assert (found["layout"], found["n_series"]) == ("wide", 7)
