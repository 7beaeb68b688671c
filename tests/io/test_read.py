"""Layouts, several files, and the series that are left out."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparkbpa.errors import InputError
from sparkbpa.io.formats.open import needs_spark
from sparkbpa.io.formats.pandas_frames import from_pandas
from sparkbpa.io.inspect import describe
from sparkbpa.io.read import read
from sparkbpa.io.sources.memory import read_table
from sparkbpa.model.read_options import ReadOptions


def test_importing_the_readers_is_light():
    heavy = "{'pyspark', 'sklearn', 'openpyxl'} & {*sys.modules}"
    subprocess.run(
        [sys.executable, "-c", f"import sys, sparkbpa.io.read; assert not {heavy}"], check=True
    )


@pytest.mark.parametrize("name", [None, "a.csv", "a.parquet"])
def test_layouts_read_alike(name, wide, long, packed, save, load, assert_clean):
    frames = [
        wide.reset_index(),
        long,
        long.set_axis(["unique_id", "ds", "y"], axis=1),
        long.set_axis(["query", "week", "hits"], axis=1),
        packed,
        packed.set_axis(["item_id", "start", "target"], axis=1),
        wide.rename(index=lambda time: str(time.date())).T.rename_axis("page").reset_index(),
    ]
    for frame in frames:
        assert_clean(load(save(frame, name) if name else frame, wide["y"]))


def test_a_frames_columns_keep_their_order_types_and_gaps():
    kinds = ["float32", "Int64", "float64", "str", "float32", "Float64", "float64"]
    frame = pd.DataFrame(
        {f"c{k}": [k, None] for k in range(len(kinds))}, index=pd.Index([1, 2], name="t")
    )
    frame = frame.astype(dict(zip(frame, kinds, strict=True)))
    expected = pa.Table.from_pandas(frame.reset_index()).replace_schema_metadata()
    assert from_pandas(frame).data.equals(expected)


def test_pandas_indexes_hold_time(wide, long, load, assert_clean):
    assert_clean(load(wide.rename_axis(None), target_col="y"))
    assert_clean(load(long.set_index(["series_id", "time"]), target_col="y"))
    assert_clean(load(wide.to_period("D"), wide["y"].rename(None).to_period("D"), exclude="y"))
    data, _ = load(wide.reset_index(drop=True), target_col="y")
    assert (data.step, data.label(-1), data.steps_per_year) == ("1", 59, None)


def test_partitioned_parquet(long, tmp_path, load, assert_clean):
    long.to_parquet(tmp_path / "by id", partition_cols="series_id")
    assert_clean(load(tmp_path / "by id", target_col="y"))
    long.assign(year=long["time"].dt.year).to_parquet(tmp_path / "by year", partition_cols="year")
    assert_clean(load(tmp_path / "by year", target_col="y"))


def test_float32_stays_float32(wide, load):
    assert {*load(wide.astype("float32"), target_col="y")[1].dtypes} == {np.dtype("float32")}


def test_a_file_of_very_many_columns(save, look):
    header = "date," + ",".join(f"q{k}" for k in range(21_000))
    rows = [f"2020-01-0{day}" + f",{day}" * 21_000 for day in (1, 2, 3)]
    found = look(save("\n".join([header, *rows])))
    assert (found["n_series"], len(found["series"]), found["series"]["q999"]) == (21_000, 1000, 2)


def test_files_join_on_time_and_continue_one_another(wide, save, tmp_path, load, assert_clean):
    save(wide.iloc[:25, :3], "in/early.csv", index=True)
    save(wide.iloc[25:, :3], "in/late.tsv", index=True, sep="\t")
    save(wide.iloc[::-1, 3:].shift(6, "D"), "in/saturdays.parquet", index=True)
    save("notes", "in/README.md")
    assert_clean(loaded := load(tmp_path / "in", target_col="y"))
    assert "README.md" in loaded[0].warnings[0]


def test_overlapping_files_name_their_series(wide, save, tmp_path, load):
    for state in ("MA", "NY"):
        save(wide[["a.b"]] * len(state), f"{state}.csv", index=True)
    _, panel = load(tmp_path / "*.csv", wide["y"])
    assert list(panel) == ["MA/a.b", "NY/a.b"]
    with pytest.raises(InputError, match=r"'MA/a\.b', 'NY/a\.b'"):
        load(tmp_path / "*.csv", target_col="a.b")


def test_several_values_and_ids_in_a_long_table(long, load):
    rows = pd.concat([long.assign(state=state, kind="web") for state in ("MA", "NY")])
    rows = rows.rename(columns={"series_id": "term"}).assign(other=lambda f: f["value"] ** 2)
    _, panel = load(rows, target_col="y/MA/value", exclude="y/NY/value")
    assert (panel.shape[1], panel.columns[0]) == (22, "a.b/MA/other")
    _, panel = load(rows, target_col="NY/y", id_col=["state", "term"], value_col="other")
    assert panel.columns[0] == "MA/a.b"


def test_controls_leave_the_panel(wide, load):
    target = wide[["y"]].assign(holiday=np.arange(60) % 2, remark="about 5")
    data, panel = load(wide.iloc[:, 1:], target, target_col="y", controls=["Holiday", "level"])
    assert list(data.controls) == ["holiday", "level"]
    np.testing.assert_array_equal(data.controls["level"], wide["level"])
    assert list(panel) == list(wide.columns[1:5])


def test_what_is_left_out_has_a_reason(wide, load):
    extra = {"No": range(60), "wind": ["N", "S", None] * 20, "again": wide["y"], "void": np.nan}
    frame = wide.assign(**extra, percent=wide["y"] * 100, month=wide.index.month)
    data, panel = load(frame, target_col="y", exclude="level")
    assert data.left_out == {
        "No": "a row counter",
        "wind": "text (see --indicators)",
        "again": "a copy of the target 'y'",
        "void": "empty",
        "month": "a part of the date",
        "level": "excluded",
    }
    assert "'percent'" in data.warnings[0]
    assert not data.left_out.keys() & set(panel)
    _, panel = load(frame, target_col="y", indicators="wind")
    np.testing.assert_array_equal(panel["wind=S"][:3], [0, 1, np.nan])


def test_absent_rows_can_mean_zero_except_in_the_target(load):
    days = pd.date_range("2020-01-05", periods=14)
    rows = [("y", day, k + 1) for k, day in enumerate(days[:12])] + [
        ("a", days[1], 7),
        ("a", days[13], 14),
    ]
    log = pd.DataFrame(rows, columns=["series_id", "time", "value"])
    assert "--absent zero" in load(log, target_col="y")[0].warnings[0]
    data, panel = load(log, target_col="y", absent="zero")
    assert (panel["a"].tolist(), data.targets["y"].count()) == ([0, 7] + [0] * 11 + [14], 12)
    assert load(log, target_col="y", absent="zero", step="P7D")[1]["a"].tolist() == [1, 2]


def test_one_long_table_may_hold_a_slower_target(load):
    days = pd.date_range("2020-01-05", periods=28)
    rows = [("a", day, k) for k, day in enumerate(days)] + [("y", d, d.day) for d in days[6::7]]
    data, panel = load(pd.DataFrame(rows, columns=["series_id", "time", "value"]), target_col="y")
    assert (panel["a"].tolist(), data.targets["y"].tolist()) == ([3, 10, 17, 24], [11, 18, 25, 1])


def test_repeats_are_refused_or_combined(wide, long, load):
    twice = pd.concat([long, long[long["series_id"] == "a.b"]])
    with pytest.raises(InputError, match=r"'a\.b' at 2020-01-05|'a\.b' at 20.*--aggregate"):
        load(twice, target_col="y")
    np.testing.assert_allclose(
        load(twice, target_col="y", aggregate="sum")[1]["a.b"], 2 * wide["a.b"]
    )


def test_packed_series_need_a_step(wide, packed, load, assert_clean):
    with pytest.raises(InputError, match="--step"):
        load(packed, target_col="y")
    assert_clean(load(packed, target_col="y", step="P1W"))
    with pytest.raises(InputError, match="not whole steps"):
        load(packed, target_col="y", step="P3D")
    with pytest.raises(InputError, match="Several rows hold the series 'y'"):
        load(pd.concat([packed, packed[:1]]), wide["y"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": ("{}/dta.csv",)}, "Nothing is at.*Did you mean.*data.csv"),
        ({"target_col": ("flu shut",)}, "--target-col.*Did you mean 'flu shot'"),
        ({"target_col": ()}, "--target-col"),
        ({"controls": ("levle",)}, "--controls.*Did you mean 'level'"),
        ({"exclude": ("levle",)}, "--exclude.*Did you mean 'level'"),
        ({"time_col": ("tiem",)}, "--time-col.*Did you mean 'time'"),
        ({"target": "{}/old.csv"}, "runs from 2000-.*overlap"),
        ({"target": "{}/flat.csv"}, "constant at 3"),
        ({"target": "{}/counted.csv"}, "integers in both"),
        ({"start": "2030"}, "--start"),
        ({"end": "31/12/2020"}, "--end takes an ISO date"),
        ({"step": "weekly"}, "--step takes"),
    ],
)
def test_cheap_faults_come_before_spark(options, message, wide, save, tmp_path):
    save(wide[["y"]].shift(-7000, "D"), "old.csv", index=True)
    save(wide[["y"]] * 0 + 3, "flat.csv", index=True)
    save(wide[["y"]].reset_index(drop=True), "counted.csv", index=True)
    given = {"candidates": (save(wide, index=True),), "target_col": ("y",)} | options
    given["candidates"] = (given["candidates"][0].format(tmp_path),)
    given["target"] = (given["target"].format(tmp_path),) if "target" in given else ()
    with pytest.raises(InputError, match=message):
        read(ReadOptions(**given), lambda: pytest.fail("Spark was started"))


def test_only_tables_and_large_files_need_spark(wide, save, request):
    reading = ReadOptions(candidates=(save(wide, "a.parquet"), save(wide)))
    assert not needs_spark(reading)
    assert needs_spark(ReadOptions(candidates=("searches.weekly",)))
    request.getfixturevalue("large")
    assert needs_spark(reading)


def test_the_description_shows_what_was_understood(wide, save, look):
    text = describe(look(save(wide.assign(wind="N"), index=True)))
    assert "60 steps of P7D, 2020-01-05 to 2021-02-21" in text
    assert "wind  text" in text


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_file_of_separate_targets_is_parsed_once(layout, wide, save, monkeypatch):
    targets = wide[["y", "a.b"]].reset_index()
    if layout == "long":
        targets = targets.melt("time", var_name="series_id")
    target_path = save(targets, "targets.csv")
    candidates_path = save(wide.iloc[:, 2:].reset_index())
    parsed = []

    def recording(table, *others):
        parsed.append(table.name)
        return read_table(table, *others)

    monkeypatch.setattr("sparkbpa.io.sources.of_tables.read_table", recording)
    data = read(ReadOptions(), candidates=candidates_path, target=target_path, all_targets=True)
    assert parsed == [target_path, candidates_path]
    np.testing.assert_array_equal(data.targets, wide[["y", "a.b"]])


def test_other_columns_do_not_settle_the_decimal_mark_of_separate_targets(wide, save):
    values = 1 + np.arange(60) ** 2 / 1000
    targets = pd.DataFrame({"z": [f"{value:.3f}" for value in values]}, wide.index)
    targets["remark"] = ["1,5", *["revised"] * 59]
    target_path = save(targets.reset_index(), "targets.csv")
    candidates_path = save(wide.reset_index())
    data = read(ReadOptions(), candidates=candidates_path, target=target_path, all_targets=True)
    np.testing.assert_allclose(data.targets["z"], values)
