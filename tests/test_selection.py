"""What a run reports, on ordinary and awkward data."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import sparkbpa
from sparkbpa import InputError, search_panel
from tests.audit import PLAIN, weekly


def noise(n_series=30, n_times=200, seed=0):
    random = np.random.default_rng(seed)
    x = weekly(random.normal(size=(n_times, n_series)))
    return x, weekly(2 * x["s0001"] - x["s0002"] + random.normal(size=n_times))


def names(result):
    return set(result.selected["series_id"])


@pytest.mark.parametrize("groups", [2, 3])
def test_scores_are_the_shares_of_the_stored_fits(groups):
    result = sparkbpa.select(*noise(), q=6, phi=0.7, lags=[0, 1], pairs=10, groups=groups)
    fits = [{(s["series_id"], s["lag"]): s["coef"] for s in fit} for fit in result.fits["support"]]
    assert set(result.scores.set_index(["series_id", "lag"]).index) == set().union(*fits)
    for row in result.scores.itertuples():
        coefs = np.array([fit.get((row.series_id, row.lag), 0) for fit in fits])
        any_lag = [any(name == row.series_id for name, _ in fit) for fit in fits]
        assert row.bpa == pytest.approx(np.mean(coefs != 0))
        assert row.sbs == pytest.approx(coefs.reshape(10, groups).all(axis=1).mean())
        assert row.series_bpa == pytest.approx(np.mean(any_lag))
        assert row.mean_coef == pytest.approx(coefs[coefs != 0].mean())
        assert row.sign_agreement == pytest.approx(
            max(sum(coefs > 0), sum(coefs < 0)) / sum(coefs != 0)
        )
        assert row.selected == (np.count_nonzero(coefs) >= 7 * groups)


def test_the_paper_preset_reports_theorem_1_from_the_measured_q():
    result = sparkbpa.select(*noise(300), preset="paper", q=8)
    manifest = result.manifest
    q = result.fits["support"].map(len).mean()
    assert manifest["q_observed"] == pytest.approx(q)
    assert q > 10
    assert manifest["max_false"] == pytest.approx(2 * 4 * (1 - 0.8 + 0.01) / 1.02 * q**2 / 300)
    assert manifest["settings"]["gap"] == manifest["settings"]["block_length"]
    assert "cluster" not in result.scores


def test_any_two_of_q_phi_and_the_budget_give_the_third():
    x, y = noise(150)
    settings = sparkbpa.select(x, y, q=8, max_false=0.5).manifest["settings"]
    assert settings["phi"] == sparkbpa.bound(150, q=8, max_false=0.5)["phi"]
    settings = sparkbpa.select(x, y, phi=0.7, max_false_share=0.01).manifest["settings"]
    assert settings["q"] == sparkbpa.bound(150, phi=0.7, max_false=1.5)["q"]


def test_rethresholding_equals_a_fresh_run(tmp_path):
    x, y = noise(100)
    sparkbpa.select(x, y, q=10, phi=0.9, null_runs=1, output=tmp_path)
    for change in ({"phi": 0.3}, {"max_false": 3}, {"score": "sbs", "phi": 0.1}):
        fresh = sparkbpa.select(x, y, q=10, null_runs=1, **change)
        again = sparkbpa.rethreshold(tmp_path, **change)
        assert list(again.selected["series_id"]) == list(fresh.selected["series_id"])
        for key in ("max_false", "targets", "warnings"):
            assert again.manifest[key] == fresh.manifest[key]


def test_useless_series_are_recorded_and_copies_become_aliases():
    x, y = noise()
    x = x.assign(flat=3.0, zero=0.0, spike=np.eye(200)[50], twin=5 - 2 * x["s0001"])
    x["late"] = x["s0005"].where(np.arange(200) > 150)
    result = sparkbpa.select(x, y, q=4)
    reasons = dict(result.left_out.to_numpy())
    assert reasons["flat"] == reasons["zero"] == "constant"
    assert "under half" in reasons["late"]
    assert names(result) == {"s0001", "s0002"}
    assert result.scores.set_index("series_id").loc["s0001", "aliases"] == ["twin"]


def test_more_copies_than_a_scan_returns_still_give_the_lowest_id():
    x, y = noise(300, 80)
    copies = pd.concat({f"copy {k:04d}": x["s0001"] for k in range(900)}, axis=1)
    result = sparkbpa.select(x.join(copies), y, q=2, pairs=2)
    assert result.scores.iloc[0][["series_id", "bpa"]].tolist() == ["copy 0000", 1]


def test_q_of_one_and_q_near_p():
    x, y = noise(20)
    assert names(sparkbpa.select(x, y, q=1)) == {"s0001"}
    manifest = sparkbpa.select(x, y, q=19, phi=0.8).manifest
    assert manifest["max_false"] is None
    assert "1/sqrt(3)" in manifest["max_false_reason"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 150}, "rows beyond its controls. Use --q from 1 to"),
        ({"block_length": 150}, "Lower --block-length"),
        ({"q": 5, "phi": 0.6, "max_false": 1}, "drop one"),
        ({"q": 50, "max_false": 1e-6}, "at least"),
        ({"transform": "log"}, "undefined for 'y'"),
        ({"lags": [500]}, "fewer lags"),
        ({"phi": 1.5}, "at most 1"),
        ({"q": 2.5}, "whole number"),
        ({"selector": "laso"}, "Did you mean 'lasso'"),
        ({"block_lenght": 5}, "Did you mean 'block_length'"),
    ],
)
def test_impossible_requests_name_the_remedy(options, message):
    with pytest.raises(InputError, match=message):
        sparkbpa.select(*noise(200), **options)


def test_few_blocks_draw_a_warning():
    manifest = sparkbpa.select(*noise(n_times=520), preset="paper", block_length=52, q=3).manifest
    assert manifest["distinct_pairs"] == 15
    assert any("15 distinct" in text for text in manifest["warnings"])


def test_persistent_series_are_prewhitened_and_their_drivers_found():
    planted = search_panel(5000, 520, persistence=0.9)
    result = sparkbpa.select(planted.candidates, planted.target)
    assert result.manifest["targets"]["target"]["filter"] == [pytest.approx(0.9, abs=0.06)]
    assert planted.grade(result.selected) == (5, 0)


def test_near_copies_vote_together_and_seasonal_decoys_stay_out():
    planted = search_panel(1500, drivers=2, copies=40, decoys=500, persistence=0.7)
    result = sparkbpa.select(planted.candidates, planted.target)
    assert planted.grade(result.selected) == (2, 0)
    clusters = result.selected.groupby("cluster")
    assert (clusters["bpa"].max() < clusters["cluster_bpa"].max()).all()
    np.testing.assert_allclose(clusters["weight"].sum(), 1)
    assert clusters["representative"].sum().tolist() == [1, 1]
    uncontrolled = sparkbpa.select(planted.candidates, planted.target, season="off")
    assert planted.grade(uncontrolled.selected)[1] > 0


def test_a_random_walk_draws_a_warning_that_differencing_answers():
    x, y = (table.cumsum() for table in noise())
    assert any("non-stationary" in text for text in sparkbpa.select(x, y).manifest["warnings"])
    result = sparkbpa.select(x, y, difference=True, q=3)
    assert not result.manifest["warnings"]
    assert names(result) == {"s0001", "s0002"}


def test_null_runs_select_nothing_where_the_real_run_does():
    planted = search_panel(800, 300, effect=1)
    result = sparkbpa.select(planted.candidates, planted.target, null_runs=2, pairs=15, phi=0.7)
    assert len(result.selected) == 5
    assert [run["selected"] for run in result.manifest["targets"]["target"]["null_runs"]] == [0, 0]


def test_var_x_recovers_its_structure_in_no_more_scans_than_one_target():
    random = np.random.default_rng(3)
    x = random.normal(size=(400, 2000))
    y = random.normal(size=(400, 3))
    for t in range(1, 400):
        y[t] += 0.3 * y[t - 1] + 0.5 * np.roll(y[t - 1], 1) + 0.8 * x[t, :3]
    x = weekly(x)
    y = weekly(y, ["a", "b", "c"])
    options = {"q": 10, "phi": 0.7, "pairs": 15, "target_lags": 1}
    result = sparkbpa.select(x, y, target_col=["a", "b", "c"], **options)
    assert set(result.selected[["target", "series_id", "lag"]].itertuples(index=False)) == {
        *(("a", "c", 1), ("b", "a", 1), ("c", "b", 1)),
        *(("a", "s0000", 0), ("b", "s0001", 0), ("c", "s0002", 0)),
    }
    alone = [sparkbpa.select(x, y[name], **options).manifest["passes"] for name in y]
    assert result.manifest["passes"] <= max(alone)


def strongest(x, y, q):
    return np.argsort(-np.abs(x.T @ y))[:q]


@pytest.mark.parametrize(
    "selector",
    [
        strongest,
        f"{__name__}:strongest",
        OrthogonalMatchingPursuit(n_nonzero_coefs=3),
        ExtraTreesRegressor(10),
    ],
)
def test_a_users_own_selector(selector):
    result = sparkbpa.select(*noise(400), selector=selector, q=3, phi=0.8, pairs=5)
    assert names(result) == {"s0001", "s0002"}


def test_a_users_selector_sees_only_what_its_fits_own_rows_chose():
    x, y = noise(400)
    options = {"selector": strongest, "q": 4, "pairs": 1, "block_length": 10, "gap": 2} | PLAIN
    before = sparkbpa.select(x, y, **options).fits.iloc[0]
    elsewhere = np.setdiff1d(np.arange(200), before["rows"])
    x.iloc[elsewhere] = x.iloc[elsewhere, ::-1].to_numpy()
    after = sparkbpa.select(x, y, **options).fits.iloc[0]
    pd.testing.assert_frame_equal(pd.DataFrame(after["support"]), pd.DataFrame(before["support"]))


def test_the_selector_works_in_a_pipeline():
    x, y = noise()
    pipeline = make_pipeline(sparkbpa.StabilitySelector(q=4, pairs=10), LinearRegression())
    assert cross_val_score(pipeline, x, y, cv=3).min() > 0.7
    assert list(pipeline.fit(x, y)[0].get_feature_names_out()) == ["s0001", "s0002"]
    assert list(pipeline.fit(x.to_numpy(), y.to_numpy())[0].get_support(indices=True)) == [1, 2]


def test_the_selector_gives_the_scores_of_select_whatever_the_columns_are_called():
    x, y = noise()
    expected = sparkbpa.select(x, y).scores.set_index("series_id")["bpa"]
    renamed = x.rename(columns={"s0001": "year", "s0002": "time", "s0003": "value"})
    selector = sparkbpa.StabilitySelector().fit(renamed, y)
    np.testing.assert_allclose(selector.scores_, expected.reindex(x.columns, fill_value=0))


@pytest.mark.parametrize("selector", ["lasso", "group-lasso", "adaptive-lasso", strongest])
def test_fits_on_which_nothing_varies_select_nothing(selector):
    x, y = noise(300)
    x.iloc[:190] = 0
    result = sparkbpa.select(x, y, q=2, pairs=4, block_length=20, gap=0, selector=selector, **PLAIN)
    for _, fit in result.fits.iterrows():
        assert bool(fit["support"]) == (fit["rows"][-1] >= 190)
