"""Estimates, bounds and quantiles are possible values of the target."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa import InputError
from sparkbpa.cli import main
from sparkbpa.report.figures import evidence

CASES = Path(__file__).with_name("cases")
TIMES = pd.date_range("2019-01-05", periods=200, freq="7D")
BOUNDS = ["estimate", "lower", "upper"]


def noise(seed, n_series=5):
    values = np.random.default_rng(seed).normal(size=(len(TIMES), n_series))
    return pd.DataFrame(values, TIMES).add_prefix("s")


def all_values(result):
    return np.r_[result.nowcasts[BOUNDS].stack(), result.quantiles["value"]]


def warnings_of(result):
    return " ".join(result.manifest["warnings"])


def test_a_target_that_was_never_negative_gets_nothing_negative():
    options = {"target_col": "admissions", "quantiles": True, "pairs": 10}
    path = CASES / "negative-estimates-a.csv"
    assert all_values(sparkbpa.nowcast(path, **options)).min() == 0
    assert all_values(sparkbpa.nowcast(path, limits=",", **options)).min() < 0


def test_the_default_limit_ends_once_the_target_has_been_negative():
    x = noise(0)
    y = (x["s0"] + 0.5).abs().rename("y")
    y.iloc[170] = -0.1
    rows = sparkbpa.nowcast(x, y, pairs=4, transform="none").nowcasts
    assert rows.loc[rows["time"] <= TIMES[170], "lower"].min() == 0
    assert rows.loc[rows["time"] > TIMES[170], "lower"].min() < 0


def test_a_percentage_above_100_gets_a_warning_whose_remedy_works():
    options = {"target_col": "occupancy", "quantiles": True, "pairs": 10}
    path = CASES / "share-over-100-a.csv"
    assert "--limits 0,100" in warnings_of(sparkbpa.nowcast(path, **options))
    result = sparkbpa.nowcast(path, limits="0,100", **options)
    assert all_values(result).max() == 100
    assert "--limits" not in warnings_of(result)
    totals = result.contributions.groupby("time")["value"].sum()
    np.testing.assert_allclose(totals, result.nowcasts.query("method == 'stable'")["estimate"])
    assert "limits" in {*result.contributions["part"]}


@pytest.mark.parametrize("transform", ["none", "log", "log1p", "signed-log1p", "sqrt"])
def test_any_limits_hold_under_any_transform(transform):
    x = np.exp(noise(1))
    y = (x["s0"] * np.exp(noise(2)["s0"] / 3)).rename("y")
    result = sparkbpa.nowcast(x, y, limits=(0.5, 2), transform=transform, quantiles=True, pairs=4)
    assert (all_values(result).min(), all_values(result).max()) == (0.5, 2)
    by_estimate = result.quantiles.groupby(["method", "time"])["value"]
    assert by_estimate.is_monotonic_increasing.all()
    assert "outside --limits" in warnings_of(result)


@pytest.mark.parametrize(
    ("text", "limits"), [("-1,1.5", [-1, 1.5]), (",1", [None, 1]), ("-.5,", [-0.5, None])]
)
def test_the_flag_takes_negative_and_empty_limits(text, limits, tmp_path):
    noise(3).rename_axis("time").to_csv(tmp_path / "data.csv")
    flags = ["--candidates", str(tmp_path / "data.csv"), "--target-col", "s0", "--pairs", "4"]
    assert main(["nowcast", *flags, "--limits", text, "--output", str(tmp_path / "out")]) == 0
    assert sparkbpa.load(tmp_path / "out").manifest["settings"]["limits"] == limits
    reuse = ["--selection", str(tmp_path / "out"), "--output", str(tmp_path / "again")]
    assert main(["nowcast", *flags, *reuse]) == 0


@pytest.mark.parametrize("limits", ["5", "1,2,3", "3,1", "low,high", (0, np.nan)])
def test_bad_limits_are_refused(limits):
    with pytest.raises(InputError, match="--limits takes"):
        sparkbpa.nowcast(noise(3), target_col="s0", limits=limits)


def highest_over_record(steps, share):
    """The highest quantile, if only a share of the cases is reported in some steps."""
    x = np.exp(noise(4) / 5 + 5)
    y = (20 * x["s0"]).round().rename("y")
    y.iloc[steps] = (y.iloc[steps] * share).round()
    result = sparkbpa.nowcast(x, y, transform="log1p", horizon=2, quantiles=True, pairs=4)
    return result.quantiles.query("method == 'stable'")["value"].max() / y.max()


def test_one_bad_report_leaves_a_sane_upper_tail():
    assert highest_over_record([150], 0.5) < 10


def test_a_gap_in_reporting_gives_nothing_absurd():
    assert highest_over_record(slice(140, 150), 0) < 50


def test_intervals_in_logs_cover_more_of_the_fastest_rises():
    """In a random walk, the fifth of steps that rise most holds every miss above the interval.

    So an interval with equal tails covers only 1 - 0.05 / 0.2 = 75% of them.
    """
    random = np.random.default_rng(0)
    x = pd.DataFrame(np.exp(random.normal(size=(900, 3)))).add_prefix("s")
    y = pd.Series(np.exp(9 + random.normal(0, 0.05, 900).cumsum()), name="y")
    result = sparkbpa.nowcast(x, y, transform="log", train=0.2, pairs=4)
    rows = result.nowcasts.query("method == 'stable' and final").set_index("time")
    is_covered = rows["actual"].between(rows["lower"], rows["upper"])
    growth = y.pct_change()[rows.index]
    assert 0.87 < is_covered.mean() < 0.93
    assert is_covered[growth > growth.quantile(0.8)].mean() > 0.76


def test_intervals_widen_when_a_fast_rise_is_expected():
    x = noise(5) / 10
    x.iloc[-1, 0] += 0.5
    y = (x["s0"] + noise(6)["s0"] / 50).rename("y")[:-1]
    calm = x.copy()
    calm.iloc[-1, 0] = y.iloc[-1]

    def last_width(candidates):
        rows = sparkbpa.nowcast(candidates, y, pairs=4).nowcasts.query("method == 'stable'")
        return rows["upper"].iloc[-1] - rows["lower"].iloc[-1]

    assert last_width(x) > 1.3 * last_width(calm)


@pytest.mark.parametrize(
    ("value", "text"),
    [(1.04, "1.1"), (0.014, "0.02"), (0.1 + 0.2, "0.3"), (2, "2"), (1234, "1300")],
)
def test_a_bound_is_rounded_up(value, text):
    assert evidence(value) == text


@pytest.mark.parametrize("q", range(10, 16))
def test_the_bound_command_never_understates(q, capsys):
    main(["bound", "--p", "7000", "--q", str(q), "--phi", "0.7"])
    printed = float(re.search(r"at most (\S+)", capsys.readouterr().out)[1])
    exact = sparkbpa.bound(p=7000, q=q, phi=0.7)["max_false"]
    assert exact <= printed < 1.001 * exact


def test_the_hub_recipe_meets_flusights_rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs/hubs.md").read_text()
    recipe = {}
    exec(re.search(r"```python\n(.*?)\nresult = ", page, re.S)[1], recipe)
    x = np.exp(noise(7) / 2).set_axis(TIMES - pd.Timedelta(days=6))  # Sundays open these weeks.
    y = pd.DataFrame({"Alaska": 2 * x["s0"], "nation": 900 * x["s1"]}).round()
    options = {"horizon": [1, 2, 3, 4], "quantiles": True, "separate": True, "pairs": 4}
    result = sparkbpa.nowcast(x, y, **options)
    wednesday = TIMES[-1] + pd.Timedelta(days=4)
    path = recipe["write_for_hub"](result, {"Alaska": "02", "nation": "US"}, wednesday, "a-b")

    assert path == Path("model-output/a-b/2022-11-05-a-b.csv")
    table = pd.read_csv(path, dtype=str)
    columns = "reference_date target horizon target_end_date location output_type output_type_id"
    assert list(table) == [*columns.split(), "value"]
    fixed = table[["reference_date", "target", "output_type"]].drop_duplicates()
    assert fixed.to_numpy().tolist() == [["2022-11-05", "wk inc flu hosp", "quantile"]]
    weeks = dict(zip(table["horizon"], table["target_end_date"], strict=True))
    assert weeks == {"0": "2022-11-05", "1": "2022-11-12", "2": "2022-11-19", "3": "2022-11-26"}
    assert table["value"].str.fullmatch(r"\d+").all()
    levels = ["0.01", "0.025", *(str(k / 20) for k in range(1, 20)), "0.975", "0.99"]
    forecasts = table.groupby(["location", "horizon"])
    assert {location for location, _ in forecasts.groups} == {"02", "US"}
    assert len(forecasts) == 8
    for _, forecast in forecasts:
        assert list(forecast["output_type_id"]) == levels
        assert forecast["value"].astype(int).is_monotonic_increasing
