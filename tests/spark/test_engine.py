import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality

import sparkbpa
from sparkbpa import InputError
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.spark import panel as spark_panel
from sparkbpa.stability import preparing
from tests.audit import correlated_panel

OPTIONS = {"lags": [0, 1], "pairs": 6}
COLUMNS = ["series_id", "lag", "bpa", "sbs", "cluster_bpa", "selected"]


@pytest.fixture(scope="module")
def data():
    x, y = correlated_panel(n_series=300, n_times=120)
    return x.assign(copy=x["s0001"], flat=1.0, zero=0.0), y


def packed(spark, x):
    rows = [(name, x.index[0].date(), column.tolist()) for name, column in x.items()]
    return spark.createDataFrame(rows, "series_id string, start date, values array<double>")


@pytest.mark.parametrize(("partitions", "batch"), [(1, 10_000), (5, 7)])
def test_spark_gives_the_pandas_scores_for_any_partitioning(spark, data, partitions, batch):
    x, y = data
    session = spark.newSession()
    session.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", batch)
    result = sparkbpa.select(packed(session, x.iloc[:, ::-1]).repartition(partitions), y, **OPTIONS)
    expected = sparkbpa.select(x, y, **OPTIONS)
    assert result.manifest["passes"] > 1
    assert result.manifest["fingerprint"] == expected.manifest["fingerprint"]
    pd.testing.assert_frame_equal(result.scores, expected.scores)


def test_spark_reads_the_outputs_and_every_left_out_series(spark, data, tmp_path, monkeypatch):
    monkeypatch.setattr(preparing, "LISTED", 1)
    result = sparkbpa.select(
        *data, spark=spark, output=tmp_path, selector=lambda x, y, q: [0], pairs=2
    )
    tables = {key: str(tmp_path / path) for key, path in result.manifest["files"].items()}
    expected = spark.createDataFrame(result.scores[COLUMNS])
    stored = spark.read.parquet(tables["scores"]).select(COLUMNS)
    assert_df_equality(stored, expected, ignore_nullable=True, ignore_row_order=True)
    assert spark.read.parquet(tables["fits"]).count() == 4
    assert sorted(sparkbpa.load(tmp_path).left_out["series_id"]) == ["flat", "zero"]


def test_large_results_and_bad_input_travel_back_from_tasks(spark, monkeypatch):
    monkeypatch.setattr(spark_panel, "FAN_IN", 2)
    tile = SeriesBatch(
        np.arange(64).astype(str).astype(object), np.random.default_rng(0).random((64, 20_000))
    )
    panel = spark_panel.SparkPanel.of_tasks(spark, range(3), 3).pipe(lambda _: [tile])
    tiles = panel.reduce(list, lambda parts: [tile for part in parts for tile in part])
    assert sum(tile.values.sum() for tile in tiles) == pytest.approx(3 * tile.values.sum())

    def refuse(*arguments):
        raise InputError("Mend it.")

    with pytest.raises(InputError, match=r"^Mend it\.$"):
        panel.reduce(refuse, sum)
    with pytest.raises(InputError, match=r"^Mend it\.$"):
        sparkbpa.select(*correlated_panel(20, 60), spark=spark, selector=refuse, pairs=2)


def test_a_copy_of_the_target_among_packed_series_draws_a_warning(spark, data):
    x, y = data
    result = sparkbpa.select(packed(spark, x.iloc[:, :20].assign(leak=2 * y + 1)), y, pairs=2)
    assert any("'leak' is a copy of the target" in text for text in result.manifest["warnings"])


def test_confirmation_ranks_against_every_partition(spark):
    x, y = correlated_panel(n_series=1300, n_times=100)
    expected = sparkbpa.select(x, y, pairs=5)
    result = sparkbpa.select(packed(spark, x.iloc[:, ::-1]).repartition(3), y, pairs=5)
    assert result.scores["confirmation"].notna().any()
    assert list(result.fits["ranks"]) == list(expected.fits["ranks"])
    pd.testing.assert_frame_equal(result.scores, expected.scores)
