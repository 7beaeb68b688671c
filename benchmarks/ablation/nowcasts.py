"""The nowcast's rules, measured on the suite's training spans and on small synthetic cases."""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.ablation import nowcast_cases as cases
from benchmarks.ablation.rule import Rule, without
from benchmarks.common import in_parallel, show
from benchmarks.nowcasts import nowcast_target, suite_targets
from sparkbpa.nowcasting import methods, models, replay, run
from sparkbpa.nowcasting.results import tabulate

SEEDS = range(1, 6)  # the tests use seed 0
LEVEL = 0.9
TESTS = "tests/nowcasting/test_rules.py"

RULES: list[Rule] = []
CASES: dict[str, Callable[[cases.Random], cases.Case]] = {}  # by rule
# These guard against disasters that the suite's training spans do not hold.
GUARDS = {"season-prior", "clipped-series", "clipped-surprises", "witnesses", "least-variance"}


def add(
    name: str, patched: str, replacement: Any, case: Callable[[cases.Random], cases.Case]
) -> None:
    """Declare a rule that is switched off by patching one name in sparkbpa.nowcasting."""
    test = f"{TESTS}::test_the_error_stays_small[{case.__name__}]"
    RULES.append(Rule(name, {f"sparkbpa.nowcasting.{patched}": replacement}, test))
    CASES[name] = case


def add_limit(name: str, patched: str, replacement: float, test: str) -> None:
    """Declare a rule on intervals or limits, whose test is in test_limits.py."""
    patches = {f"sparkbpa.nowcasting.{patched}": replacement}
    RULES.append(Rule(name, patches, f"tests/nowcasting/test_limits.py::test_{test}"))


def members_but(member: object) -> tuple[object, ...]:
    return tuple(other for other in models.ROBUST_MEMBERS if other is not member)


def equal_weights(loss: np.ndarray) -> np.ndarray:
    return np.full(len(loss), 1 / len(loss))


def unclipped(history: Any, name: str) -> np.ndarray:
    return history.filled[name]


MEMBERS = "models.ROBUST_MEMBERS"
add("own-past", MEMBERS, members_but(models.own_past), cases.driver_turns_to_noise)
add("weak-terms", MEMBERS, members_but(models.with_weak_terms), cases.weak_predictors)
add("clusters", MEMBERS, members_but(models.with_stable_clusters), cases.wandering_candidates)
add("leading", MEMBERS, members_but(models.with_leading_predictors), cases.delayed_effect)
add("light-ridge", "rolling.WEAK_RIDGES", (8.0,), cases.many_drivers)
add("level-weights", "models.Members.is_in_logs", False, cases.epidemics)
add("weights-by-record", "ensemble.by_record", equal_weights, cases.strong_driver)
add("forgetting", "models.HALF_LIVES", (np.inf,), cases.drifting_effect)
add("learnt-season", "inputs._shortest_period", lambda *_: None, cases.monthly_season)
add("slow-mean", "history._slow_mean_terms", lambda *_: [], cases.noisy_level)
add("huber-weights", "history.HUBER", np.inf, cases.target_outliers)
add("season-prior", "rolling.PRIOR_ROWS", 0.0, cases.second_year)
add("clipped-series", "history.History._clipped", unclipped, cases.glitch)
add("clipped-surprises", "history.MAX_SURPRISE", np.inf, cases.glitch)
add("witnesses", "history.History._common_jump", lambda _: 1.0, cases.common_shock)
add("least-variance", "rolling.LEAST_VARIANCE", 0.0, cases.dormant_series)
RULES.append(
    Rule(
        "long-gaps",
        {"sparkbpa.nowcasting.rolling._seldom_spanned": lambda *_: False},
        f"{TESTS}::test_after_a_long_break_the_last_values_before_it_hardly_count",
    )
)
RULES.append(
    Rule(
        "interval-scale",
        {"sparkbpa.nowcasting.accuracy._usual_size": lambda *_: 1.0},
        f"{TESTS}::test_intervals_cover_their_level_in_turbulent_spells_too",
    )
)
RULES.append(
    Rule(
        "following-change",
        {"sparkbpa.nowcasting.following.next_change": lambda *_: None},
        "tests/nowcasting/test_change.py::test_the_nowcast_selects_again_after_a_change_and_says_so",
    )
)
add_limit("rising-target", "accuracy.RISE", 0.0, "intervals_widen_when_a_fast_rise_is_expected")
add_limit(
    "upward", "accuracy.UPWARD_IN_LOGS", 1.0, "intervals_in_logs_cover_more_of_the_fastest_rises"
)
add_limit("upper-tail", "units.WIDEST_IN_LOGS", np.inf, "one_bad_report_leaves_a_sane_upper_tail")
add_limit("ceiling", "units.MOST_OVER_RECORD", np.inf, "a_gap_in_reporting_gives_nothing_absurd")
BY_NAME = {rule.name: rule for rule in RULES}


def losses(rows: pd.DataFrame) -> dict[str, float]:
    """The mean absolute error and the mean interval score of some rows of `nowcasts`."""
    below = (rows["lower"] - rows["actual"]).clip(lower=0)
    above = (rows["actual"] - rows["upper"]).clip(lower=0)
    interval_scores = rows["upper"] - rows["lower"] + 2 / (1 - LEVEL) * (below + above)
    return {
        "MAE": (rows["estimate"] - rows["actual"]).abs().mean(),
        "interval score": interval_scores.mean(),
    }


def on_training_span(entry: dict[str, Any], target: str, names: list[str]) -> list[dict[str, Any]]:
    """The log of one target's losses without each rule, over those with all. It selects once."""
    with patch.object(replay, "each_method", stable_alone):
        with patch.object(run, "replay", wraps=replay.replay) as replayed:
            with_all = losses(nowcast_target(entry, target, design=True).nowcasts)
        assignment, series = replayed.call_args.args
        rows = []
        for name in names:
            with without(BY_NAME[name]):
                backtests = replay.replay(assignment, series).backtests
                lacking = losses(tabulate(assignment.inputs.horizon, backtests).tables["nowcasts"])
            log_ratios = {key: np.log(lacking[key] / with_all[key]) for key in with_all}
            rows.append({"rule": name, "set": entry["name"], **log_ratios})
    return rows


def stable_alone(task: methods.Task) -> list[tuple[str, Any]]:
    return [("stable", methods.Stable(task))]


def measure_on_suite(names: list[str]) -> None:
    by_target = in_parallel(on_training_span, [(*pair, names) for pair in suite_targets()])
    rows = pd.concat(map(pd.DataFrame, by_target))
    table = []
    for name, its_rows in rows.groupby("rule", sort=False):
        by_set = its_rows.groupby("set")[["MAE", "interval score"]].mean()
        table.append(
            {
                "without": name,
                "MAE": f"{np.expm1(by_set['MAE'].mean()):+.1%}",
                "standard error": f"{by_set['MAE'].sem():.1%}",
                "sets worse": f"{(by_set['MAE'] > 0).sum()} of {len(by_set)}",
                "worst target": f"{np.expm1(its_rows['MAE'].max()):+.0%}",
                "interval score": f"{np.expm1(by_set['interval score'].mean()):+.1%}",
            }
        )
    show(table, "The suite's training spans: the change without each rule")


def on_case(name: str) -> dict[str, Any]:
    case = CASES[name]
    with_all = np.mean([cases.mean_error(case, seed) for seed in SEEDS])
    with without(BY_NAME[name]):
        lacking = np.mean([cases.mean_error(case, seed) for seed in SEEDS])
    return {"rule": name, "case": case.__name__, "MAE with": with_all, "MAE without": lacking}


def measure(rules: list[Rule]) -> None:
    with_cases = [(rule.name,) for rule in rules if rule.name in CASES]
    if with_cases:
        show(in_parallel(on_case, with_cases), "Synthetic cases")
    # `python -m benchmarks.rough change` measures the rule that makes further selections.
    for_suite = [rule.name for rule in rules if rule.name not in GUARDS | {"following-change"}]
    if for_suite:
        measure_on_suite(for_suite)
