"""Pooling's rules, measured on the training spans of the sets that have five targets or more."""

from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import sparkbpa
from benchmarks.ablation.rule import Rule, without
from benchmarks.common import in_parallel, show
from benchmarks.pooling import SETS, data_set
from sparkbpa.model.series import TRANSFORMS
from sparkbpa.nowcasting.pooling import weights
from sparkbpa.nowcasting.pooling.turns import Member

TESTS = "tests/nowcasting/test_pooling.py"
SMALL_ERROR = TESTS + "::test_the_error_stays_small[{}]"
RIDGE = TESTS + "::test_the_shared_regression_is_a_weighted_ridge_on_the_rows_known_so_far"


def rule(name: str, patched: str, replacement: Any, test: str) -> Rule:
    return Rule(name, {f"sparkbpa.nowcasting.pooling.{patched}": replacement}, test)


RULES = [
    rule("own-queries", "regression.RIDGE_PER_QUERY", 1e9, SMALL_ERROR.format("own_copies")),
    rule(
        "pool-by-record", "weights._weights", lambda *_: 0.3, SMALL_ERROR.format("nothing_to_gain")
    ),
    rule("own-record", "weights.OWN_SHARE", 0, SMALL_ERROR.format("one_needs_no_help")),
    rule("shared-record", "weights.OWN_SHARE", 1, SMALL_ERROR.format("newcomer")),
    rule(
        "pool-reach",
        "weights._reach",
        lambda _: 1.0,
        f"{TESTS}::test_further_ahead_estimates_move_less",
    ),
    rule("pool-trust", "weights._trust", lambda *_: 1.0, SMALL_ERROR.format("one_lucky_week")),
    rule("pool-huber-weights", "regression.HUBER", np.inf, RIDGE),
    rule("pool-level-weights", "regression.LEVEL_RANGE", 0, RIDGE),
]


def mean_errors(members: Sequence[Member], first_lag: int, ahead: int) -> np.ndarray:
    """Each target's MAE on its reported steps."""
    errors = []
    for member, pulls in zip(members, weights.pulls(members, first_lag, ahead), strict=True):
        estimates = TRANSFORMS[member.transform].inverse(member.estimates + pulls)
        misses = np.abs(estimates - member.rows.outcomes[member.steps])
        errors.append(np.nanmean(misses[member.steps >= member.first_reported]))
    return np.array(errors)


def on_training_span(name: str, horizon: int, rule_names: list[str]) -> list[dict[str, Any]]:
    """The targets' errors without each rule, over those with all. It nowcasts once."""
    x, y = data_set(name, design=True)
    with patch.object(weights, "pulls", wraps=weights.pulls) as pulls:
        sparkbpa.nowcast(x, y, separate=True, horizon=horizon, end=y.index[-1])
    pool = pulls.call_args_list[0].args
    with_all = mean_errors(*pool)
    rows = []
    for each in (each for each in RULES if each.name in rule_names):
        with without(each):
            ratios = mean_errors(*pool) / with_all
        change = np.expm1(np.log(ratios).mean())
        rows.append(
            {
                "without": each.name,
                "set": f"{name}, {horizon}",
                "change": change,
                "worst": ratios.max() - 1,
            }
        )
    return rows


def measure(rules: list[Rule]) -> None:
    cases = [("states", 0), *((name, 0) for name in SETS), ("dengue", 4), ("flu-hospital", 4)]
    names = [each.name for each in rules]
    by_set = in_parallel(on_training_span, [(*case, names) for case in cases])
    rows = pd.concat(map(pd.DataFrame, by_set))
    table = rows.pivot(index="without", columns="set", values="change")
    table["mean"] = table.mean(axis=1)
    table["worst target"] = rows.groupby("without")["worst"].max()
    show(table.map("{:+.1%}".format).reset_index(), "The change in MAE without each rule")
