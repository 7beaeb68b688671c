"""What release aa3ba08 offered is still offered, and the runs that it stored still open whole."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import sparkbpa
from sparkbpa.cli import job, main, read_config
from tests.compatibility import program_aa3ba08 as program
from tests.compatibility.test_released import assert_keeps

STORED = Path(__file__).parent / "aa3ba08"
RELEASED = json.loads((STORED / "released.json").read_text())


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("program"))
        return program.run()


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the stored runs and their data, as the current folder."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def test_the_two_programs_use_every_released_flag():
    source = "".join(path.read_text() for path in STORED.parent.glob("program*.py"))
    for flags in RELEASED["flags"].values():
        for flag in flags:
            key = flag.partition("=")[0].removeprefix("--").removeprefix("no-").replace("-", "_")
            assert any(use in source for use in (f'"{key}"', f"{key}=", flag)), flag


@pytest.mark.parametrize("part", sorted(RELEASED.keys() - {"signatures"}))
def test_names_flags_columns_and_manifest_keys_are_kept(outcome, part):
    for kind, names in RELEASED[part].items():
        assert set(names) - set(outcome[part][kind]) == set(), kind


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_parameters_keep_their_positions_and_defaults(outcome, name):
    released = RELEASED["signatures"][name]
    now = outcome["signatures"][name]
    assert now["positional"][: len(released["positional"])] == released["positional"]
    assert set(now["positional"]) - set(released["positional"]) <= now["defaults"].keys()
    assert_keeps(released["defaults"], now["defaults"])


def test_the_entry_points_of_the_command_line_keep_their_parameters():
    assert program.signature(main)["positional"][:2] == ["argv", "spark"]
    assert program.signature(job)["positional"] == ["name"]
    assert program.signature(read_config)["positional"] == ["path", "name", "spark"]


@pytest.mark.parametrize("name", ["select", "nowcast"])
def test_a_stored_run_opens_whole(name):
    result = sparkbpa.load(STORED / name)
    assert program.shape(result) == RELEASED[name]
    assert result.manifest == json.loads((STORED / name / "manifest.json").read_text())
    for table, file in result.manifest["files"].items():
        if file.endswith(".parquet"):
            pd.testing.assert_frame_equal(
                getattr(result, table), pd.read_parquet(STORED / name / file)
            )
    assert result.selected["series_id"].iloc[0] in result._repr_html_()


@pytest.mark.parametrize("name", ["select", "nowcast"])
def test_a_stored_run_can_be_rethresholded_and_published(stored, name):
    before = sparkbpa.load(name)
    assumption = before.manifest["settings"]["assumption"]
    assert main(["rethreshold", name, "--assumption", assumption, "--output", name]) == 0
    after = sparkbpa.load(name)
    assert_keeps(before.manifest["settings"], after.manifest["settings"])
    assert after.manifest["changes"]["entered"] == after.manifest["changes"]["left"] == []
    keys = {key for key in RELEASED[name]["manifest"] if not key.startswith("files/")}
    assert keys <= set(program.shape(after)["manifest"])


def test_a_stored_selection_serves_a_nowcast_and_gives_features(stored):
    selection = sparkbpa.load("select")
    result = sparkbpa.nowcast(**program.DATA, **program.SELECT, selection="select")
    assert list(result.selected["series_id"]) == list(selection.selected["series_id"])
    assert set(result.nowcasts["target"]) == {"y", "z"}
    predictors = {f"{row.series_id}_lag{row.lag}" for row in selection.selected.itertuples()}
    assert predictors
    assert set(selection.features("queries.csv")) == predictors
