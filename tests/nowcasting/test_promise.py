"""No estimate depends on anything that was unknown on its date, or that the run may not use.

Each test draws its options from a seed, and uses the public functions alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from benchmarks.ablation import pool_cases

TIMES = pd.date_range("2018-01-06", periods=130, freq="7D", name="time")
WEEK = pd.Timedelta(weeks=1)
TRAIN_END = TIMES[89]
CUT = 112  # what is published after this step has ended gets changed
FIRST_VINTAGE = TIMES[70]
ESTIMATES = ["estimate", "lower", "upper"]
SEEDS = range(8)


@dataclass(frozen=True)
class Case:
    """Final values, and how they are published and used."""

    x: pd.DataFrame
    y: pd.DataFrame
    revised: tuple[str, ...]  # of "x" and "y"
    is_stored: bool
    selecting: dict
    nowcasting: dict


def draw(seed):
    """The first two bits of the seed choose the route, and the rest is random."""
    random = np.random.default_rng(seed)

    def maybe(**options):
        return options if random.random() < 0.4 else {}

    logs = (
        random.normal(size=(len(TIMES), 8)).cumsum(axis=0) / 10 + random.normal(size=(130, 8)) / 3
    )
    x = pd.DataFrame(np.exp(4 + logs), TIMES, [f"s{k}" for k in range(8)])
    noise = np.exp(random.normal(0, 0.15, (len(TIMES), 2)))
    y = pd.DataFrame(x[["s1", "s2"]].to_numpy() ** 2 * noise, TIMES, ["y", "z"])
    y = y[["y"]] if random.random() < 0.6 else y
    x["leak"] = y["y"] * np.exp(random.normal(0, 0.01, len(TIMES)))
    x["sparse"] = (y["y"] + 1).mask((TIMES[20] < TIMES) & (TIMES[85] > TIMES))
    x["copy"] = y["y"]

    is_stored = bool(seed % 2)
    revised = [("y",), ("x",), ("x", "y")][random.integers(3)] if seed // 2 % 2 else ()
    selecting = {"pairs": 4, "exclude": "leak", "target_col": list(y)}
    selecting |= maybe(transform="log1p") | maybe(controls="s3")
    selecting |= maybe(separate=True) if len(y.columns) > 1 else {}
    selecting |= maybe(delays={"s1": 1}) if "x" not in revised else {}
    nowcasting = maybe(horizon=[0, 2]) | maybe(delay=2) | maybe(distrust=1) | maybe(window=60)
    nowcasting |= maybe(baselines="q-lasso") | maybe(model="plain", quantiles=True)
    nowcasting |= {} if is_stored else maybe(reselect=15)
    return Case(x, y, revised, is_stored, selecting, nowcasting)


def draw_pool(seed):
    """A case with six targets that have their own copies of some queries, and other spans."""
    case = draw(seed)
    names = ["y", "a", "b", "c", "d", "e"]
    copies, y = pool_cases.regions(np.random.default_rng([seed, 1]))
    y = y.iloc[:, :6].set_axis(TIMES).set_axis(names, axis=1)
    ids = [f"{name}:{k}" for name in names for k in range(pool_cases.QUERIES)]
    copies = copies.iloc[:, : len(ids)].set_axis(TIMES).set_axis(ids, axis=1)
    x = case.x.drop(columns="copy").join(copies).assign(leak=y["y"] + case.x["s4"] / 99)
    x["a:0"] = (y["a"] + 1).mask((TIMES[20] < TIMES) & (TIMES[85] > TIMES))
    y["e"] = y["e"].mask(TIMES[35] > TIMES)
    selecting = case.selecting | {"target_col": names, "separate": seed % 3 != 0, "pairs": 2}
    nowcasting = {key: value for key, value in case.nowcasting.items() if key != "baselines"}
    return replace(case, x=x, y=y, selecting=selecting, nowcasting=nowcasting | {"pool": True})


def published(frame, is_revised, spoilt_after):
    """A table in which everything that comes out after a date is replaced by noise."""
    noise = np.random.default_rng(99).normal(0, 50, frame.shape)
    if not is_revised:
        is_later = np.broadcast_to((frame.index > spoilt_after)[:, None], frame.shape)
        return frame.mask(is_later & frame.notna(), np.abs(noise))
    versions = []
    for age, share in enumerate([0.7, 0.95, 1], start=1):
        dates = np.maximum((frame.index + age * WEEK).to_numpy(), FIRST_VINTAGE.to_numpy())
        is_later = np.broadcast_to((dates > spoilt_after)[:, None], frame.shape)
        version = (frame * share).mask(is_later & frame.notna(), np.abs(noise) * age)
        versions.append(version.assign(as_of=dates).reset_index())
    wide = pd.concat(versions).drop_duplicates(["time", "as_of"], keep="last")
    return wide.melt(["time", "as_of"], var_name="series").dropna()


def run(case, folder, spoilt_after=TIMES[-1] + 9 * WEEK):
    x = published(case.x, "x" in case.revised, spoilt_after)
    y = published(case.y, "y" in case.revised, spoilt_after)
    if not case.is_stored:
        options = case.selecting | case.nowcasting
        return sparkbpa.nowcast(x, y, train_end=TRAIN_END, **options).nowcasts
    until = {"as_of": TRAIN_END + WEEK} if case.revised else {}
    sparkbpa.select(x, y, end=TRAIN_END, output=folder, **until, **case.selecting)
    # The second step of a scheduled job names the data, and leaves the rest to the selection.
    options = {key: case.selecting.get(key) for key in ("target_col", "controls")}
    return sparkbpa.nowcast(x, y, selection=folder, **options, **case.nowcasting).nowcasts


def made_by(nowcasts, date):
    """The estimates that were made by a date. Without vintages, that of the newest candidates."""
    by_candidates = nowcasts["time"] - nowcasts["horizon"] * WEEK
    rows = nowcasts[nowcasts["as_of"].fillna(by_candidates) <= date]
    return rows.set_index(["target", "method", "horizon", "time"])[ESTIMATES].sort_index()


@pytest.mark.parametrize(
    ("draw", "seed"), [*((draw, seed) for seed in SEEDS), *((draw_pool, k) for k in (0, 1, 2, 6))]
)
def test_changing_what_is_published_after_a_date_changes_no_estimate_up_to_it(draw, seed, tmp_path):
    case = draw(seed)
    if "y" in case.revised and "copy" in case.x:
        # A copy of the final values is no copy of any vintage, and would be a leak in the data.
        case = replace(case, x=case.x.drop(columns="copy"))
    date = TIMES[CUT] + pd.Timedelta(days=1)
    before = run(case, tmp_path / "before")
    after = run(case, tmp_path / "after", spoilt_after=date)
    assert len(made_by(before, date).loc["y", "stable"]) >= 10
    pd.testing.assert_frame_equal(made_by(after, date), made_by(before, date), rtol=1e-7)
    assert not after["estimate"].equals(before["estimate"])


@pytest.mark.parametrize("seed", SEEDS)
def test_changing_an_excluded_or_left_out_series_changes_nothing(seed, tmp_path):
    case = draw(100 + seed)
    case = replace(case, x=case.x.drop(columns="copy")) if case.revised else case
    noise = np.random.default_rng(seed).uniform(1, 99, len(TIMES))
    x = case.x.assign(leak=noise, sparse=case.x["sparse"] * 0 + noise[::-1])
    if "copy" in x:
        x["copy"] = x["copy"].mask(TIMES > TRAIN_END, noise)
    before = run(case, tmp_path / "before")
    after = run(replace(case, x=x), tmp_path / "after")
    assert before["estimate"].count() > 50
    pd.testing.assert_frame_equal(after, before, rtol=1e-7)


@pytest.mark.parametrize("seed", range(2))
def test_a_pool_uses_no_series_that_is_excluded_or_left_out(seed, tmp_path):
    case = draw_pool(100 + seed)
    case = replace(case, selecting=case.selecting | {"exclude": ["leak", "b:1"]})
    noise = np.random.default_rng(seed).uniform(1, 99, len(TIMES))
    x = case.x.assign(**{"leak": noise, "b:1": noise[::-1], "a:0": case.x["a:0"] * 0 + noise})
    before = run(case, tmp_path / "before")
    pd.testing.assert_frame_equal(run(replace(case, x=x), tmp_path / "after"), before, rtol=1e-7)


@pytest.mark.parametrize("seed", range(2))
def test_a_pool_learns_nothing_early_from_a_target_whose_training_ends_later(seed):
    """The late targets' selections and scales rest on steps that the others have yet to see."""
    x, y = (frame.set_axis(TIMES) for frame in pool_cases.regions(np.random.default_rng(seed)))
    y.iloc[:60, 4:] = np.nan
    date = TIMES[99]

    def estimates(spoilt_after):
        tables = [published(frame, False, spoilt_after) for frame in (x, y)]
        return sparkbpa.nowcast(*tables, separate=True, pairs=2)

    before = estimates(TIMES[-1])
    assert before.contributions.query("part == 'pooled' and time <= @date")["value"].any()
    after = estimates(date)
    pd.testing.assert_frame_equal(
        made_by(after.nowcasts, date), made_by(before.nowcasts, date), rtol=1e-7
    )
