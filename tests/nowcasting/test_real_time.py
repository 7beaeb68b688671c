"""Vintages, unfinished periods and publication delays."""

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa import InputError, search_panel
from sparkbpa.model.panel import fetch
from sparkbpa.model.releases import Releases

QUICK = {"pairs": 6, "transform": "log1p"}
WEEK, DAY = pd.Timedelta(weeks=1), pd.Timedelta(days=1)


def stable(result):
    return result.nowcasts[result.nowcasts["method"] == "stable"].set_index("time")


def with_vintages(frame, shares, seed):
    """Long rows for each week. A value of age k is about `shares[k]` of its final one."""
    random, final = np.random.default_rng(seed), frame.rename_axis("time")
    final = final.melt(var_name="series", ignore_index=False).reset_index()
    versions = []
    for age, share in enumerate([*shares, 1]):
        noise = np.exp(random.normal(0, 0.1 * (1 - share), len(final)))
        date = (final["time"] + (age + 1) * WEEK).clip(lower=frame.index[100])
        versions.append(final.assign(as_of=date, value=(final["value"] * share * noise).round()))
    return pd.concat(versions).drop_duplicates(["series", "time", "as_of"], keep="last")


@pytest.fixture(scope="module")
def counts():
    planted = search_panel(20, 180, drivers=2, effect=1.0, persistence=0.8, seed=3)
    x, y = np.exp(5 + planted.candidates / 4).round(), np.exp(7 + planted.target / 6).round()
    return x, y.rename("y"), with_vintages(y.to_frame("y"), [0.2, 0.6, 0.9], 0)


def test_every_step_that_is_still_revised_gets_an_estimate_of_its_final_value(counts):
    x, y, vintages = counts
    result = sparkbpa.nowcast(x, vintages, target_col="y", as_of=y.index[170], **QUICK)
    open_steps = stable(result).query("not final")
    assert list(open_steps.index) == list(y.index[167:170])
    np.testing.assert_allclose(open_steps["actual"] / y[167:170], [0.9, 0.6, 0.2], rtol=0.25)
    np.testing.assert_allclose(open_steps["estimate"], y[167:170], rtol=0.12)
    assert open_steps.eval("upper / lower").is_monotonic_increasing
    errors = result.metrics.set_index("method")["mae"]
    assert errors["stable"] < 0.3 * errors[["last", "ar", "seasonal-ar"]].min()


def test_early_figures_with_a_bad_record_count_for_little(counts):
    x, y, vintages = counts
    is_first = vintages["as_of"] - vintages["time"] == WEEK
    wild = np.exp(np.random.default_rng(1).normal(0, 1.5, len(vintages)))
    vintages = vintages.assign(
        value=vintages["value"].mask(is_first, (vintages["value"] * wild).round())
    )
    parts = sparkbpa.nowcast(x, vintages, as_of=y.index[170], **QUICK).contributions
    pulls = parts.query("part == 'early figure' and @y.index[140] < time < @y.index[165]")["value"]
    assert 0 < pulls.abs().mean() < 0.05


@pytest.mark.parametrize("revised", ["target", "candidates", "both"])
def test_nothing_published_after_a_date_changes_an_estimate_made_on_it(counts, revised):
    x, y, vintages = counts
    tables = {"candidates": with_vintages(x, [0.8], 1), "target": vintages}
    date, random = y.index[150], np.random.default_rng(2)

    def run(changes, **options):
        data = {"candidates": x, "target": y}
        for key in tables if revised == "both" else [revised]:
            rows = tables[key]
            if changes:
                later = rows["as_of"] > date
                rows = rows.assign(
                    value=rows["value"].mask(later, random.integers(1, 999, len(rows)))
                )
                rewritten = rows[~later].drop_duplicates(["series", "time"])
                rows = pd.concat([rows, rewritten.assign(as_of=date + 3 * DAY, value=5)])
            data[key] = rows
        return sparkbpa.nowcast(**data, train_end=y.index[115], **QUICK, **options)

    on_the_day = [run(changes, as_of=date) for changes in (False, True)]
    for name in ("nowcasts", "contributions", "scores"):
        pd.testing.assert_frame_equal(*(getattr(own, name) for own in on_the_day), check_exact=True)
    before, after = (run(changes).nowcasts for changes in (False, True))
    made = [
        own[own["as_of"] <= date].drop(columns="actual").reset_index(drop=True)
        for own in (before, after)
    ]
    assert len(made[0]) > 100
    pd.testing.assert_frame_equal(*made, check_exact=True)
    assert not before["estimate"].equals(after["estimate"])


def test_a_large_table_of_vintages_gives_the_small_ones_estimates(spark, counts):
    x, y, _ = counts
    rows = with_vintages(x.iloc[:, :6], [0.8], 1).rename(columns={"series": "series_id"})
    options = {"as_of": y.index[130], "train": 0.85, **QUICK}
    small, large = (
        sparkbpa.nowcast(own, y, **options) for own in (rows, spark.createDataFrame(rows))
    )
    pd.testing.assert_frame_equal(large.nowcasts, small.nowcasts)


def test_without_vintages_a_falling_end_draws_a_warning_and_can_be_distrusted(counts):
    x, y, _ = counts
    unfinished = y * [*[1] * 178, 0.4, 0.08]
    assert "--distrust" not in str(sparkbpa.nowcast(x, y, **QUICK).manifest["warnings"])
    assert "--distrust 2" in str(sparkbpa.nowcast(x, unfinished, **QUICK).manifest["warnings"])
    result = sparkbpa.nowcast(x, unfinished, distrust=2, **QUICK)
    assert "--distrust" not in str(result.manifest["warnings"])
    rows = stable(result).query("not final")
    np.testing.assert_array_equal(rows["actual"], unfinished[-2:])
    np.testing.assert_allclose(rows["estimate"], y[-2:], rtol=0.4)


@pytest.mark.parametrize(("fine", "coarse", "size"), [("MS", "QS", 3), ("D", "7D", 7)])
def test_a_period_is_estimated_from_its_first_value_on(fine, coarse, size):
    random = np.random.default_rng(0)
    times = pd.date_range("1967-01-01", periods=200 * size, freq=fine)
    x = pd.DataFrame(random.normal(size=(len(times), 5)), times, [*"abcde"])
    y = x["a"].to_numpy().reshape(-1, size).mean(axis=1) + random.normal(size=200) / 20
    y = pd.Series(y, pd.date_range(times[0], periods=200, freq=coarse), name="y")
    widths = []
    for seen in (1, size - 1, size):
        result = sparkbpa.nowcast(x[: len(x) - size + seen], y[:-1], pairs=6)
        row = stable(result).iloc[-1]
        assert (row.name, row["final"]) == (y.index[-1], False)
        assert row["lower"] < y.iloc[-1] < row["upper"]
        widths.append(row["upper"] - row["lower"])
    assert widths[0] > widths[1] > widths[2]


@pytest.mark.parametrize("how", ["mapping", "file", "packed"])
def test_a_backtest_respects_each_series_delay(counts, how, tmp_path, monkeypatch):
    x, y, _ = counts
    x = x.assign(leak=(y * 3 + np.arange(180) % 5).astype(float))
    expected = sparkbpa.nowcast(x.assign(leak=x["leak"].shift(2)), y, **QUICK).nowcasts
    delays = {"LEAK": 2}
    if how == "file":
        delays = tmp_path / "delays.csv"
        delays.write_text("series,delay\nleak,2\n")
    if how == "packed":
        sparkbpa.pack(x, tmp_path / "pack")
        x = tmp_path / "pack"
        monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 20_000)
        monkeypatch.setattr("sparkbpa.commands.run.needs_spark", lambda reading: False)
    result = sparkbpa.nowcast(x, y, delays=delays, **QUICK)
    pd.testing.assert_frame_equal(result.nowcasts, expected)
    with pytest.raises(InputError, match="Did you mean 'leak'"):
        sparkbpa.nowcast(x, y, delays="laek=1")


def test_a_finer_series_is_delayed_by_its_own_steps():
    months = pd.Series(
        np.arange(24.0), pd.date_range("2020-01-01", periods=24, freq="MS"), name="a"
    )
    found = sparkbpa.inspect(months.to_frame(), step="P3M", aggregate="last", delays="a=1")
    assert found["series"]["a"] == months.shift(1)[5::3].mean()


@pytest.mark.parametrize("shift", [0, 2])
def test_finer_values_combine_as_pandas_combines_them(shift):
    values = pd.Series(np.random.default_rng(0).normal(size=30))
    series, late = Releases.final(values.to_numpy(), np.arange(0, 31, 3)), values.shift(shift)
    means = late.rolling(3, min_periods=1).mean()
    expected = {"last": late, "mean": means, "smooth": means.rolling(3, min_periods=1).mean()}
    for rule, own in expected.items():
        np.testing.assert_allclose(series.on_grid(values.to_numpy(), shift, rule), own[2::3])


def test_candidates_with_vintages_are_not_fetched_from_the_panel_too(counts, monkeypatch, tmp_path):
    x, y, _ = counts
    asked = []

    def recording_fetch(panel, names):
        asked.extend(names)
        return fetch(panel, names)

    monkeypatch.setattr("sparkbpa.nowcasting.run.fetch", recording_fetch)
    paths = [tmp_path / "revised.csv", tmp_path / "final.csv"]
    with_vintages(x.iloc[:, :3], [0.8], 1).to_csv(paths[0], index=False)
    x.iloc[:, 3:6].to_csv(paths[1])
    sparkbpa.nowcast(paths, y, as_of=y.index[110], train=0.9, **QUICK)
    assert asked == sorted(x.columns[3:6])
