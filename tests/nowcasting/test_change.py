"""Predictors that stop working: `active`, and the nowcast that selects again."""

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from benchmarks.rough import with_change

QUICK = {"pairs": 10}
OLD = ["s00000", "s00001"]
NEW = ["s00002", "s00003"]


def warning(result, words):
    (text,) = [text for text in result.manifest["warnings"] if words in text]
    return text


def report(folder):
    return (folder / sparkbpa.load(folder).manifest["files"]["report"]).read_text()


def test_a_driver_that_stopped_is_not_active_and_the_warning_says_when(tmp_path):
    case = with_change(0, 260, 50, 160, [[1.5, 1], [0, 1]])
    sparkbpa.select(case.candidates, case.target, output=tmp_path, **QUICK)
    result = sparkbpa.load(tmp_path)
    active = result.scores.set_index("series_id")["active"]
    assert active.dropna().to_dict() == {"s00000": False, "s00001": True}
    assert active.index[~active].tolist() == ["s00000"]
    date = warning(result, "stopped working").partition("'s00000' about ")[2][:10]
    assert abs(pd.Timestamp(date) - case.target.index[160]) < pd.Timedelta(weeks=15)
    assert report(tmp_path).count('class="strength"') == 2

    strict = sparkbpa.rethreshold(result, max_false=1e-12)
    assert strict.scores["active"].isna().all()
    assert not any("stopped working" in text for text in strict.manifest["warnings"])


@pytest.fixture(scope="module")
def case():
    return with_change(0, 312, 60, 195, [[1.5, 1.5, 0, 0], [0, 0, 1.5, 1.5]])


@pytest.fixture(scope="module")
def followed(case):
    return sparkbpa.nowcast(case.candidates, case.target, train_end=case.target.index[190], **QUICK)


def test_the_nowcast_selects_again_after_a_change_and_says_so(followed):
    assert set(NEW) <= set(followed.selected["series_id"])
    assert not set(OLD) & set(followed.selected["series_id"])
    assert followed.selected["active"].all()
    assert followed.manifest["selected_until"] in warning(followed, "selected again")
    last = followed.nowcasts.groupby("method").tail(30)
    errors = (last["estimate"] - last["actual"]).abs().groupby(last["method"]).mean()
    assert errors["stable"] < 0.6 * errors["own-past"]


@pytest.mark.parametrize("cut", [205, 230, 262])
def test_following_a_change_uses_past_data_alone(case, followed, cut):
    random = np.random.default_rng(cut)
    x, y = case.candidates.copy(), case.target.copy()
    x.iloc[cut + 1 :] = random.normal(size=x.iloc[cut + 1 :].shape)
    y.iloc[cut:] = random.normal(size=len(y) - cut)
    spoilt = sparkbpa.nowcast(x, y, train_end=y.index[190], **QUICK)
    before, after = (
        result.nowcasts.query("time <= @y.index[@cut]", local_dict={"y": y, "cut": cut})
        for result in (followed, spoilt)
    )
    columns = ["estimate", "lower", "upper"]
    assert len(before) > 50
    np.testing.assert_allclose(after[columns], before[columns], rtol=1e-7)


@pytest.mark.parametrize("route", ["stored", "no-robust"])
def test_a_stable_set_that_is_not_replaced_gets_a_warning(case, route, tmp_path):
    x, y = case.candidates, case.target
    options = {"train_end": y.index[190], "robust": False, **QUICK}
    if route == "stored":
        options = {"selection": sparkbpa.select(x[:191], y[:191], **QUICK)}
    result = sparkbpa.nowcast(x, y, output=tmp_path, **options)
    assert not result.selected.set_index("series_id")["active"][OLD].any()
    assert "select again" in warning(result, "stopped working")
    assert "it has stopped working" in report(tmp_path)


def test_predictors_that_last_are_selected_once():
    case = with_change(0, 312, 60, 195, [[1, 1], [1, 1]])
    result = sparkbpa.nowcast(case.candidates, case.target, **QUICK)
    assert result.selected["active"].all()
    assert result.manifest["selected_until"] == f"{case.target.index[208]:%Y-%m-%d}"
