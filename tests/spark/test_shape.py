"""Candidates are a DataFrame, fits go through mapInPandas, and votes through groupBy."""

import threading
import time
from concurrent.futures import CancelledError
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions

import sparkbpa
from sparkbpa import InputError
from sparkbpa.cli import main
from sparkbpa.spark import rehearsal
from tests.audit import correlated_panel, weekly
from tests.spark.events import jobs_of

PACKED = "series_id string, start date, values array<double>"


@pytest.fixture(scope="module")
def data():
    return correlated_panel(n_series=200, n_times=80)


@pytest.fixture(scope="module")
def expected(data):
    return sparkbpa.select(*data, pairs=4)


def packed_table(x):
    values = [column.tolist() for _, column in x.items()]
    return pd.DataFrame({"series_id": x.columns, "start": x.index[0].date(), "values": values})


def frame_of(spark, x, layout):
    if layout == "packed":
        return spark.createDataFrame(packed_table(x), PACKED)
    long = x.melt(var_name="series_id", ignore_index=False).reset_index(names="time")
    return spark.createDataFrame(long)


def with_noise(frame):
    """The frame with values that differ each time that it is computed."""

    def noisy(frames):
        for rows in frames:
            name = rows.columns[-1]
            rows[name] = [cell + np.random.default_rng().random() for cell in rows[name]]
            yield rows

    return frame.mapInPandas(noisy, frame.schema)


def cached_rdds(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


@pytest.mark.parametrize("layout", ["path", "long", "packed"])
def test_a_run_has_the_shape_and_every_job_a_description(
    spark, data, expected, layout, tmp_path, monkeypatch
):
    x, y = data
    if layout == "path":
        monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 0)
        candidates = tmp_path / "packed.parquet"
        packed_table(x).to_parquet(candidates)
    else:
        candidates = frame_of(spark, x, layout)
    result, jobs = jobs_of(spark, lambda: sparkbpa.select(candidates, y, spark=spark, pairs=4))

    def plans(stage):
        found = [job.plan for job in jobs if job.description.startswith(f"sparkbpa: {stage}")]
        assert found
        return found

    assert all(job.plan for job in jobs), "a job ran on an RDD"
    assert all(job.description.startswith("sparkbpa: ") for job in jobs)
    assert all("MapInArrow" in plan for plan in plans("Scan"))
    assert all("MapInPandas" in plan for plan in plans("Solving"))
    assert all("Aggregate" in plan for plan in plans("Counting votes"))
    pd.testing.assert_frame_equal(result.scores, expected.scores)


def test_a_job_rehearses_once_the_queries_that_solve_and_count(spark):
    def use_twice():
        before = set(threading.enumerate())
        session = rehearsal.with_rehearsal(lambda: spark)
        assert session() is session() is spark
        for thread in set(threading.enumerate()) - before:
            if not thread.daemon:
                thread.join()

    _, jobs = jobs_of(spark, use_twice)
    assert {job.description for job in jobs} == {"sparkbpa: Warming up"}
    assert sum("Aggregate" in job.plan for job in jobs) == 1
    assert any("MapInPandas" in job.plan for job in jobs)


def test_a_cluster_does_not_rehearse_since_it_may_have_no_executors_yet(spark, monkeypatch):
    monkeypatch.setattr(rehearsal, "is_one_machine", lambda spark: False)
    with patch.object(rehearsal, "Thread") as thread:
        assert rehearsal.with_rehearsal(lambda: spark)() is spark
    assert not thread.called


def test_separate_targets_share_their_jobs_and_the_series_that_tasks_return(spark):
    random = np.random.default_rng(0)
    x = weekly(random.normal(size=(400, 600)))
    y = x.iloc[:, :8].add_prefix("y") + random.normal(size=(400, 8))
    options = {"spark": spark, "pairs": 4, "q": 5, "prewhiten": "off"}
    _, one = jobs_of(spark, lambda: sparkbpa.select(x, y.iloc[:, 0], **options))
    _, eight = jobs_of(spark, lambda: sparkbpa.select(x, y, separate=True, **options))
    assert len(eight) <= 1.5 * len(one)
    assert max(job.result_bytes for job in eight) < 1.3 * x.to_numpy().nbytes


@pytest.mark.parametrize("layout", ["long", "packed", "view"])
def test_a_costly_frame_is_computed_once_and_released(spark, data, layout):
    x, y = data
    frame = frame_of(spark, x.iloc[:, :30], "long" if layout == "long" else "packed")
    computed = spark.sparkContext.accumulator(0)

    def counting(frames):
        for rows in frames:
            computed.add(len(rows))
            yield rows

    candidates = with_noise(frame).mapInPandas(counting, frame.schema)
    if layout == "view":
        candidates.createOrReplaceTempView("costly")
        candidates = "costly"
    if layout == "long":
        y = candidates.where("series_id = 's0000'")
    before = cached_rdds(spark)
    sparkbpa.select(candidates, y, spark=spark, pairs=2, q=3)
    assert computed.value == frame.count()
    assert cached_rdds(spark) == before


def test_a_failed_run_releases_its_cache_but_never_the_callers(spark, data):
    x, y = data
    frame = frame_of(spark, x.iloc[:, :5], "long")
    for callers_cache in (False, True):
        if callers_cache:
            frame.persist().count()
        before = cached_rdds(spark)
        with pytest.raises(InputError, match="out of reach"):
            sparkbpa.select(frame, y, q=50)
        assert cached_rdds(spark) == before
        assert frame.storageLevel.useMemory == callers_cache
    frame.unpersist()


@pytest.mark.parametrize(("layout", "n_series"), [("long", 20), ("packed", 200), ("packed", 20)])
def test_values_that_change_are_refused_where_caching_is(
    spark, data, monkeypatch, layout, n_series
):
    """Twenty series take one scan, which must agree with the read that found the target."""
    x, y = data
    frame = with_noise(frame_of(spark, x.iloc[:, :n_series].assign(y=y), layout))
    monkeypatch.setattr(type(frame), "persist", lambda *_: 1 / 0)
    with pytest.raises(InputError, match=r"other values.*Write it to a table"):
        sparkbpa.select(frame, target_col="y", step="P7D", pairs=2, q=3)


@pytest.fixture
def job_group(spark):
    context = spark.sparkContext
    context.setJobGroup("mine", "My own work", interruptOnCancel=True)
    yield context
    for key in ("jobGroup.id", "job.description", "job.interruptOnCancel"):
        context.setLocalProperty(f"spark.{key}", None)


def test_the_callers_job_group_holds_the_run_and_comes_back(spark, data, job_group):
    x, y = data
    before = len(job_group.statusTracker().getJobIdsForGroup("mine"))
    _, jobs = jobs_of(spark, lambda: sparkbpa.select(x.iloc[:, :5], y, spark=spark, pairs=2))
    assert len(job_group.statusTracker().getJobIdsForGroup("mine")) - before == len(jobs) + 2
    assert job_group.getLocalProperty("spark.jobGroup.id") == "mine"
    assert job_group.getLocalProperty("spark.job.description") == "My own work"


@pytest.mark.parametrize("through", ["python", "command"])
def test_a_cancelled_read_of_a_table_says_so(spark, data, job_group, tmp_path, capsys, through):
    x, y = data
    started = tmp_path / "started"

    @functions.udf("string")
    def slowly(name):
        started.touch()
        time.sleep(120)

    def cancel():
        while not started.exists():
            time.sleep(0.05)
        job_group.cancelJobGroup("mine")

    frame = frame_of(spark, x.iloc[:, :3], "long").withColumn("series_id", slowly("series_id"))
    frame.createOrReplaceTempView("slow")
    threading.Thread(target=cancel, daemon=True).start()
    if through == "python":
        with pytest.raises(CancelledError, match='cancelled, at the stage "Reading the data"'):
            sparkbpa.select("slow", y, spark=spark)
    else:
        arguments = ["select", "--candidates=slow", "--target-col=s0000", f"--output={tmp_path}"]
        assert main(arguments, lambda: spark) == 1
        assert "sparkbpa: The run was cancelled" in capsys.readouterr().err
    assert job_group.getLocalProperty("spark.job.description") == "My own work"
