"""Figures as agencies publish them: in instalments, rebased, corrected or unfinished."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa import InputError
from sparkbpa.nowcasting.revisions import unfinished_steps

CASES = Path(__file__).with_name("cases")
TIMES = pd.date_range("2019-01-05", periods=160, freq="7D", name="time")
WEEK = pd.Timedelta(weeks=1)
RANDOM = np.random.default_rng(0)
X = pd.DataFrame(np.exp(RANDOM.normal(size=(160, 5)) / 5), TIMES).add_prefix("s")
Y = (300 * X["s0"] + RANDOM.normal(0, 5, 160)).round().rename("y")
BOUNDS = ["estimate", "lower", "upper"]


def stable(result):
    return result.nowcasts[result.nowcasts["method"] == "stable"].set_index("time")


def warnings_of(result):
    return " ".join(result.manifest["warnings"])


def versions(shares):
    """Long rows of the target, which reaches each of the shares a week after the one before."""
    parts = [
        pd.DataFrame(
            {"time": TIMES, "as_of": TIMES + age * WEEK, "y": (Y.to_numpy() * share).round()}
        )
        for age, share in enumerate(shares, start=1)
    ]
    return pd.concat(parts, ignore_index=True)


def test_reports_that_may_be_additions_get_a_warning_whose_remedy_adds_them_up():
    path = CASES / "increments-a.csv"
    assert "--increments all" in " ".join(sparkbpa.inspect(path)["warnings"])
    found = sparkbpa.inspect(path, increments="all")
    assert found["series"]["new_cases"] == pytest.approx(101.133333)
    assert (found["n_times"], found["warnings"]) == (30, [])
    assert sparkbpa.inspect(path, increments="none")["warnings"] == []
    assert sparkbpa.inspect(versions([0.5, 0.9, 1]))["warnings"] == []


def test_increments_give_the_nowcast_of_their_running_totals():
    totals = versions([0.5, 0.9, 1])
    additions = totals.assign(y=totals.groupby("time")["y"].diff().fillna(totals["y"]))
    # Several rows of one report add up too, in whatever order they come.
    halves = pd.concat([additions.assign(y=additions["y"] / 2)] * 2).sample(frac=1, random_state=0)
    expected = sparkbpa.nowcast(X, totals, pairs=4, as_of=TIMES[-1])
    result = sparkbpa.nowcast(X, halves, pairs=4, as_of=TIMES[-1], increments="target")
    pd.testing.assert_frame_equal(result.nowcasts, expected.nowcasts)


def test_increments_add_up_on_spark_too(spark):
    rows = versions([0.6, 0.3, 0.1]).rename(columns={"y": "value"})
    rows = pd.concat([rows.assign(series_id=name) for name in "ab"])
    frame = spark.createDataFrame(rows)
    assert "--increments" in " ".join(sparkbpa.inspect(frame)["warnings"])
    means = sparkbpa.inspect(frame, increments="all")["series"]
    assert means == pytest.approx(dict.fromkeys("ab", rows["value"].sum() / 2 / len(TIMES)))


def test_increments_need_dates_of_publication():
    with pytest.raises(InputError, match="--as-of-col"):
        sparkbpa.inspect(X, increments="all")


def test_increments_are_not_appended_to_a_pack(tmp_path):
    rows = versions([0.6, 0.4])
    sparkbpa.pack(rows, tmp_path / "pack", increments="all")
    assert sparkbpa.inspect(tmp_path / "pack")["series"]["y"] == pytest.approx(Y.mean(), abs=0.01)
    with pytest.raises(InputError, match="without --append"):
        sparkbpa.pack(rows, tmp_path / "pack", increments="all", append=True)


def test_a_rebased_index_is_not_a_revision():
    result = sparkbpa.nowcast(CASES / "rebased-a.csv", CASES / "rebased-a-y.csv", pairs=10)
    last = stable(result).iloc[-1]
    assert result.metrics["coverage"][0] > 0.6
    assert last["upper"] - last["lower"] < 5
    assert "rebased production" in warnings_of(result)


def test_rebasing_changes_only_the_units_of_later_estimates():
    plain = versions([0.9, 1]).assign(y=lambda rows: rows["y"] + 0.5)
    date = TIMES[140]
    is_later = plain["as_of"] >= date
    history = plain[plain["as_of"] <= date].drop_duplicates("time", keep="last").assign(as_of=date)
    rescaled = pd.concat([history, plain[plain["as_of"] > date]]).assign(y=lambda r: r["y"] / 4)
    expected = stable(sparkbpa.nowcast(X, plain, pairs=4))
    found = stable(sparkbpa.nowcast(X, pd.concat([plain[~is_later], rescaled]), pairs=4))
    factors = np.where(expected["as_of"] >= date, 0.25, 1)[:, None]
    columns = [*BOUNDS, "actual"]
    np.testing.assert_allclose(found[columns], expected[columns] * factors)


@pytest.mark.parametrize(
    ("name", "quoted"), [("negative-correction-a.csv", ": -12."), ("trailing-zeros-a.csv", "0, 0.")]
)
def test_impossible_last_figures_get_a_warning_whose_remedy_works(name, quoted):
    options = {"target_col": "cases", "pairs": 10}
    warnings = warnings_of(sparkbpa.nowcast(CASES / name, **options))
    assert quoted in warnings
    count = int(warnings.partition("--distrust ")[2].partition(",")[0])
    result = sparkbpa.nowcast(CASES / name, distrust=count, **options)
    assert "--distrust" not in warnings_of(result)
    assert 629 < stable(result)["estimate"].iloc[-1] < 1469


@pytest.mark.parametrize("ending", [[0], [0, 0, 0], [0] * 9, [-12], [40, 0, 0], [0, -3]])
def test_any_run_of_empty_last_figures_is_noticed(ending):
    assert unfinished_steps(np.r_[Y, ending]) >= np.count_nonzero(np.array(ending) <= 0)


def test_zeros_and_negatives_that_are_usual_are_not_unfinished():
    random = np.random.default_rng(1)
    assert unfinished_steps(np.r_[random.poisson(0.7, 100), 1, 0, 0.0]) == 0
    assert unfinished_steps(np.r_[random.normal(1, 1, 100), -1]) == 0


def test_distrust_keeps_the_vintages():
    """The backtest must not see the final values of steps that were still being revised."""
    rows = versions([0.3, 0.6, 0.8, 1])
    result = sparkbpa.nowcast(X, rows, distrust=1, pairs=4)
    last = result.nowcasts.query("method == 'last' and final").iloc[5]
    published = rows[rows["as_of"] <= last["as_of"]].groupby("time")["y"].last()
    assert last["estimate"] == pytest.approx(published.iloc[-2])


def test_an_estimate_of_a_step_that_is_always_closed_gets_a_warning():
    path, options = CASES / "closed-steps-a.csv", {"target_col": "sales", "pairs": 10}
    assert "2023-10-01 falls" in warnings_of(sparkbpa.nowcast(path, horizon=1, **options))
    result = sparkbpa.nowcast(path, horizon=2, **options)
    assert stable(result).index[-1] == pd.Timestamp("2023-10-02")
    assert "closed" not in warnings_of(result)
