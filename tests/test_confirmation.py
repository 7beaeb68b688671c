"""Confirmation, the evidence for each predictor, and the choices that a default run makes."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import sparkbpa
from sparkbpa import InputError, search_panel
from tests.audit import weekly

QUICK = {"pairs": 20}


def noise(n_times=260, n_series=200, seed=0):
    """Unrelated series, and a target."""
    values = np.random.default_rng(seed).normal(size=(n_times, n_series + 1))
    return weekly(values[:, 1:]), weekly(values[:, 0])


def sharing(event, x, y, count=6):
    """The event added to the target and to a few candidates."""
    x = x.copy()
    x.iloc[:, :count] += np.asarray(event, dtype=float)[:, None]
    return x, y + event


def names(result):
    return set(result.selected["series_id"])


def said(result, words):
    return any(words in text for text in result.manifest["notes"] + result.manifest["warnings"])


@pytest.fixture(scope="module")
def many():
    planted = search_panel(1500, 260, drivers=15, persistence=0.8)
    return planted, sparkbpa.select(planted.candidates, planted.target, null_runs=1)


def test_many_drivers_are_found_in_one_more_scan_than_the_fits_take(many):
    planted, result = many
    plain = sparkbpa.select(planted.candidates, planted.target, null_runs=1, confirm=False)
    n_true, n_false = planted.grade(result.selected)
    assert n_true == 15
    assert n_false <= 1
    assert planted.grade(plain.selected)[0] < 10
    assert result.manifest["passes"] == plain.manifest["passes"] + 1
    assert result.manifest["max_false"] == 1
    assert result.manifest["targets"]["target"]["null_runs"][0]["selected"] == 0
    votes = [run.scores.query("bpa > 0").set_index("series_id")["bpa"] for run in (result, plain)]
    assert votes[0].to_dict() == votes[1].to_dict()
    assert names(sparkbpa.rethreshold(result, confirm=False)) == names(plain)


@pytest.mark.parametrize("confirm", [True, False])
def test_expected_false_is_the_smallest_budget_that_selects(many, confirm):
    run = sparkbpa.rethreshold(many[1], confirm=confirm)
    table = run.scores.query("1e-3 < expected_false < 30").drop_duplicates("expected_false")
    assert len(table) >= 3
    for row in table.iloc[[0, len(table) // 2, -1]].itertuples():
        above, below = (
            sparkbpa.rethreshold(run, max_false=row.expected_false * share)
            for share in (1.001, 0.999)
        )
        assert row.series_id in names(above) - names(below)


def test_q_values_are_the_least_budget_per_selection(many):
    units = many[1].scores.drop_duplicates("cluster")
    budgets = units["expected_false"].to_numpy()
    for least_budget, q_value in zip(budgets[:25], units["q_value"], strict=False):
        shares = [budget / np.sum(budgets <= budget) for budget in budgets[budgets >= least_budget]]
        assert q_value == pytest.approx(min(1, *shares))


def test_a_stored_run_rethresholds_to_a_fresh_one(tmp_path):
    planted = search_panel(150, 200, effect=0.35, persistence=0.3)
    data = planted.candidates, planted.target
    sparkbpa.select(*data, output=tmp_path, null_runs=1, **QUICK)
    for change in ({"max_false": 0.05}, {"max_false": 8}, {"confirm": True, "phi": 0.6}):
        fresh = sparkbpa.select(*data, null_runs=1, **change, **QUICK)
        again = sparkbpa.rethreshold(tmp_path, **change)
        pd.testing.assert_frame_equal(again.scores, fresh.scores)
        for key in ("max_false", "targets", "warnings", "confirmation"):
            assert again.manifest[key] == fresh.manifest[key]
    by_fits = sparkbpa.rethreshold(tmp_path, phi=0.6)
    assert by_fits.scores["selected"].equals(by_fits.scores["cluster_bpa"] >= 0.6)


def test_a_run_without_ranks_cannot_be_confirmed_later():
    with pytest.raises(InputError, match="again with --confirm"):
        sparkbpa.rethreshold(sparkbpa.select(*noise(80, 20), q=3, pairs=5), confirm=True)


@pytest.mark.parametrize(
    "option", [{"q": 4}, {"phi": 0.7}, {"score": "bpa"}, {"selector": "lasso"}, {"preset": "paper"}]
)
def test_whoever_chooses_a_rule_keeps_it_and_its_defaults(option):
    x, y = noise(120, 30)
    data = np.exp(2 * x), np.exp(2 * y + 6 * (np.arange(120) > 60))
    result = sparkbpa.select(*data, pairs=10, **option)
    settings = result.manifest["settings"]
    assert [settings[key] for key in ("confirm", "extra_controls", "transform")] == [0, 0, "none"]
    assert result.scores["confirmation"].isna().all()
    settings = sparkbpa.select(*data, pairs=10, confirm=True, **option).manifest["settings"]
    assert [settings[key] for key in ("confirm", "extra_controls", "transform")] == [1, 1, "log1p"]


def test_every_target_is_confirmed():
    x, y = noise()
    both = pd.DataFrame({"a": y + x["s0001"], "b": x["s0002"] + y[::-1].to_numpy()})
    both["b"] += both["a"].shift(1, fill_value=0)
    result = sparkbpa.select(x, both, target_col=["a", "b"], max_false=0.05, **QUICK)
    found = result.selected[["target", "series_id", "lag", "confirmation"]].to_numpy().tolist()
    assert sorted(found) == [["a", "s0001", 0, 1], ["b", "a", 1, 1], ["b", "s0002", 0, 1]]


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": False},
        {"groups": 3},
        {"difference": True},
        {"prewhiten": "on", "lags": [0, 2]},
        {"confirm": True, "score": "sbs"},
        {"target_lags": 2, "penalize_target_lags": True},
    ],
)
def test_confirmation_works_with_the_other_options(options):
    x, y = noise(200, 60)
    result = sparkbpa.select(x, y + x["s0001"] - x["s0002"], max_false=0.3, **options, **QUICK)
    assert result.manifest["settings"]["confirm"]
    assert names(result) == {"s0001", "s0002"}


@pytest.mark.parametrize("n_series", [1, 2, 3, 8])
def test_a_handful_of_candidates(n_series):
    x, y = noise(150, n_series)
    assert names(sparkbpa.select(x, y + x["s0000"], **QUICK)) == {"s0000"}


def test_a_target_that_two_series_explain_exactly():
    x, _ = noise(100, 40)
    assert names(sparkbpa.select(x, (x["s0001"] - x["s0002"]).rename("y"))) == {"s0001", "s0002"}


WEEKS = pd.date_range("2010-01-03", periods=260, freq="7D")
DAYS = pd.date_range("2015-01-01", periods=1461)
MONTHS = pd.date_range("2010-01-01", periods=120, freq="MS")
SHARED_EVENTS = {
    "25 December to 31 December": (WEEKS, 8 * ((WEEKS.month == 12) & (WEEKS.day >= 25))),
    "the fourth Thursday of November": (
        DAYS,
        15 * ((DAYS.month == 11) & (DAYS.weekday == 3) & (DAYS.day > 21) & (DAYS.day < 29)),
    ),
    "a level shift at 2012-01-01": (WEEKS, 5 * (WEEKS.year >= 2012)),
    "an effect for each step of a 12-step season": (MONTHS, 8 * (MONTHS.month == 12)),
    "52.18-step season": (WEEKS[:104], 3 * np.cos(2 * np.pi * np.arange(104) / 52.18)),
}


@pytest.mark.parametrize("control", SHARED_EVENTS)
def test_series_that_share_only_an_event_with_the_target_stay_out(control):
    times, event = SHARED_EVENTS[control]
    x, y = (table.set_axis(times) for table in sharing(event, *noise(len(times), 100), count=2))
    y += x["s0050"]
    result = sparkbpa.select(x, y, max_false=0.5, **QUICK)
    assert names(result) == {"s0050"}
    if "December" in control:  # five years leave a day or two of doubt about the week's ends
        masked = result.manifest["targets"]["y"]["holidays"]
        assert len(masked) == 1
        assert "December" in masked[0]
    else:
        assert said(result, control)
    uncontrolled = sparkbpa.select(x, y, extra_controls=False, robust=False, **QUICK).scores
    votes = [t.query("series_id < 's0002'")["bpa"].sum() for t in (result.scores, uncontrolled)]
    assert votes[1] > votes[0] + 0.3


def test_a_nowcast_confirms_with_the_controls_that_its_fits_go_without():
    x, y = sharing(3 * np.cos(2 * np.pi * np.arange(260) / 52.18), *noise(260, 100), count=30)
    result = sparkbpa.nowcast(x, (y + x["s0050"]).rename("y"), max_false=0.5, **QUICK)
    assert result.manifest["targets"]["y"]["season"] == []
    assert said(result, "52.18-step season")
    assert "s0050" in names(result)
    assert result.selected["cluster"].nunique() <= 2


def test_the_many_stand_ins_for_a_common_factor_are_not_all_selected():
    x, y = sharing(0.8 * noise(seed=1)[1].to_numpy(), *noise(), count=150)
    result = sparkbpa.select(x, y + 0.6 * x["s0199"])
    assert said(result, "1 factor(s)")
    assert "s0199" in names(result)
    assert len(names(result)) <= 2


@pytest.mark.parametrize("options", [{"max_false": 5}, {"phi": 0.5}])
def test_a_selection_that_rests_on_one_stretch_names_its_dates(options):
    x, y = noise(260, 50)
    spring = (WEEKS >= "2012-03-04") & (WEEKS <= "2012-04-22")
    x, y = sharing(12 * spring * noise(seed=1)[1].to_numpy(), x, y + 0.4 * x["s0000"], count=1)
    result = sparkbpa.select(x, (y + x["s0009"]).rename("y"), **options)
    stretches = result.manifest["targets"]["y"]["short_stretches"]
    (stretch,) = (entry for entry in stretches if entry["series_id"] in names(result))
    assert stretch["series_id"] == "s0000"
    assert "2012-03-04" <= stretch["start"] < stretch["end"] <= "2012-04-22"
    assert said(result, f"'s0000' on {stretch['start']} to {stretch['end']}")


def test_a_large_cluster_that_shares_one_shock_is_not_selected_by_its_votes():
    shock = np.r_[np.zeros(100), np.linspace(40, 0, 15), np.zeros(145)]
    result = sparkbpa.select(*sharing(shock, *noise(260, 300), count=60))
    favourite = result.scores.loc[result.scores["cluster_bpa"].idxmax()]
    assert favourite["cluster_bpa"] >= 0.9
    assert not favourite["selected"]
    assert said(result, "lies mainly between 2011-12")


def test_logs_are_chosen_for_a_skewed_target_and_lose_no_series():
    x, y = noise(200, 40)
    counts = np.exp(x + 3)
    target = np.exp(y + x["s0001"] + 4)
    result = sparkbpa.select(counts, target, **QUICK)
    assert said(result, "Chose --transform log1p")
    stated = sparkbpa.select(counts, target, transform="log1p", **QUICK)
    pd.testing.assert_frame_equal(result.scores, stated.scores)
    result = sparkbpa.select(counts.assign(frost=10 * x["s0002"]), target, **QUICK)
    assert result.manifest["settings"]["transform"] == "signed-log1p"
    assert result.left_out.empty
    assert sparkbpa.select(x + 20, y + 20, pairs=5).manifest["settings"]["transform"] == "none"


def test_a_nowcast_survives_a_negative_value_after_it_chose_logs():
    x, y = noise(200, 20)
    target = np.exp(y + x["s0001"] + 4)
    target.iloc[-5] = -30
    result = sparkbpa.nowcast(np.exp(x + 3), target, pairs=8)
    assert result.manifest["settings"]["transform"] == "log1p"
    assert np.isfinite(result.nowcasts["estimate"]).all()


def test_the_targets_own_lags_are_used_when_effects_linger_and_not_for_persistent_noise():
    x, y = noise()
    signal = x.iloc[:, :3].sum(axis=1)
    lingering = weekly(lfilter([1], [1, -0.7], signal + y))
    persistent = weekly(signal + lfilter([1], [1, -0.7], y))
    for target, lags in ((lingering, 1), (persistent, 0)):
        result = sparkbpa.select(x, target, **QUICK)
        assert result.manifest["settings"]["target_lags"] == lags
        assert said(result, f"Chose --target-lags {lags}")


@pytest.mark.parametrize("n_series", [100, 1200])
def test_a_lag_that_was_left_out_is_suggested(n_series):
    x, y = noise(200, n_series)
    y += x["s0001"].shift(3, fill_value=0)
    assert said(sparkbpa.select(x, y, pairs=5), "Try --lags 0,3")
    assert not said(sparkbpa.select(x, y, pairs=5, lags=[0, 3]), "Try --lags")


def test_near_copies_that_push_the_target_apart_are_separate_clusters():
    x, y = noise(300, 10)
    x["s0001"] = x["s0000"] + 0.4 * x["s0001"]
    x["mirror"] = 0.2 * x["s0002"] - x["s0000"]
    result = sparkbpa.select(x, 0.2 * y + 4 * x["s0000"] - 3 * x["s0001"], q=5, phi=0.6)
    cluster = result.scores.set_index("series_id")["cluster"]
    assert cluster["s0000"] != cluster["s0001"]
    pushes = np.sign(result.scores["weight"] * result.scores["mean_coef"])
    assert (pushes.groupby(result.scores["cluster"]).nunique() == 1).all()
