"""Each stage's DataFrame, against one that is written out or computed another way."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from chispa import assert_approx_df_equality, assert_df_equality
from pyspark.sql import functions
from sklearn.linear_model import Lasso as ReferenceLasso
from sklearn.preprocessing import scale

from sparkbpa.lasso.selectors import Lasso, SelectionSize
from sparkbpa.lasso.solve import FITS, SOLUTIONS, Target, fit_row, solve_rows
from sparkbpa.model.design import Design
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import Cleaning
from sparkbpa.model.workers import COUNTS, VOTES, LocalWorkers
from sparkbpa.scan import candidates
from sparkbpa.scan.correlations import ScanRequest
from sparkbpa.spark import transport, workers
from sparkbpa.spark.frames import from_driver, spark_schema
from sparkbpa.spark.panel import SparkPanel

LOOSELY = {"ignore_nullable": True, "ignore_row_order": True}
X = np.random.default_rng(0).normal(size=(30, 60))
Y = 2 * X[3] - X[7] + np.random.default_rng(1).normal(size=60)
SERIES = {f"s{j:02d}": values for j, values in enumerate(X)}
DESIGN = Design("y", Y, np.empty((0, 60)), (0,))
CLEANING = Cleaning("none", np.arange(60))


def test_a_scan_returns_each_partitions_strongest_series(spark):
    batches = [SeriesBatch.of(SERIES).only(slice(first, first + 15)) for first in (0, 15)]
    questions = [candidates.Question(CLEANING, ScanRequest.marginal(DESIGN, 2))]

    def scan(items):
        found = candidates.answer(questions, frozenset(), items)
        yield 0, sorted(name for batch in found.series for name in batch.ids)

    def as_ids(arrow_batches):
        for _, ids in transport.decode_batches(arrow_batches):
            yield pa.record_batch([pa.array([ids])], ["ids"])

    frame = SparkPanel.of(spark, batches).pipe(scan).encoded(transport.TASK_ROW_BYTES)
    strength = pd.DataFrame(SERIES).corrwith(pd.Series(Y)).abs()
    best = [(sorted(part.nlargest(2).index),) for part in (strength[:15], strength[15:])]
    schema = "ids array<string>"
    assert_df_equality(
        frame.mapInArrow(as_ids, schema), spark.createDataFrame(best, schema), **LOOSELY
    )


def test_the_fits_frame_holds_scikit_learns_coefficients(spark):
    halves = [np.arange(30), np.arange(30, 60), np.arange(0, 60, 2)]
    size = SelectionSize(5, 30, lam=0.4)
    fits = pa.Table.from_pylist([fit_row(0, r, list(SERIES), "whole", size) for r in halves], FITS)
    function = partial(solve_rows, [Target(DESIGN, CLEANING, Lasso())])
    frame = workers.map_in_pandas(spark, function, fits, SERIES, SOLUTIONS)
    found = frame.select("position", "lam", functions.inline("support"))
    expected = []
    for position, rows in enumerate(halves):
        coef = ReferenceLasso(0.4, tol=1e-12).fit(scale(X.T[rows]), Y[rows]).coef_
        expected += [(position, 0.4, f"s{j:02d}", 0, float(coef[j])) for j in np.flatnonzero(coef)]
    schema = "position long, lam double, series_id string, lag int, coef double"
    assert_approx_df_equality(found, spark.createDataFrame(expected, schema), 1e-7, **LOOSELY)


@pytest.mark.parametrize("task_bytes", [workers.TASK_BYTES, 3 * X[0].nbytes])
def test_each_targets_row_meets_the_series_that_it_names(spark, monkeypatch, task_bytes):
    monkeypatch.setattr(workers, "TASK_BYTES", task_bytes)
    needs = [["s00", "s01"], ["s01", "s02"], [], ["s05", "s06"], ["s00"], ["s08", "s09"]]
    rows = [{"item": pickle.dumps(k), "series_ids": ids} for k, ids in enumerate(needs)]

    def totals(work, raw):
        held = sum(values.nbytes for values in raw.values())
        return [
            {"total": float(sum(raw[name].sum() for name in ids)), "fits": held <= task_bytes}
            for ids in work["series_ids"]
        ]

    schema = pa.schema({"total": pa.float64(), "fits": pa.bool_()})
    table = pa.Table.from_pylist(rows, workers.ITEMS)
    frame = workers.map_in_pandas(spark, totals, table, SERIES, schema)
    expected = [
        (k, None, float(sum(SERIES[name].sum() for name in ids)), True)
        for k, ids in enumerate(needs)
    ]
    assert_df_equality(frame, spark.createDataFrame(expected, frame.schema), **LOOSELY)
    monkeypatch.setattr(workers, "JOB_BYTES", 4 * X[0].nbytes)
    in_several_jobs = workers.SparkWorkers(spark).map_rows(totals, table, SERIES, schema)
    assert [row["total"] for row in in_several_jobs] == [row[2] for row in expected]


def test_votes_are_counted_once_for_each_fit_and_unit(spark):
    """Predictors 0 and 1 are two lags of one series. Predictors 0 and 2 form a cluster."""
    units = {0: (0, 0, 0), 1: (1, 0, 1), 2: (2, 1, 0)}
    chosen = [(0, 0, 1.0, 0), (0, 0, -2.0, 1), (0, 1, 4.0, 2), (1, 0, 8.0, 0), (1, 1, 16.0, 0)]
    rows = [(7, pair, half, coef, *units[predictor]) for pair, half, coef, predictor in chosen]
    votes = pa.table(list(zip(*rows, strict=True)), schema=VOTES)
    expected = [
        (7, "predictor", 0, 3, 1, 3, 25.0),
        (7, "predictor", 1, 1, 0, 0, -2.0),
        (7, "predictor", 2, 1, 0, 1, 4.0),
        (7, "series", 0, 3, 1, 3, 23.0),
        (7, "series", 1, 1, 0, 1, 4.0),
        (7, "cluster", 0, 4, 2, 4, 29.0),
        (7, "cluster", 1, 1, 0, 0, -2.0),
    ]
    counts = workers.counted(from_driver(spark, votes), groups=2)
    assert_df_equality(counts, spark.createDataFrame(expected, spark_schema(COUNTS)), **LOOSELY)
    locally = LocalWorkers().count_votes(votes, groups=2)
    assert sorted(locally.itertuples(index=False, name=None)) == sorted(expected)
    assert workers.SparkWorkers(spark).count_votes(votes[:0], groups=2).empty
