"""What a model can reach, and what a stored selection allows."""

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa import InputError
from sparkbpa.nowcasting import methods
from sparkbpa.nowcasting.ensemble import Estimate
from sparkbpa.nowcasting.history import Term
from sparkbpa.nowcasting.known import Regression

TIMES = pd.date_range("2018-01-06", periods=200, freq="7D")
RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(200, 20)), TIMES, [f"s{k}" for k in range(20)])
Y = (X["s1"] + RANDOM.normal(size=200)).rename("y")
LEAK = Y + RANDOM.normal(size=200) / 20
TRAIN_END = TIMES[133]


def stable(result):
    rows = result.nowcasts[result.nowcasts["method"] == "stable"]
    return rows.set_index("time")["estimate"]


@pytest.fixture(scope="module")
def honest():
    return stable(sparkbpa.nowcast(X, Y, pairs=10))


@pytest.fixture(scope="module")
def selection():
    return sparkbpa.select(X, Y, pairs=10, end=TRAIN_END)


def test_a_method_sees_each_series_only_up_to_its_date(monkeypatch):
    steps = []

    def spy(known):
        step = known.step
        steps.append(step)
        np.testing.assert_array_equal(known.observed("y"), Y[: step - 2])
        np.testing.assert_array_equal(known.filled("s1"), X["s1"][:step])
        assert "leak" not in known.names
        assert len(known.outcomes) <= max(0, known.number - 2)
        rows = known.rows(known.regressors(Regression((Term.of("s1", 1),))), 0)
        assert rows.steps.max() == step - 3
        for too_new in (Term.of("s1", 0), Term.of("y", 2), Term.of("s1", 0, "surprise")):
            with pytest.raises(LookupError):
                known.regressors(Regression((too_new,)))
        with pytest.raises(LookupError):
            known.at(step + 1)
        return Estimate(0.0)

    monkeypatch.setitem(methods.ALWAYS_RUN, "last", lambda task: spy)
    sparkbpa.nowcast(X.assign(leak=LEAK), Y, exclude="leak", horizon=1, delay=2, pairs=4)
    assert steps[-1] == 200


def test_a_stored_selection_carries_its_exclusions(selection, tmp_path):
    with_leak = X.assign(leak=LEAK)
    sparkbpa.select(with_leak, Y, exclude="leak", pairs=10, end=TRAIN_END, output=tmp_path / "a")
    expected = stable(sparkbpa.nowcast(X, Y, selection=selection))
    result = sparkbpa.nowcast(with_leak, Y, selection=tmp_path / "a", output=tmp_path / "b")
    pd.testing.assert_series_equal(stable(result), expected)
    assert result.metrics.set_index("method").loc["stable", "mae"] > 0.7
    again = sparkbpa.nowcast(with_leak, Y, selection=tmp_path / "b")
    pd.testing.assert_series_equal(stable(again), expected)


@pytest.mark.parametrize("n_series", [20, 200])
def test_a_series_that_is_left_out_drives_no_estimate(n_series):
    more = np.random.default_rng(1).normal(size=(200, n_series - 20))
    x = X.join(pd.DataFrame(more, TIMES).add_prefix("t"))
    gappy = LEAK.mask((TIMES[60] <= TIMES) & (TIMES[133] >= TIMES))
    options = {"pairs": 10, "baselines": "q-lasso"}
    result = sparkbpa.nowcast(x.assign(gappy=gappy), Y, **options)
    assert list(result.left_out["series_id"]) == ["gappy"]
    pd.testing.assert_frame_equal(result.nowcasts, sparkbpa.nowcast(x, Y, **options).nowcasts)


@pytest.mark.parametrize("equal_until", [190, 200])
def test_a_copy_is_judged_on_the_training_span(honest, equal_until):
    copy = Y.where(np.arange(200) < equal_until, 0.0)
    result = sparkbpa.nowcast(X.assign(copy=copy), Y, pairs=10)
    pd.testing.assert_series_equal(stable(result), honest)


def test_logs_that_a_run_chose_stay_signed_when_the_target_turns_negative(tmp_path):
    walk = np.random.default_rng(2).normal(size=200).cumsum() / 3
    x = np.exp(X + 3).assign(s1=np.exp(5 + walk))
    y = (x["s1"] * np.exp(X["s2"] / 10)).rename("y")
    y.iloc[-3:] = -30.0
    options = {"horizon": 1, "pairs": 10}
    result = sparkbpa.nowcast(x, y, output=tmp_path, **options)
    assert "log1p" in result.manifest["settings"]["transform"]
    last = result.nowcasts[result.nowcasts["method"] == "last"]
    assert last["estimate"].iloc[-1] == pytest.approx(-30)
    for transform in (None, "auto", "log1p", "signed-log1p"):
        again = sparkbpa.nowcast(x, y, selection=tmp_path, transform=transform, **options)
        pd.testing.assert_frame_equal(again.nowcasts, result.nowcasts)


def test_a_budget_beside_a_stored_selection_is_honoured(selection):
    result = sparkbpa.nowcast(X, Y, selection=selection, max_false=1e-30)
    assert len(selection.selected)
    assert result.selected.empty
    assert result.manifest["max_false"] == 1e-30


def test_a_longer_horizon_moves_the_stored_lags_back(selection):
    alone = sparkbpa.nowcast(X, Y, selection=selection, horizon=2)
    both = sparkbpa.nowcast(X, Y, selection=selection, horizon=[0, 2])
    expected = both.nowcasts.query("horizon == 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone.nowcasts, expected)
    assert alone.nowcasts["time"].max() == TIMES[-1] + pd.Timedelta(weeks=2)


def test_lags_beside_a_stored_selection_move_it_back(selection):
    """At lag 1, the series' last value comes too late to change any estimate of its own step."""
    changed = X.copy()
    changed.iloc[-1] += 2
    for lags, has_changed in ((None, True), (1, False)):
        before = stable(sparkbpa.nowcast(X, Y, selection=selection, lags=lags))
        after = stable(sparkbpa.nowcast(changed, Y, selection=selection, lags=lags))
        assert (after[TIMES[-1]] != before[TIMES[-1]]) == has_changed


@pytest.mark.parametrize(
    "option",
    [{"lags": [0, 1]}, {"pairs": 20}, {"transform": "sqrt"}, {"difference": True}, {"train": 0.5}],
    ids=str,
)
def test_what_a_stored_selection_cannot_honour_is_refused(selection, option):
    with pytest.raises(InputError, match=f"Drop --{next(iter(option))}, or select again"):
        sparkbpa.nowcast(X, Y, selection=selection, **option)


def test_the_options_of_a_stored_selection_may_be_repeated():
    options = {"pairs": 6, "lags": [0, 1], "season": "off", "trend": "auto", "q": 3, "seed": 2}
    stored = sparkbpa.select(X, Y, end=TRAIN_END, **options)
    repeated = sparkbpa.nowcast(X, Y, selection=stored, **options)
    expected = sparkbpa.nowcast(X, Y, selection=stored)
    pd.testing.assert_frame_equal(repeated.nowcasts, expected.nowcasts)
