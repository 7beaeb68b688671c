"""Each target gets its own scale, and one that cannot be used does not fail the others."""

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa import InputError
from sparkbpa.report.console import summary
from tests.audit import weekly

RANDOM = np.random.default_rng(0)
X = weekly(np.exp(3 + RANDOM.normal(size=(150, 30)) / 2))
NOISE = RANDOM.normal(size=(3, 150))
STEPS = np.arange(150)
GOOD = pd.DataFrame(
    {
        "grows": X.iloc[:, 0] ** 3 * np.exp(NOISE[0] / 4),
        "adds": X.iloc[:, 1] - X.iloc[:, 2] + 3 * NOISE[1],
        "grows too": X.iloc[:, 3] ** 3 * np.exp(NOISE[2] / 4),
    }
)
BAD = pd.DataFrame(
    {"flat": 4.0, "void": np.nan, "brief": GOOD["adds"].where(STEPS < 5) * 2}, GOOD.index
)
REASONS = {"flat": "constant at 4", "void": "no value", "brief": "at least 8 are needed"}
JOBS = [sparkbpa.select, sparkbpa.nowcast]


def rows_of(table, targets):
    return table[table["target"].isin(targets)].reset_index(drop=True)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("route", ["all", "named", "joint", "among candidates", "long"])
def test_unusable_targets_are_listed_and_change_no_other(job, route, tmp_path):
    def run(y):
        y.to_csv(path := tmp_path / "y.csv")
        options = {"separate": route != "joint", "pairs": 4}
        if route == "long":
            y.rename_axis("time").melt(var_name="id", ignore_index=False).to_csv(path)
        elif route != "all":
            options["target_col"] = list(y)
        return job(X.join(y), **options) if route == "among candidates" else job(X, path, **options)

    result = run(BAD.join(GOOD))
    left_out = result.manifest["targets_left_out"]
    assert left_out.keys() == REASONS.keys()
    printed = summary(result, None)
    for name, reason in REASONS.items():
        assert reason in left_out[name]
        assert f"The target '{name}' is left out. {left_out[name]}" in printed
    assert printed.count(" left out\n") == 3
    expected = run(GOOD)
    pd.testing.assert_frame_equal(result.scores, expected.scores)
    if job is sparkbpa.nowcast:
        pd.testing.assert_frame_equal(result.nowcasts, expected.nowcasts)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("separate", [True, False])
def test_a_target_that_is_refused_at_a_later_stage_is_listed_too(job, separate):
    y = GOOD.assign(short=(X.iloc[:, 5] + NOISE[0]).where(STEPS < 14))
    result = job(X, y, target_col=list(y), separate=separate, pairs=4, q=6)
    assert list(result.manifest["targets"]) == list(GOOD)
    assert "--q 6 is out of reach" in result.manifest["targets_left_out"]["short"]


def test_a_short_target_leaves_the_others_of_a_joint_run_their_confirmation():
    y = GOOD.assign(short=(X.iloc[:, 5] + NOISE[0]).where(STEPS < 24))
    result = sparkbpa.select(X, y, target_col=list(y), transform="signed-log1p", pairs=10)
    assert set(result.selected.query("target == 'grows'")["series_id"]) == {X.columns[0]}
    assert result.manifest["targets"]["grows"]["confirmation"]


def test_what_fails_every_target_fails_the_run():
    with pytest.raises(InputError, match="out of reach"):
        sparkbpa.select(X, GOOD, separate=True, q=500)
    with pytest.raises(InputError, match="'flat' is constant"):
        sparkbpa.select(X, BAD[["flat", "void"]], target_col=["flat", "void"])


@pytest.mark.parametrize("separate", [True, False])
def test_a_stored_run_keeps_its_list(separate, tmp_path):
    y = GOOD[["grows"]].join(BAD[["flat"]])
    first = sparkbpa.nowcast(X, y, target_col=list(y), separate=separate, pairs=4, output=tmp_path)
    assert (
        sparkbpa.rethreshold(tmp_path, max_false=3)
        .manifest["warnings"][0]
        .startswith("The target 'flat' is left out.")
    )
    again = sparkbpa.nowcast(X, y, target_col=list(y), selection=tmp_path)
    pd.testing.assert_frame_equal(again.nowcasts, first.nowcasts)
    assert sum("is left out" in text for text in again.manifest["warnings"]) == 1


def test_each_target_of_a_joint_run_gets_the_scale_that_suits_it(tmp_path):
    options = {"target_col": list(GOOD), "pairs": 6}
    result = sparkbpa.nowcast(X, GOOD, output=tmp_path, **options)
    targets = result.manifest["targets"]
    transforms = {name: target["alone"]["method"]["transform"] for name, target in targets.items()}
    assert transforms == {"grows": "signed-log1p", "adds": "none", "grows too": "signed-log1p"}
    assert list(targets) == list(GOOD)
    assert result.manifest["settings"]["separate"] is False

    # The other targets' lags compete in each group, as they do under one transform for all.
    for transform, names in {"signed-log1p": ["grows", "grows too"], "none": ["adds"]}.items():
        alike = sparkbpa.nowcast(X, GOOD, transform=transform, **options)
        assert result.manifest["n_predictors"] == alike.manifest["n_predictors"] == 32
        keys = ["target", "series_id"]
        assert rows_of(result.selected, names)[keys].equals(rows_of(alike.selected, names)[keys])
    errors = [
        each.metrics.query("method == 'stable'").set_index("target") for each in (result, alike)
    ]
    assert errors[0]["mae"]["grows"] < 0.6 * errors[1]["mae"]["grows"]

    again = sparkbpa.nowcast(X, GOOD, target_col=list(GOOD), selection=tmp_path)
    pd.testing.assert_frame_equal(again.nowcasts, result.nowcasts)
    strict = sparkbpa.rethreshold(tmp_path, max_false=1e-30)
    assert strict.selected.empty
    assert list(strict.manifest["targets"]) == list(GOOD)
    features = result.features(X.join(GOOD))
    np.testing.assert_allclose(features[f"{X.columns[0]}_lag0"], np.log1p(X.iloc[:, 0]))
    np.testing.assert_allclose(features[f"{X.columns[1]}_lag0"], X.iloc[:, 1])


def test_the_console_opens_with_each_target_and_what_they_share():
    y = pd.DataFrame(
        {name: X.iloc[:, 0] / 4 + NOISE[k] for k, name in enumerate(["AK", "AL", "AZ"])}
    )
    own = X.iloc[:, 5:8].set_axis([f"flu in {name}" for name in y], axis=1)
    x = X.iloc[:, :5].join(own)
    printed = summary(sparkbpa.select(x, y + own.to_numpy() / 4, separate=True), None)
    lines = [line.split() for line in printed.splitlines()[1:10]]
    assert lines[0][-1] == "Warnings"
    assert [line[0] for line in lines[1:4]] == list(y)
    assert sorted(lines[6:8]) == [["flu", "in", "*", "3"], [X.columns[0], "3"]]
