"""MLlib's Vectors are read as the values of a packed table, and refused by name elsewhere."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.ml.functions import vector_to_array
from pyspark.ml.linalg import Vectors

from sparkbpa.errors import InputError
from sparkbpa.io.formats.table import plain

REFUSAL = r"Column '(features|values)' holds MLlib Vectors.*vector_to_array"


def sparse(values):
    return Vectors.sparse(len(values), {at: v for at, v in enumerate(values) if v != 0})


@pytest.fixture
def wide(wide):
    """With zeros for a sparse Vector to leave out, at its end too."""
    wide.iloc[[5, 6, 58, 59], 1:4] = 0
    return wide


@pytest.fixture
def by_time(spark, wide):
    """MLlib's own layout."""
    rows = [(t.date(), Vectors.dense(row[1:]), row[0]) for t, *row in wide.itertuples()]
    return spark.createDataFrame(rows, ["time", "features", "label"])


@pytest.mark.parametrize("makers", [[Vectors.dense], [sparse], [sparse, Vectors.dense]])
def test_packed_vectors_are_read(
    makers, spark, wide, packed, load, assert_clean, tmp_path, request
):
    rows = [
        (name, start.date(), makers[number % len(makers)](values))
        for number, name, start, values in packed.itertuples()
    ]
    frame = spark.createDataFrame(rows, list(packed.columns))
    frame.write.parquet(str(tmp_path / "packed"))
    for given in (frame, pd.DataFrame(rows, columns=packed.columns), tmp_path / "packed"):
        assert_clean(load(given, wide["y"]))
    request.getfixturevalue("large")
    assert_clean(load(tmp_path / "packed", target_col="y", step="P7D"))
    assert_clean(load(tmp_path / "packed", wide["y"], spark))


def test_null_empty_and_sliced_vectors_keep_their_places():
    dense = {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0]}
    some_zeros = {"type": 0, "size": 3, "indices": [1], "values": [5.0]}
    all_zeros = {"type": 0, "size": 2, "indices": [], "values": []}
    column = pa.array([some_zeros, dense, None, all_zeros, some_zeros])
    assert plain(column[1:]).to_pylist() == [[1, 2], [], [0, 0], [0, 5, 0]]
    assert plain(column[:0]).to_pylist() == []


def test_vectors_in_a_row_for_each_time_are_refused(by_time, wide, load, tmp_path):
    by_time.write.parquet(str(tmp_path / "rows"))
    with_ids = by_time.selectExpr("string(time) AS item_id", "time", "features AS values")
    cases = [
        (by_time, {"target_col": "label"}),
        (by_time, {"target": wide["y"], "value_col": "features"}),
        (by_time.selectExpr("*", "label * label AS other"), {"target_col": "label"}),
        (by_time.drop("time"), {"target_col": "label"}),
        (tmp_path / "rows", {"target_col": "label"}),
        (by_time.toPandas(), {"target_col": "label"}),
        (with_ids, {"target": wide["y"]}),
    ]
    for given, options in cases:
        with pytest.raises(InputError, match=REFUSAL):
            load(given, **options)


def test_the_remedies_for_misplaced_vectors_work(by_time, wide, load, assert_clean):
    names = wide.columns[1:]
    elements = [vector_to_array("features")[at].alias(name) for at, name in enumerate(names)]
    assert_clean(load(by_time.select("time", "label", *elements), target_col="label"))
    assert_clean(load(by_time.select("*", *elements), target_col="label", exclude="features"))


def test_a_target_is_read_from_beside_vectors(by_time, wide, load):
    data, _ = load(wide.drop(columns="y"), by_time, target_col="label")
    np.testing.assert_array_equal(data.targets["label"], wide["y"])
