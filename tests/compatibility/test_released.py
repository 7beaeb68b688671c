"""The program written for release ff64ee7, and the data that it stored, keep working."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from tests.compatibility import program

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "released.json").read_text())


def assert_keeps(released, now, where=""):
    """Everything that the release gave is still given. There may be further keys."""
    if isinstance(released, dict):
        assert released.keys() <= now.keys(), where
        for key, value in released.items():
            assert_keeps(value, now[key], f"{where}/{key}")
    elif isinstance(released, list):
        for old, new in zip(released, now, strict=True):
            assert_keeps(old, new, where)
    elif isinstance(released, float):
        assert now == pytest.approx(released, rel=1e-6, nan_ok=True), where
    else:
        assert now == released, where


def test_the_program_uses_every_released_name_and_option():
    source = Path(program.__file__).read_text()
    assert [name for name in RELEASED["names"] if f"sparkbpa.{name}" not in source] == []
    unused = [key for key in RELEASED["options"] if f'"{key}"' not in source]
    assert [key for key in unused if f"{key}=" not in source] == []


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("program")


@pytest.fixture(scope="module")
def outcome(folder):
    """What the program gives, run just as it was written. It leaves its data in the folder."""
    return program.run(folder)


def test_the_program_gives_the_released_results_apart_from_the_improved_model(outcome):
    promised = copy.deepcopy(RELEASED["outcome"])
    now = copy.deepcopy(outcome)
    for name in ("nowcast", "reused", "config", "flags"):
        # The first RMSE is that of the default model. Baselines that were added since come last.
        n_methods = len(promised[name]["rmse"])
        promised[name]["rmse"] = promised[name]["rmse"][1:]
        now[name]["rmse"] = now[name]["rmse"][1:n_methods]
    assert_keeps(promised, now)


def test_the_plain_model_restores_the_released_estimates(outcome, folder):
    candidates = [folder / "long.csv", folder / "wide.csv"]
    calls = {
        "nowcast": program.READING | program.METHOD | program.NOWCAST,
        "reused": program.READING | {"selection": folder / "a"},
    }
    for name, options in calls.items():
        result = sparkbpa.nowcast(candidates, folder / "target.csv", model="plain", **options)
        released = RELEASED["outcome"][name]
        now = program.outcome(result)
        now["rmse"] = now["rmse"][: len(released["rmse"])]
        assert_keeps(released, now, name)


def test_a_released_pack_opens_whole_and_can_be_extended(tmp_path):
    folder = shutil.copytree(HERE / "packed-1", tmp_path / "packed")
    found = sparkbpa.inspect(folder)
    assert (found["n_times"], found["step"], found["n_missing"]) == (160, "P7D", 0)
    assert found["series"] == pytest.approx(RELEASED["outcome"]["inspect"])
    before = pd.read_parquet(folder).set_index("series_id")["values"]["query 00"]
    week = pd.DataFrame({"query 00": [7.0]}, [pd.Timestamp(found["end"]) + pd.Timedelta(weeks=1)])
    sparkbpa.pack(week, folder, append=True)
    after = pd.read_parquet(folder).set_index("series_id")["values"]["query 00"]
    np.testing.assert_array_equal(after, [*before, 7])


def test_a_released_run_keeps_its_manifest_and_serves_a_nowcast(tmp_path):
    reused = HERE.parent / "outputs" / "format-1"
    stored = sparkbpa.load(reused)
    again = sparkbpa.rethreshold(stored, assumption=stored.manifest["settings"]["assumption"])
    gone = ("files", "changes", "job", "warnings")
    assert_keeps({k: v for k, v in stored.manifest.items() if k not in gone}, again.manifest)
    planted = sparkbpa.search_panel(30, 130, drivers=0)
    result = sparkbpa.nowcast(planted.candidates, planted.target, selection=reused, output=tmp_path)
    assert list(result.selected["series_id"]) == list(stored.selected["series_id"])
    assert "query 19" in (tmp_path / result.manifest["files"]["report"]).read_text()
