"""How work is divided, and what happens when a task or its input does not repeat itself."""

import os
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkbpa
from sparkbpa import InputError
from sparkbpa.io.read import read
from sparkbpa.model.panel import SeriesBatch, collect
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.spark import frames, tasks, transport
from sparkbpa.spark.checked import CheckedPanel
from sparkbpa.spark.panel import SparkPanel, partition_number

WEEKS = pd.date_range("2020-01-05", periods=40, freq="7D")
TARGET = pd.Series(np.random.default_rng(0).normal(size=40), WEEKS, name="y")


def long_table(seed=1):
    values = np.random.default_rng(seed).normal(size=(40, 5))
    wide = pd.DataFrame(values, WEEKS.rename("time"), [*"abcde"])
    return wide.melt(var_name="series_id", ignore_index=False).reset_index()


def test_a_cluster_with_no_executors_yet_gets_tasks_for_the_size_of_the_data(spark, monkeypatch):
    assert tasks.task_count(spark, 10**6 * 520) == 2
    monkeypatch.setattr(tasks, "is_one_machine", lambda spark: False)
    assert [tasks.task_count(spark, n * 520) for n in (10, 10**6, 10**7)] == [16, 32, 320]


@pytest.mark.parametrize("partitions", [2, 13])
@pytest.mark.parametrize("is_recent", [True, False])
def test_a_shuffle_fills_every_partition_by_key(spark, monkeypatch, partitions, is_recent):
    monkeypatch.setattr(frames, "_has_repartition_by_id", lambda frame: is_recent)
    keyed = SparkPanel.of(spark, range(2 * partitions)).pipe(lambda own: ((k, k) for k in own))
    placed = keyed.shuffled(partitions).pipe(lambda own: ((k, partition_number()) for k, _ in own))
    assert sorted(collect(placed)) == [(k, k % partitions) for k in range(2 * partitions)]


def test_a_shuffle_keeps_the_order_of_each_keys_items(spark):
    def numbered(numbers):
        return ((0, (k, np.random.default_rng(k).random(2000))) for k in numbers)

    shuffled = SparkPanel.of_tasks(spark, range(12), 3).pipe(numbered).shuffled(2)
    assert [k for _, (k, _) in collect(shuffled)] == [*range(12)]


@given(st.lists(st.integers(0, 3000), max_size=5), st.integers(1, 9))
def test_objects_come_back_whole_from_rows_in_batches_of_any_size(lengths, batch_rows):
    items = [np.random.default_rng(0).bytes(length) for length in lengths]
    rows = pa.Table.from_batches(transport.encode(enumerate(items), 256), transport.SCHEMA)
    assert all(len(data) <= 256 for data in rows["data"].to_pylist())
    batches = rows.combine_chunks().to_batches(batch_rows)
    assert list(transport.decode_batches(batches)) == list(enumerate(items))


def test_large_items_reach_the_executors_in_small_frames_and_batches(spark, monkeypatch):
    """Spark 3.5 limits a batch to 10,000 rows and no size, as this session does."""
    session, sent = spark.newSession(), []
    session.conf.set("spark.sql.execution.arrow.maxBytesPerBatch", (1 << 31) - 1)
    create = session.createDataFrame
    monkeypatch.setattr(frames, "LOCAL_FRAME_BYTES", 20 << 20)
    monkeypatch.setattr(
        session, "createDataFrame", lambda rows, *more: sent.append(rows) or create(rows, *more)
    )
    large = np.random.default_rng(0).random(8_000_000)
    panel = SparkPanel.of(session, [large, large[:9]])
    sums = collect(panel.pipe(lambda own: map(np.sum, own)))
    assert sorted(sums) == [large[:9].sum(), large.sum()]
    assert max(rows.nbytes for rows in sent) < 21 << 20
    sizes = collect(SparkPanel(panel.frame, lambda batches: (batch.nbytes for batch in batches)))
    assert max(sizes) < 42e6 < large.nbytes


@pytest.mark.parametrize(("second", "known"), [("ab", None), ("abb", None), ("abc", 4)])
def test_a_scan_that_misses_or_repeats_a_series_fails(spark, tmp_path, second, known):
    def series(_):
        ids = np.array([*(tmp_path / "ids").read_text()], object)
        return [SeriesBatch(ids, np.ones((len(ids), 3)))]

    (tmp_path / "ids").write_text("abc")
    panel = CheckedPanel(SparkPanel.of(spark, [0]).pipe(series), known)
    if not known:
        assert len(collect(panel)) == 1
    (tmp_path / "ids").write_text(second)
    with pytest.raises(InputError, match="A scan saw"):
        collect(panel.pipe(lambda batches: (batch.only(slice(1)) for batch in batches)))


@pytest.mark.parametrize("change", ["rewritten", "removed"])
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_files_that_change_during_a_run_are_named(spark, tmp_path, monkeypatch, change, ending):
    monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 0)
    monkeypatch.setattr("sparkbpa.io.formats.open.HEAD_ROWS", 4)
    path = tmp_path / f"packed.{ending}"

    def write(seed):
        values = long_table(seed).groupby("series_id")["value"].agg(list).rename("values")
        getattr(values.reset_index().assign(start="2020-01-05"), f"to_{ending}")(path, index=False)

    write(1)
    data = read(ReadOptions((str(path),)), lambda: spark, target=TARGET)
    write(2) if change == "rewritten" else os.remove(path)
    with pytest.raises(InputError, match=rf"packed\.{ending} changed during the run"):
        collect(data.panel)


def test_a_table_that_is_overwritten_during_a_run_gets_a_clear_error(spark, tmp_path):
    values = long_table().groupby("series_id")["value"].agg(list).rename("values").reset_index()
    values.assign(start="2020-01-05").to_parquet(tmp_path / "a.parquet")
    data = read(ReadOptions(), candidates=spark.read.parquet(str(tmp_path)), target=TARGET)
    (tmp_path / "a.parquet").rename(tmp_path / "b.parquet")
    with pytest.raises(InputError, match="changed during the run"):
        collect(data.panel)


@pytest.mark.parametrize(
    ("zone", "hours"), [("PST", -8), ("UTC+8", 8), ("GMT-3:30", -3.5), ("+8", 8), ("EST", -5)]
)
def test_zones_as_java_spells_them(spark, zone, hours):
    session = spark.newSession()
    session.conf.set("spark.sql.session.timeZone", zone)
    columns = "'a' AS series_id", "timestamp_seconds(3600 * id) AS time", "sin(id) AS value"
    start = pd.Timestamp(sparkbpa.inspect(session.range(30).selectExpr(*columns))["start"])
    assert (start.timestamp(), start.utcoffset()) == (0, pd.Timedelta(hours=hours))


def test_a_session_that_refuses_its_configuration_and_caching_still_runs(spark, monkeypatch):
    def refusing(method):
        def call(*arguments):
            if "pyspark" not in sys._getframe(1).f_code.co_filename:
                raise RuntimeError("CONFIG_NOT_AVAILABLE")
            return method(*arguments)

        return call

    frame, expected = spark.createDataFrame(long_table()), sparkbpa.select(long_table(), TARGET)
    monkeypatch.setattr(type(spark.conf), "get", refusing(type(spark.conf).get))
    monkeypatch.setattr(type(frame), "persist", refusing(None))
    pd.testing.assert_frame_equal(sparkbpa.select(frame, TARGET).scores, expected.scores)
