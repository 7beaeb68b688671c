"""The Python API: its signatures, its help, its errors and the scikit-learn selector."""

import inspect
import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator

import sparkbpa
from sparkbpa import InputError, StabilitySelector
from sparkbpa.cli import COMMANDS
from sparkbpa.commands.keywords import as_keywords, takes_options
from sparkbpa.model.declaration import option
from sparkbpa.model.records import RunRecord
from tests.audit import weekly


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x = weekly(random.normal(size=(200, 12)))
    return x, weekly(2 * x["s0001"] - x["s0002"] + random.normal(size=200))


@pytest.mark.parametrize("name", COMMANDS)
def test_keywords_are_the_flags_with_their_defaults_and_choices(name):
    parameters = inspect.signature(getattr(sparkbpa, name)).parameters
    flags = {item.name: item for group in COMMANDS[name].groups for item in fields(group)}
    assert flags.keys() - {"json", "demo", "skip_existing"} == parameters.keys() - {"spark", "run"}
    for key in flags.keys() & parameters.keys() if name != "bound" else ():
        default = None if key == "target" else flags[key].default  # which may be a data frame
        assert parameters[key].default in (default, inspect.Parameter.empty), key
        for choice in re.findall(r"'([\w-]+)'", str(flags[key].type)) if key != "baselines" else ():
            assert choice in parameters[key].annotation, key


@pytest.mark.parametrize("name", sorted(set(sparkbpa.__all__) - {"InputError", "Result"}))
def test_help_describes_every_parameter(name):
    function = getattr(sparkbpa, name)
    section = inspect.getdoc(function).split("Parameters\n----------\n")[1].split("\n\n")[0]
    described = ", ".join(re.findall(r"^([\w, ]+) : .+\n    \S", section, re.M)).split(", ")
    assert sorted(described) == sorted(inspect.signature(function).parameters)
    assert not re.search(r"--[a-z]", section)


def test_a_declared_field_becomes_a_keyword_with_its_type_default_and_help():
    @dataclass(frozen=True)
    class Shading:
        HEADING = "Shading"

        depths: tuple[int, ...] = option((), "how dark, beside --q")
        tone: Literal["warm", "cold"] | None = option(None, "the tone")

    @takes_options(Shading)
    def paint(wall, **options):
        """{options}"""

    parameters = inspect.signature(paint).parameters
    assert list(parameters) == ["wall", "depths", "tone"]
    assert parameters["depths"].default == ()
    assert parameters["tone"].annotation == "Literal['warm', 'cold'] | None"
    assert "depths : int | Sequence[int]\n    How dark, beside q." in paint.__doc__


def test_a_misspelt_keyword_is_refused_with_the_nearest_one(data):
    with pytest.raises(InputError, match="Did you mean 'lags'"):
        sparkbpa.select(*data, lgas=1)


def test_the_package_declares_its_types():
    assert (Path(sparkbpa.__file__).parent / "py.typed").exists()


def test_a_list_of_frames_is_refused_with_the_remedy(data):
    x, y = data
    with pytest.raises(InputError, match=r"only one DataFrame\. Join them"):
        sparkbpa.select([x.iloc[:, :6], x.iloc[:, 6:]], y)


def test_errors_name_the_keyword(data):
    calls = {
        "Lower block_length or gap": lambda: sparkbpa.select(*data, block_length=150),
        "train_end takes an ISO date": lambda: sparkbpa.nowcast(*data, train_end="soon"),
        "max_false takes": lambda: sparkbpa.bound(100, q=5, max_false=-1),
        "target_col names '--q'": lambda: sparkbpa.select(data[0], target_col="--q"),
    }
    for message, call in calls.items():
        with pytest.raises(InputError) as raised:
            call()
        assert message in str(raised.value)
        assert " --" not in str(raised.value)


def test_flags_with_values_and_switches_become_keywords():
    text = "Use --step P7D, --q 5, --day-first or --no-day-first; the target's --py-files stay."
    expected = (
        "Use step='P7D', q=5, day_first=True or day_first=False; the target's --py-files stay."
    )
    assert as_keywords(text) == expected


def test_a_manifest_survives_its_typed_record(data):
    manifest = sparkbpa.nowcast(*data, pairs=5, null_runs=1, season="on").manifest
    record = RunRecord.from_manifest(manifest)
    assert record.targets["y"].season[0].period == pytest.approx(52.18, abs=0.01)
    assert record.to_manifest() == manifest


@pytest.mark.parametrize("time", ["2012", "2012-06", "2012-06-05", pd.Timestamp("2012-06-03")])
def test_train_end_stops_where_end_does(data, time):
    options = {"q": 2, "pairs": 2}
    trained = sparkbpa.nowcast(*data, train_end=time, **options).manifest
    assert trained["selected_until"] == sparkbpa.select(*data, end=time, **options).manifest["end"]


def test_small_and_large_tables_treat_copies_of_the_target_alike(data, tmp_path, monkeypatch):
    x, y = data
    holed = y.mask(np.arange(200) % 6 == 0)
    sparkbpa.pack(x.assign(again=holed, percent=100 * y), tmp_path / "packed")
    small = sparkbpa.select(tmp_path / "packed", y, pairs=4)
    monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 0)
    monkeypatch.setattr("sparkbpa.commands.run.needs_spark", lambda options: False)
    large = sparkbpa.select(tmp_path / "packed", y, pairs=4)
    assert large.left_out.to_numpy().tolist() == [["again", "a copy of the target 'y'"]]
    assert "'percent' is a copy" in large.manifest["warnings"][0]
    assert large.manifest == small.manifest
    pd.testing.assert_frame_equal(large.scores, small.scores)


@pytest.mark.filterwarnings("ignore")
def test_the_selector_passes_scikit_learns_checks():
    results = check_estimator(StabilitySelector(pairs=4), on_fail=None)
    assert len(results) > 30
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("name", ["hour", "series_id", "No", "Unnamed: 0", " date "])
def test_the_selector_takes_a_column_whatever_it_is_called(data, name):
    x, y = data
    column = np.random.default_rng(1).integers(24, size=200)
    selector = StabilitySelector(pairs=10).fit(x.assign(**{name: column}), y + column / 4)
    assert list(selector.get_feature_names_out()) == ["s0001", "s0002", name]


def test_the_selector_pairs_rows_by_position_and_refuses_indexes_that_disagree(data):
    x, y = (table.reset_index(drop=True) for table in data)
    order = np.random.default_rng(0).permutation(200)
    x, y = x.iloc[order], y.iloc[order].reset_index(drop=True)
    with pytest.raises(InputError, match="different indexes"):
        StabilitySelector().fit(x, y)
    assert list(StabilitySelector().fit(x, y.to_numpy()).get_support(indices=True)) == [1, 2]
