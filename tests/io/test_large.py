"""Tables that stay with the executors follow the rules of small files."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkbpa
from sparkbpa.errors import InputError
from sparkbpa.io.formats import parquet
from sparkbpa.io.read import read
from sparkbpa.io.sources import repeated_ids
from sparkbpa.io.sources.base import hash_names
from sparkbpa.io.sources.long import LongSource
from sparkbpa.model.panel import collect
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.spark.checked import CheckedPanel


def configured(spark, ansi, zone):
    session = spark.newSession()
    session.conf.set("spark.sql.ansi.enabled", ansi)
    session.conf.set("spark.sql.session.timeZone", zone)
    return session


def test_every_layout_and_format_gives_the_same_scores(wide, long, packed, save):
    options = {"q": 2, "phi": 0.6, "pairs": 5, "block_length": 5}
    expected = sparkbpa.select(wide, target_col="y", **options).scores
    assert len(expected) > 1
    for frame in (wide.reset_index(), long, packed):
        for name in ("a.csv", "a.parquet"):
            scores = sparkbpa.select(save(frame, name), wide["y"], **options).scores
            pd.testing.assert_frame_equal(scores, expected)


@pytest.mark.parametrize(("ansi", "zone"), [(True, "Asia/Tokyo"), (False, "America/New_York")])
def test_spark_frames_in_any_session(ansi, zone, spark, wide, long, packed, load, assert_clean):
    session = configured(spark, ansi, zone)
    for frame in [wide.reset_index(), long] if ansi else [packed]:
        assert_clean(load(session.createDataFrame(frame), wide["y"]))


def test_parquet_that_spark_wrote_in_another_zone(spark, long, tmp_path, load, assert_clean):
    configured(spark, True, "Asia/Tokyo").createDataFrame(long).write.parquet(
        str(tmp_path / "long")
    )
    assert_clean(load(tmp_path / "long", target_col="y"))


def test_a_catalog_table_as_candidates_or_target(spark, wide, save, load, assert_clean):
    spark.createDataFrame(wide[["y"]].reset_index()).createOrReplaceTempView("weekly_cases")
    assert_clean(loaded := load(save(wide, index=True), "weekly_cases", spark))
    assert isinstance(loaded[0].panel, CheckedPanel)
    with pytest.raises(InputError, match="'no_such' is no file or table"):
        load("no_such", wide["y"], spark)


def test_large_text_has_the_quirks_of_small(
    spark, large, long, save, load, assert_clean, monkeypatch
):
    monkeypatch.setattr("sparkbpa.io.formats.open.HEAD_ROWS", 10)
    text = long.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    path = save("Export\n\n" + text, "in [1]/long.csv", encoding="cp1252")
    assert_clean(loaded := load(path, None, spark, target_col="y"))
    assert loaded[0].sources[0]["n_series"] is None  # the driver never held it


def test_a_small_log_that_fills_a_large_grid_goes_to_spark(
    spark, wide, long, load, assert_clean, monkeypatch
):
    monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 1000)
    assert_clean(loaded := load(long, wide["y"], spark))
    assert loaded[0].sources[0]["n_series"] is None


def test_faults_in_a_large_long_table_reach_the_user(spark, large, wide, long, save, load):
    path = save(pd.concat([long, long[:1]]), "long.parquet")
    with pytest.raises(InputError, match="several rows for one time"):
        load(path, wide["y"], spark)


@pytest.mark.parametrize("group", [2, 100])
def test_tasks_read_packed_parquet_and_the_driver_runs_no_job(
    group, spark, large, packed, save, load, assert_clean
):
    path = save(packed, "a.parquet", row_group_size=group)
    spark.sparkContext.setJobGroup(name := f"reading {group}", "")
    data = read(ReadOptions((path,), target_col=("y",), step="P7D"), lambda: spark)
    assert not spark.sparkContext.statusTracker().getJobIdsForGroup(name)
    assert data.panel.series.partitions == 2
    assert_clean(load(path, None, spark, target_col="y", step="P7D"))


def test_packed_series_may_end_apart(large, wide, packed, save, load, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_CELLS", 100)
    packed["values"] = [values[: len(values) - 5 + k] for k, values in enumerate(packed["values"])]
    _, panel = load(save(packed, "a.parquet"), wide["y"])
    assert [len(panel[:time]) for time in panel.apply(pd.Series.last_valid_index)] == [
        *range(56, 61)
    ]


@pytest.mark.parametrize(("steps", "kept"), [(50, 50), (60, 55)])
def test_footers_may_only_seem_to_show_a_common_end(
    steps, kept, large, wide, save, load, look, monkeypatch
):
    monkeypatch.setattr(parquet, "BATCH_CELLS", 100)
    arrays = [np.arange(size) + k / 10 for k, size in enumerate([50, 50, 50, 50, 45, 55])]
    table = pd.DataFrame({"series_id": [*"abcdef"], "start": wide.index[0], "values": arrays})
    path = save(table, "a.parquet")
    _, panel = load(path, wide["y"][:steps])
    np.testing.assert_array_equal(panel["f"], arrays[-1][:kept])
    assert panel["e"].count() == 45
    assert load(path, target_col="f", step="P7D")[0].targets["f"].count() == 55
    assert look(path, step="P7D")["n_times"] == 55


def test_a_misspelt_target_stops_a_large_long_table_before_the_shuffle(
    spark, large, long, save, load, assert_clean, monkeypatch
):
    path = save(long.sort_values("series_id"), "long.parquet", row_group_size=300)
    assert_clean(load(path, None, spark, target_col=" Y"))
    monkeypatch.setattr(LongSource, "buckets", lambda *_: pytest.fail("The table was reshaped"))
    with pytest.raises(InputError, match="Did you mean 'level'"):
        load(path, None, spark, target_col="levle")


@pytest.mark.parametrize("on_spark", [False, True])
def test_repeated_ids_are_found_across_files_and_buckets(
    on_spark, spark, large, wide, packed, save, tmp_path, load, monkeypatch
):
    monkeypatch.setattr(repeated_ids, "HASHES_AT_ONCE", 2)
    if on_spark:  # The driver must leave the hashes to the executors.
        monkeypatch.delattr(repeated_ids, "_through_files")
    session = spark if on_spark else None
    save(packed, "in/a.parquet")
    load(tmp_path / "in", wide["y"], session)
    save(packed[3:4], "in/b.parquet")
    with pytest.raises(InputError, match="Several rows hold the series 'flu shot'"):
        load(tmp_path / "in", wide["y"], session)


@given(st.lists(st.text("ab 01é語", min_size=1), min_size=2, unique=True))
def test_a_hash_depends_on_the_name_alone(names):
    hashes = hash_names(pa.array(names))
    assert len(set(hashes)) == len(names)
    np.testing.assert_array_equal(hash_names(pa.array(names)[1:]), hashes[1:])
    assert hash_names(pa.array(names[:1]))[0] == hashes[0]


def test_a_large_tables_target_gets_no_zeros_however_it_is_spelt(spark, large, long, save, load):
    path = save(long.drop(long.index[long["series_id"] == "y"][:5]), "long.parquet")
    data, panel = load(path, None, spark, target_col="Y", absent="zero")
    assert not (data.targets["y"] == 0).any()
    assert data.targets["y"].count() == 55
    assert panel.notna().all(axis=None)


def test_a_log_of_one_file_a_week_is_one_large_table_whatever_its_headings(
    spark, tmp_path, monkeypatch
):
    monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 0)
    counts = np.random.default_rng(0).poisson(3, (12, 500))
    for week, own in zip(pd.date_range("2021-01-03", periods=12, freq="7D"), counts, strict=True):
        rows = pd.DataFrame({"date": week, "asked": [f"why {k}" for k in range(500)], "count": own})
        rows[: 500 if week.month < 3 else 20].to_csv(tmp_path / f"{week:%F}.csv", index=False)
    target = pd.Series(np.arange(12.0) % 5, pd.date_range("2021-01-03", periods=12, freq="7D"))
    data = read(ReadOptions((str(tmp_path),), absent="zero"), lambda: spark, target=target)
    assert [source["n_series"] for source in data.sources] == [None, 1]  # executors read it
    counts[9:, 20:] = 0
    found = {name: row for batch in collect(data.panel) for name, row in zip(*batch, strict=True)}
    np.testing.assert_array_equal([found[f"why {k}"] for k in range(500)], counts.T)
