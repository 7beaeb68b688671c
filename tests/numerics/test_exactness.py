"""Every fit is the solution over all predictors, whatever the scans kept."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, Lasso, lasso_path

import sparkbpa
from sparkbpa.model import panel
from sparkbpa.stability import engine
from tests.audit import PLAIN, correlated_panel, each_fit, matrices, violation, weekly


@pytest.fixture(scope="module")
def data():
    return correlated_panel()


@pytest.mark.parametrize("rule", ["per-fit", "shared"])
def test_fits_are_optimal_over_all_predictors(data, rule):
    options = {"lags": [0, 1, 2], "target_lags": 2, "q": 8, "pairs": 10}
    result = sparkbpa.select(*data, preset="paper", lambda_rule=rule, **options)
    assert result.manifest["passes"] > 1
    assert result.manifest["n_predictors"] == 400 * 3 + 2
    for fit in each_fit(result, *data, lags=(0, 1, 2), own_lags=(1, 2)):
        assert violation(*fit) < 1e-5


def test_finds_a_predictor_with_no_marginal_correlation_and_one_at_a_huge_level():
    x, y = correlated_panel(n_times=600)
    assert abs(x["s0002"].corr(y)) < 1e-9
    result = sparkbpa.select(x, y, lags=[0, 1], q=12, phi=0.8, pairs=10, **PLAIN)
    found = set(zip(result.selected["series_id"], result.selected["lag"], strict=True))
    assert found >= {("s0000", 1), ("s0001", 0), ("s0002", 0), ("s0003", 0)}
    assert max(violation(*fit) for fit in each_fit(result, x, y, lags=(0, 1))) < 1e-5


def test_fits_equal_scikit_learn_on_the_whole_matrix(data):
    result = sparkbpa.select(*data, q=10, pairs=3, **PLAIN)
    for z, y, coef, lam in each_fit(result, *data):
        assert np.count_nonzero(coef) == 10
        expected = Lasso(lam, tol=1e-12, max_iter=100_000).fit(z, y).coef_
        np.testing.assert_allclose(coef, expected, atol=1e-7)


def test_the_shared_lambda_is_the_last_on_the_grid_before_more_than_q(data):
    result = sparkbpa.select(*data, preset="paper", q=10, pairs=2)
    _, z, y = matrices(*data, np.arange(200))
    grid = np.abs(z.T @ y).max() / 200 * np.geomspace(1, 0.01, 100)
    sizes = np.count_nonzero(lasso_path(z, y, alphas=grid[:80], tol=1e-10)[1], axis=0)
    np.testing.assert_allclose(result.fits["lambda"], grid[np.argmax(sizes > 10) - 1], rtol=1e-9)


def test_elastic_net_equals_scikit_learn(data):
    result = sparkbpa.select(*data, selector="elastic-net", ridge=0.3, q=10, pairs=3, **PLAIN)
    for z, y, coef, lam in each_fit(result, *data):
        assert violation(z, y, coef, lam, ridge=0.3) < 1e-5
        model = ElasticNet(lam + 0.3, l1_ratio=lam / (lam + 0.3), tol=1e-12, max_iter=100_000)
        np.testing.assert_allclose(coef, model.fit(z, y).coef_, atol=1e-7)


def proximal_group_lasso(z, y, weight):
    coef = np.zeros(z.shape[1])
    step = len(y) / np.linalg.norm(z, 2) ** 2
    ahead = coef
    for k in range(4000):
        moved = (ahead + step * z.T @ (y - z @ ahead) / len(y)).reshape(2, -1)
        shrink = np.maximum(1 - step * weight / np.linalg.norm(moved, axis=0), 0)
        last = coef
        coef = (moved * shrink).ravel()
        ahead = coef + k / (k + 3) * (coef - last)
    return coef


def test_group_lasso_is_optimal_and_equals_a_proximal_solver(data):
    result = sparkbpa.select(*data, selector="group-lasso", lags=[0, 1], q=10, pairs=2, **PLAIN)
    for z, y, coef, lam in each_fit(result, *data, lags=(0, 1)):
        gradient = (z.T @ (y - z @ coef) / len(y)).reshape(2, -1)
        groups = coef.reshape(2, -1)
        active = groups.any(axis=0)
        weight = lam * 2**0.5
        assert active.sum() == 5
        assert np.linalg.norm(gradient[:, ~active], axis=0).max() < weight * (1 + 1e-4)
        direction = groups[:, active] / np.linalg.norm(groups[:, active], axis=0)
        np.testing.assert_allclose(gradient[:, active] / weight, direction, atol=1e-4)
        np.testing.assert_allclose(coef, proximal_group_lasso(z, y, weight), atol=1e-4)


def test_adaptive_lasso_reweights_a_lasso_of_twice_the_size(data):
    first = sparkbpa.select(*data, q=12, pairs=2, **PLAIN)
    second = sparkbpa.select(*data, selector="adaptive-lasso", q=6, pairs=2, **PLAIN)
    for (z, y, start, _), (_, _, coef, lam) in zip(
        each_fit(first, *data), each_fit(second, *data), strict=True
    ):
        weights = np.abs(start) / np.abs(start).max()
        expected = Lasso(lam, tol=1e-12, max_iter=1_000_000).fit(z * weights, y).coef_ * weights
        np.testing.assert_allclose(coef, expected, atol=1e-6)


def test_controls_are_projected_out_on_each_fits_rows_and_do_not_count(data):
    x, y = data
    options = PLAIN | {"trend": "on", "controls": "s0001", "target_lags": 1}
    result = sparkbpa.select(x, y, q=6, pairs=3, **options)
    assert (result.manifest["n_predictors"], result.manifest["q_observed"]) == (399, 6)
    controls = pd.DataFrame({"named": x["s0001"], "lag": y.shift(1), "trend": np.arange(200.0)})
    for z, target, coef, lam in each_fit(result, x.drop(columns="s0001"), y, controls=controls):
        expected = Lasso(lam, tol=1e-12, max_iter=100_000).fit(z, target).coef_
        np.testing.assert_allclose(coef, expected, atol=1e-7)


def test_a_default_run_can_be_audited_from_its_manifest():
    planted = sparkbpa.search_panel(600, 260, decoys=100)
    result = sparkbpa.select(planted.candidates, planted.target, pairs=3, trend="off")
    facts = result.manifest["targets"]["target"]
    ((period, count),) = (season.values() for season in facts["season"])
    angles = np.outer(np.arange(260), np.arange(1, count + 1)) * 2 * np.pi / period
    design = {"controls": pd.DataFrame(np.hstack([np.sin(angles), np.cos(angles)]))}
    assert facts["filter"]
    for fit in each_fit(
        result, planted.candidates, planted.target, filter=facts["filter"], **design
    ):
        assert violation(*fit) < 1e-5


def test_tall_fits_built_from_shared_pieces_are_optimal():
    x, y = correlated_panel(n_series=12, n_times=4000)
    x["spike"] = np.arange(4000) == 10
    for options in ({"preset": "paper"}, PLAIN):
        result = sparkbpa.select(x.astype(float), y, lags=[0, 1], q=5, pairs=4, **options)
        assert result.manifest["passes"] == 1
        assert max(violation(*fit) for fit in each_fit(result, x * 1.0, y, lags=(0, 1))) < 1e-5


@given(seed=st.integers(0, 10_000), q=st.integers(1, 12), density=st.sampled_from([0.02, 0.2, 3]))
def test_sparse_counts_with_many_ties_are_solved_exactly(seed, q, density):
    random = np.random.default_rng(seed)
    x = weekly(random.poisson(density, (70, 330)).astype(float))
    x.iloc[35:, :20] += 1e7 * random.integers(2, size=20)  # a level shift dwarfs the variation
    y = weekly(x.iloc[:, 20:23].sum(axis=1) + random.integers(3, size=70))
    result = sparkbpa.select(x, y, q=q, pairs=2, block_length=5, gap=1, **PLAIN)
    for z, target, coef, lam in each_fit(result, x, y):
        assert np.count_nonzero(coef) <= q
        assert violation(z, target, coef, lam) < 1e-4


def test_scores_do_not_depend_on_order_tiles_scale_or_working_set_size(data, monkeypatch):
    def scores(x, y):
        return sparkbpa.select(x, y, lags=[0, 1], pairs=8).scores.drop(columns="mean_coef")

    x, y = data
    expected = scores(x, y)
    pd.testing.assert_frame_equal(scores(x.iloc[::-1, ::-1], y), expected)
    scales = np.geomspace(1e-30, 1e30, 400)
    pd.testing.assert_frame_equal(scores(x * scales, y * 1e-9), expected)
    monkeypatch.setattr(panel, "BATCH_VALUES", 3000)
    monkeypatch.setattr(engine, "series_per_scan", lambda size: size + 1)
    pd.testing.assert_frame_equal(scores(x, y), expected)
