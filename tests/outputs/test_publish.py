import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from pyarrow import fs

from sparkbpa.errors import InputError
from sparkbpa.io.publishing import storage
from sparkbpa.io.publishing.encoding import to_csv
from sparkbpa.io.publishing.left_out import left_out_parts
from sparkbpa.io.publishing.publish import check_output, load, publish
from sparkbpa.io.publishing.storage import read_text
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import Cleaning
from sparkbpa.result import Result
from sparkbpa.spark.panel import SparkPanel


def run(*names):
    """A result in which exactly these series are stable."""
    scores = pd.DataFrame({"target": "y", "series_id": names, "lag": 1, "bpa": 0.9, "sbs": 0.8})
    scores = scores.assign(selected=True, aliases=[[f"{name} copy"] for name in names])
    support = [{"series_id": name, "lag": 1, "coef": 0.5} for name in names]
    fits = pd.DataFrame({"pair": [0], "rows": [np.arange(3, dtype="int32")], "support": [support]})
    return Result(
        {"n_predictors": np.int64(9), "max_false": np.nan, "names": names},
        scores,
        fits,
        left_out=pd.DataFrame({"series_id": ["flat"], "reason": ["constant"]}),
        traces=pd.DataFrame({"time": pd.to_datetime(["2020-01-05"]), "value": [1.5]}),
    )


def report(result):
    return json.dumps(result.manifest["changes"])


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_published_run_loads_as_it_was(tmp_path):
    published = publish(run("a", "b"), tmp_path, report)
    loaded = load(tmp_path)
    assert loaded.manifest == published.manifest
    assert loaded.manifest["format_version"] == 1
    assert loaded.manifest["max_false"] is None
    assert loaded.nowcasts is None
    for key in ("scores", "fits", "left_out", "traces"):
        assert_frame_equal(getattr(loaded, key), getattr(published, key), check_dtype=False)
    assert all((tmp_path / name).is_file() for name in loaded.manifest["files"].values())


def test_spark_reads_the_tables_of_an_empty_run_with_their_types(spark, tmp_path):
    files = publish(run(), tmp_path, report, spark).manifest["files"]

    def types(key):
        return dict(spark.read.parquet(str(tmp_path / files[key])).dtypes)

    assert types("fits")["support"] == "array<struct<series_id:string,lag:bigint,coef:double>>"
    assert types("fits")["rows"] == "array<int>"
    assert types("scores")["aliases"] == "array<string>"
    assert types("traces")["time"] == "timestamp_ntz"
    assert load(tmp_path).selected.empty


def test_a_run_reports_what_entered_and_left_and_keeps_the_one_before(tmp_path):
    assert publish(run("a", "b"), tmp_path, report).manifest["changes"] is None
    manifest = publish(run("b", "c"), tmp_path, report).manifest
    changes = manifest["changes"]
    assert changes["entered"] == [{"target": "y", "series_id": "c", "lag": 1}]
    assert changes["left"] == [{"target": "y", "series_id": "a", "lag": 1}]
    assert json.loads((tmp_path / manifest["files"]["report"]).read_text()) == changes
    assert list(load(tmp_path / changes["since"]).selected["series_id"]) == ["a", "b"]


def test_a_failed_run_leaves_the_folder_as_it_was(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    publish(run("a"), tmp_path, report)
    before = snapshot(tmp_path)
    with pytest.raises(ZeroDivisionError):
        publish(run("b"), tmp_path, lambda result: 1 / 0)
    check_output(tmp_path)
    assert snapshot(tmp_path) == before


def test_concurrent_runs_never_mix(tmp_path):
    def publish_and_read(name):
        publish(run(name), tmp_path, report)
        seen = load(tmp_path)
        return seen.manifest["names"], list(seen.scores["series_id"]), seen.fits["support"][0]

    with ThreadPoolExecutor(4) as pool:
        for names, scored, support in pool.map(publish_and_read, "abcdefghijkl"):
            assert names == scored == [support[0]["series_id"]]


@pytest.mark.parametrize("text", ['{"format_version": 1, "files": {}}', "[1]", "not json", ""])
def test_a_foreign_manifest_is_never_replaced(tmp_path, text):
    (tmp_path / "manifest.json").write_text(text)
    for action in (check_output, load, lambda path: publish(run("a"), path, report)):
        with pytest.raises(InputError, match="not written by sparkbpa"):
            action(tmp_path)
    assert snapshot(tmp_path) == {tmp_path / "manifest.json": text.encode()}


def test_runs_that_cannot_be_loaded_say_why(tmp_path):
    with pytest.raises(InputError, match="has no manifest"):
        load(tmp_path)
    manifest = publish(run("a"), tmp_path, report).manifest
    (tmp_path / manifest["files"]["scores"]).write_text("cut short")
    with pytest.raises(InputError, match=r"scores\.parquet is damaged"):
        load(tmp_path)
    assert publish(run("b"), tmp_path, report).manifest["changes"] is None
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        load(tmp_path)


def test_an_output_that_cannot_be_written_is_refused(spark, tmp_path):
    (tmp_path / "file").write_text("mine")
    for output, session in [(tmp_path / "file", None), ("nofs:///x", None), ("nofs:///x", spark)]:
        with pytest.raises(InputError, match="Cannot write to"):
            check_output(output, session)
    assert (tmp_path / "file").read_text() == "mine"


def test_paths_resolve_on_sparks_default_file_system(mounted, tmp_path):
    check_output("/data/out", mounted)
    publish(run("a"), "/data/out", report, mounted)
    manifest = publish(run("b"), "viewfs:///data/out", report, mounted).manifest
    assert manifest["changes"]["left"][0]["series_id"] == "a"
    assert load("/data/out", mounted).manifest == load(tmp_path / "out").manifest == manifest
    (tmp_path / "run.toml").write_text("q = 5")
    assert read_text("/data/run.toml", mounted) == read_text(tmp_path / "run.toml", mounted)
    with pytest.raises(InputError, match="There is no file"):
        read_text("/data/other.toml", mounted)


def test_pyarrow_file_systems_hold_a_run(tmp_path, monkeypatch):
    folder = storage.ArrowFolder(fs.LocalFileSystem(), str(tmp_path))
    monkeypatch.setattr("sparkbpa.io.publishing.publish.open_folder", lambda *_, **__: folder)
    check_output("there")
    publish(run("a"), "there", report)
    assert publish(run("b"), "there", report).manifest == load("there").manifest
    assert len(folder.children("")) == 3


def test_series_left_out_in_spark_join_those_on_the_driver(spark, tmp_path):
    batch = SeriesBatch(np.array([f"s{k}" for k in range(5)], object), np.ones((5, 9)))
    panel = SparkPanel.of(spark, [batch.only(slice(2)), batch.only(slice(2, 5))])
    more = left_out_parts(panel, [Cleaning("none", np.arange(9))])
    files = publish(run("a"), tmp_path, report, spark, more_left_out=more).manifest["files"]
    assert sorted(load(tmp_path).left_out["series_id"]) == ["flat", "s0", "s1", "s2", "s3", "s4"]
    assert spark.read.parquet(str(tmp_path / files["left_out"])).count() == 6


def test_nowcasts_are_stored_when_there_are_some(tmp_path):
    metrics = pd.DataFrame({"target": ["y"], "method": ["stable"], "rmse": [0.5]})
    publish(replace(run("a"), metrics=metrics), tmp_path, report)
    assert_frame_equal(load(tmp_path).metrics, metrics)


def csv_cells(name):
    data = to_csv(pd.DataFrame({"series_id": [name], "aliases": [[name]], "coef": [-0.5]}))
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline="")))[1:]


@pytest.mark.parametrize("name", ["=1+1", " @SUM(A1)", "-x", "+x", "\tx", "007", "1e5", "3/4"])
def test_names_stay_text_in_a_spreadsheet(name):
    assert csv_cells(name) == [["'" + name, "'" + name, "-0.5"]]


@pytest.mark.parametrize("name", ["flu shot", "h1n1", "1918 flu", "42", 'a,"b"\r\nc', "грипп"])
def test_other_names_are_written_as_they_are(name):
    assert csv_cells(name) == [[name, name, "-0.5"]]


@given(st.text("='+-@ \t\r\n\",;a0é", min_size=1))
def test_any_name_is_one_cell_from_which_it_can_be_recovered(name):
    [[cell, _, _]] = csv_cells(name)
    assert cell.removeprefix("'") == name
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))
