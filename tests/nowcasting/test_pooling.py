"""Related targets borrow from each other, as far as their record supports."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import sparkbpa
from benchmarks.ablation import pool_cases as cases
from sparkbpa import InputError
from sparkbpa.model.own_names import OwnNames, shown
from sparkbpa.nowcasting.pooling import weights
from sparkbpa.nowcasting.pooling.regression import SharedRegression
from sparkbpa.nowcasting.pooling.turns import Turns
from tests.spark.events import jobs_of

QUICK = {"pairs": 4, "transform": "log1p"}


@pytest.fixture(scope="module")
def data():
    return cases.regions(np.random.default_rng(0))


@pytest.fixture(scope="module")
def pooled(data):
    return sparkbpa.nowcast(*data, separate=True, **QUICK)


@pytest.fixture(scope="module")
def separate(data):
    return sparkbpa.nowcast(*data, separate=True, pool=False, **QUICK)


def stable(result):
    return result.nowcasts.query("method == 'stable'").set_index(["target", "time"])


def mean_error(result):
    return result.metrics.query("method == 'stable'")["mae"].mean()


def test_five_targets_are_pooled_by_default_and_gain(pooled, separate):
    assert pooled.manifest["settings"]["pool"] is True
    assert mean_error(pooled) < 0.93 * mean_error(separate)
    assert 0.8 < pooled.metrics.query("method == 'stable'")["coverage"].mean() < 0.97


def test_no_pool_gives_the_estimates_of_single_runs(data, separate):
    x, y = data
    single = sparkbpa.nowcast(x, y["R3"], **QUICK)
    pd.testing.assert_frame_equal(stable(separate).loc[["R3"]], stable(single))
    assert "pooled" not in set(separate.contributions["part"])


def test_the_pooled_part_is_all_that_pooling_changes(pooled, separate):
    parts = pooled.contributions.pivot_table("value", ["target", "time"], "part", "sum")
    np.testing.assert_allclose(np.expm1(parts.sum(axis=1)), stable(pooled)["estimate"])
    without = parts.drop(columns="pooled").sum(axis=1)
    np.testing.assert_allclose(np.expm1(without), stable(separate)["estimate"])
    baselines = [each.nowcasts.query("method != 'stable'") for each in (pooled, separate)]
    pd.testing.assert_frame_equal(*baselines)


def test_the_run_says_what_it_matched(pooled):
    assert sorted(pooled.manifest["own_queries"]) == sorted(f"*:q{k}" for k in range(cases.QUERIES))
    (note,) = [note for note in pooled.manifest["notes"] if note.startswith("Pooled")]
    assert note.startswith("Pooled the 8 targets. 8 have their own copies of '*:q")


def test_a_joint_run_is_pooled_too(data):
    x, y = data
    runs = [
        sparkbpa.nowcast(x, y, target_col=list(y), pool=pool, **QUICK) for pool in (None, False)
    ]
    assert mean_error(runs[0]) < 0.95 * mean_error(runs[1])


def test_the_id_columns_of_a_long_table_name_the_copies(data, pooled):
    """Stores and items are both numbered from 0, so either number could name the target."""
    x, y = data
    long = x.rename_axis("time").melt(var_name="id", ignore_index=False).reset_index()
    long[["store", "item"]] = long.pop("id").str.extract(r"R(\d+):q(\d+)")
    y = y.rename(columns=lambda name: name[1:])
    result = sparkbpa.nowcast(long, y, id_col=["item", "store"], separate=True, **QUICK)
    assert sorted(result.manifest["own_queries"]) == sorted(f"{k}/*" for k in range(cases.QUERIES))
    assert mean_error(result) == pytest.approx(mean_error(pooled), rel=0.02)


@pytest.mark.parametrize(
    ("targets", "series_id", "expected"),
    [
        (["SP", "RJ"], "SP:dengue", {("SP", "*:dengue")}),
        (["SP", "RJ"], "SPAM:dengue", set()),
        (["ili_AK", "ili_AL"], "GTdata_AK/flu", {("ili_AK", "GTdata_*/flu")}),
        (["AK/cases", "AL/cases"], "flu (ak)", {("AK/cases", "flu (*)")}),
        (["New York", "New Jersey", "Ohio"], "ed:new_york", {("New York", "ed:*")}),
        (["São Paulo", "%"], "gripe SÃO PAULO", {("São Paulo", "gripe *")}),
        (["OR", "WA"], "WA/flu or cold", {("WA", "*/flu or cold"), ("OR", "WA/flu * cold")}),
    ],
)
def test_a_target_is_found_among_the_words_of_an_id(targets, series_id, expected):
    found = OwnNames(targets).queries(series_id)
    assert {(target, shown(query)) for target, query in found} == expected


def test_the_best_queries_are_kept_where_there_are_too_many(data, monkeypatch):
    monkeypatch.setattr("sparkbpa.nowcasting.pooling.own_series.MOST_QUERIES", cases.QUERIES)
    x, y = data
    random = np.random.default_rng(1)
    noise = x.apply(random.permutation).rename(columns=lambda name: name.replace("q", "a"))
    result = sparkbpa.nowcast(x.join(noise), y, separate=True, pairs=2)
    kinds = [query[2] for query in result.manifest["own_queries"]]
    assert len(kinds) == cases.QUERIES
    assert kinds.count("a") <= 1


def test_four_targets_and_the_plain_model_are_pooled_only_on_request(data):
    x, y = data
    for count, options, expected in [
        (4, {}, False),
        (2, {"pool": True}, True),
        (5, {"model": "plain"}, False),
    ]:
        result = sparkbpa.nowcast(
            x.iloc[:, :9], y.iloc[:, :count], separate=True, pairs=2, **options
        )
        assert result.manifest["settings"]["pool"] is expected
        assert ("pooled" in set(result.contributions["part"])) == expected
    with pytest.raises(InputError, match="--pool needs at least two"):
        sparkbpa.nowcast(x.iloc[:, :9], y["R0"], pool=True, pairs=2)


@pytest.mark.parametrize("offset", [0, -200])
def test_targets_without_a_transform_gain_whatever_their_sign(data, offset):
    x, y = data
    result = sparkbpa.nowcast(x, y + offset, separate=True, pairs=2, transform="none")
    rows = stable(result)
    pulls = result.contributions.query("part == 'pooled'").set_index(["target", "time"])["value"]
    errors = rows["estimate"] - rows["actual"]
    assert errors.abs().mean() < 0.97 * (errors - pulls).abs().mean()


def test_a_step_that_some_copies_lack_is_pooled_too(data):
    x, y = data
    x = x.copy()
    x.iloc[-1, ::3] = np.nan
    result = sparkbpa.nowcast(x, y[:-1], separate=True, **QUICK)
    newest = result.contributions.query("part == 'pooled' and time == time.max()")
    assert newest["time"].iloc[0] == x.index[-1]
    assert (newest["value"] != 0).sum() >= 6


def test_a_stored_selection_is_pooled_alike(data, pooled):
    again = sparkbpa.nowcast(*data, selection=pooled)
    pd.testing.assert_frame_equal(again.nowcasts, pooled.nowcasts)
    assert again.manifest["notes"].count(again.manifest["notes"][-1]) == 1
    assert not sparkbpa.nowcast(*data, selection=pooled, pool=False).manifest["own_queries"]


def test_spark_gives_the_same_estimates_from_a_row_for_each_target(spark, data, pooled):
    result, jobs = jobs_of(
        spark, lambda: sparkbpa.nowcast(*data, separate=True, spark=spark, **QUICK)
    )
    pd.testing.assert_frame_equal(result.nowcasts, pooled.nowcasts, rtol=1e-5)
    for stage in ("Choosing each target's scale", "Replaying 8", "Pooling", "Finding intervals"):
        plans = [job.plan for job in jobs if job.description.startswith(f"sparkbpa: {stage}")]
        assert plans
        assert all("MapInPandas" in plan for plan in plans)


def test_the_shared_regression_is_a_weighted_ridge_on_the_rows_known_so_far():
    queries, y = cases.regions(np.random.default_rng(2))
    members = cases.members(queries, y, "log1p", first_lag=2)
    last = np.log1p(y).shift(2)
    moves = np.log1p(y) - last
    usual = (moves**2).expanding(5).mean() ** 0.5
    level = last - last.expanding().mean()
    all_weights = (2 * usual / moves.abs()).clip(upper=1) / usual**2 * np.exp(level / 2)
    turns = Turns(members, first_lag=2)
    regression = SharedRegression(turns, "log1p")
    step = 90
    is_wanted = np.zeros(regression.last.shape, bool)
    is_wanted[step] = True

    def terms(step):
        past, changes = regression.past[step], regression.changes[step]
        precisions = regression.precisions[step][..., None]
        others = (past.sum(axis=0) - past) / (len(past) - 1)
        mean = np.broadcast_to(
            (changes * precisions).sum(axis=0) / precisions.sum(axis=0), changes.shape
        )
        queries = np.concatenate([changes * precisions**0.5, mean], axis=1)
        return np.hstack([past, others, queries.reshape(len(past), -1)])

    steps = range(6, step - 1)
    x = np.vstack([terms(row) for row in steps])
    row_weights = all_weights.to_numpy()[steps].ravel()
    ridges = np.r_[np.ones(12), np.full(x.shape[1] - 12, 20 * cases.QUERIES)]
    scales = np.sqrt(ridges * (row_weights @ x**2 / len(x) + 1e-9))
    ridge = Ridge(1, fit_intercept=False).fit(
        x / scales, moves.to_numpy()[steps].ravel(), row_weights
    )
    expected = last.iloc[step] + ridge.predict(terms(step) / scales)
    np.testing.assert_allclose(regression.estimates(is_wanted)[step], expected, rtol=1e-6)


def test_further_ahead_estimates_move_less():
    x, y, estimates = cases.own_copies(np.random.default_rng(0))
    members = cases.members(x, y, "log1p", 4, estimates)
    sizes = [np.abs(weights.pulls(members, 4, ahead)).mean() for ahead in (0, 4)]
    assert 0 < sizes[1] < sizes[0] / 2


@pytest.mark.parametrize("case", cases.LIMITS, ids=lambda case: case.__name__)
def test_the_error_stays_small(case):
    assert cases.error_ratio(case, seed=0) < cases.LIMITS[case]
