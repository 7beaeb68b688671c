"""What each speed trick saves, without Spark. docs/ablation/speed.md holds the results."""

import multiprocessing
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import panels
from benchmarks.ablation.rule import Rule, without
from benchmarks.common import show
from benchmarks.runs import WORK
from sparkbpa.io.read import read
from sparkbpa.lasso.selectors import Lasso
from sparkbpa.model.panel import LocalPanel, SeriesBatch
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.spark.tasks import TASK_VALUES
from sparkbpa.stability import engine
from sparkbpa.stability.algorithm import select
from sparkbpa.stability.plan import plan_each_group

PLAIN = {
    "q": 20,
    "block_length": 26,
    "gap": 4,
    "prewhiten": "off",
    "season": "off",
    "trend": "off",
    "cluster": False,
}


@dataclass(frozen=True)
class Case:
    """A run on a generated panel."""

    name: str
    build: Callable[[], Path]  # the panel's folder
    options: dict[str, Any]
    as_tasks: bool = False  # whether each scan is cut up as it would be on a cluster


class InTasks(LocalPanel):
    """A panel whose scans go through tasks of a cluster's size, one after the other."""

    def reduce(self, kernel: Any, merge: Any, most_parts: int | None = None) -> Any:
        parts = []
        task: list[SeriesBatch] = []
        for batch in self.read():
            task.append(batch)
            if sum(each.values.size for each in task) >= TASK_VALUES:
                parts.append(kernel(task))
                task = []
        return merge([*parts, kernel(task)])


def _panel(n_series: int, n_times: int, correlation: float = 0) -> Callable[[], Path]:
    return partial(panels.build, WORK, n_series, n_times, correlation)


CASES = [
    Case("million", _panel(1_000_000, 520), PLAIN),
    Case("cluster", _panel(4_000_000, 520), PLAIN, as_tasks=True),
    Case("plain", _panel(100_000, 520), PLAIN),
    Case("searches", partial(panels.build_searches, WORK, 1_000_000, 520), {}),
    Case("short", _panel(100_000, 130), {}),
    Case("correlated", _panel(200_000, 520, 0.8), PLAIN | {"pairs": 8}),
    Case("factors", _panel(1_000_000, 520, 0.8), {}),
    Case("one factor", partial(panels.build, WORK, 200_000, 520, 0.8, n_factors=1), PLAIN),
    Case("small", _panel(3000, 200), {"selector": "adaptive-lasso", "pairs": 20}),
    Case("tall", _panel(100, 10_000), {"preset": "paper", "q": 12}),
]


@dataclass(frozen=True)
class Trick(Rule):
    """A speed trick, with the case that it is meant for."""

    case: str


def _nothing(*arguments: Any) -> None:
    return None


def _only_if_unmoved(residual: Any, scanned: Any, abs_gradient: float) -> float:
    moved = abs(residual - scanned).max() > 1e-9 * abs(residual).max()
    return inf if moved else abs_gradient


def _trick(name: str, case: str, switch: str, replacement: Any, test: str) -> Trick:
    off = {f"sparkbpa.{switch}": replacement}
    return Trick(name, off, f"tests/numerics/test_shortcuts.py::test_{test}", case)


RULES: list[Rule] = [
    Trick(
        "array-pages",
        {"sparkbpa.io.formats.parquet_arrays.NUMBERS": {}},
        "tests/io/test_parquet_arrays.py::test_ordinary_files_are_read_by_pages",
        "million",
    ),
    _trick("count-table", "searches", "model.series.LOOKED_UP", (), "counts_are_looked_up"),
    _trick(
        "rough-lasso",
        "million",
        "lasso.solve._rough",
        Lasso(),
        "a_rough_first_lasso_saves_a_scan",
    ),
    _trick(
        "scan-bounds",
        "searches",
        "scan.correlations.Segments",
        SimpleNamespace(of=_nothing),
        "a_scan_scores_few_series_exactly",
    ),
    _trick(
        "kept-share",
        "cluster",
        "stability.engine._share_that_keeps",
        lambda size, keep: 0,
        "the_tasks_of_a_large_panel_return_little_more_than_is_kept",
    ),
    _trick(
        "first-look",
        "plain",
        "scan.copies.FIRST_LOOK",
        10**9,
        "the_search_for_copies_reads_few_steps",
    ),
    _trick(
        "reuse-memory",
        "plain",
        "scan.candidates._reuse_freed_memory",
        _nothing,
        "a_scan_does_not_map_new_memory_for_each_piece",
    ),
    _trick(
        "rank-bounds",
        "searches",
        "confirm.ranks.FEWEST_TO_BOUND",
        inf,
        "ranking_scores_few_series_exactly",
    ),
    _trick(
        "early-proposals",
        "searches",
        "stability.algorithm.propose_early",
        _nothing,
        "the_search_for_proposals_shares_a_scan_with_the_fits",
    ),
    _trick(
        "sparse-halves",
        "short",
        "confirm.ranks.SPARSE_SHARE",
        0,
        "a_half_scores_only_its_own_rivals",
    ),
    _trick(
        "estimated-ranks",
        "searches",
        "confirm.ranks.LEAST_ESTIMATED_RANK",
        inf,
        "a_weak_proposal_is_ranked_on_a_sample",
    ),
    _trick(
        "few-rows",
        "short",
        "stability.engine.FEW_ROWS",
        0,
        "wider_working_sets_save_a_short_history_a_scan",
    ),
    _trick(
        "hiding-factors",
        "searches",
        "stability.preparing.HIDING_SHARE",
        -1,
        "factors_that_hide_nothing_cost_no_scan",
    ),
    _trick(
        "beyond-controls",
        "searches",
        "confirm.rivals.RivalScreen._beyond_controls",
        lambda screen, x: x,
        "series_that_a_control_explains_are_ruled_out_all_the_same",
    ),
    _trick(
        "weak-proposals",
        "factors",
        "confirm.rivals._reached_by_many",
        lambda reach: 0,
        "a_weak_proposal_has_few_rivals_to_score",
    ),
    _trick(
        "beside-factors",
        "one factor",
        "stability.engine._beside_factors",
        lambda *arguments: [],
        "looking_beside_the_factors_saves_a_scan",
    ),
    _trick(
        "common-parts",
        "factors",
        "lasso.solve._common_parts",
        lambda series, *rest: series,
        "the_first_residuals_favour_none_of_the_groups_that_the_target_follows",
    ),
    _trick(
        "earlier-residual",
        "correlated",
        "stability.engine._gradient_bound",
        _only_if_unmoved,
        "a_residual_that_moved_a_little_needs_no_new_scan",
    ),
    _trick(
        "searching-share",
        "small",
        "stability.engine.SEARCHING_SHARE",
        engine.CERTIFYING_SHARE,
        "a_first_scan_that_returns_more_saves_a_later_one",
    ),
    _trick(
        "tall-fits", "tall", "lasso.solve.TALL", inf, "tall_fits_never_build_their_own_matrices"
    ),
    _trick(
        "shared-guess",
        "tall",
        "lasso.selectors.from_guess",
        _nothing,
        "fits_at_a_shared_lambda_seldom_follow_a_path",
    ),
]


class Measurement(NamedTuple):
    seconds: float  # of CPU
    n_scans: int
    scores: pd.DataFrame


def _run(folder: Path, case: Case, switched_off: str | None) -> Measurement:
    rules = [rule for rule in RULES if rule.name == switched_off]
    files = ((str(folder / "candidates"),), (str(folder / "target.csv"),))
    data = read(ReadOptions(*files, ("y",)))
    ((_, plan),) = plan_each_group(data.without_candidates(), SelectOptions(**case.options))
    panel = InTasks(data.panel.read) if case.as_tasks else data.panel
    with threadpool_limits(1), without(*rules):
        started = time.process_time()
        (run,) = select(panel, [plan])
        seconds = time.process_time() - started
    return Measurement(seconds, run.result().manifest["passes"], run.tables.scores)


def _side_by_side(folder: Path, case: Case, trick: str) -> list[Measurement]:
    """With a trick and without it, each in a new process, whose memory allocator is untouched.

    The two share one core, so that any slow spell of the machine hits both.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "scipy.special"])
    core = {min(os.sched_getaffinity(0))}
    with context.Pool(2, os.sched_setaffinity, (0, core), maxtasksperchild=1) as pool:
        return pool.starmap(_run, [(folder, case, None), (folder, case, trick)], chunksize=1)


def measure(rules: list[Rule]) -> None:
    """Print the CPU time and the scans of each trick's case, with and without that trick."""
    table = []
    for case in CASES:
        tricks = [rule for rule in rules if isinstance(rule, Trick) and rule.case == case.name]
        if not tricks:
            continue
        folder = case.build()
        for trick in tricks:
            with_all, lacking = _side_by_side(folder, case, trick.name)
            _check_equal(lacking.scores, with_all.scores)
            table.append(
                {
                    "trick": trick.name,
                    "case": case.name,
                    "CPU s, with": with_all.seconds,
                    "without, as a ratio": lacking.seconds / with_all.seconds,
                    "scans, with": with_all.n_scans,
                    "without": lacking.n_scans,
                }
            )
    show(table, "Every run without a trick gave the same scores")


def _check_equal(scores: pd.DataFrame, expected: pd.DataFrame) -> None:
    """The largest ranks are estimates, so the columns that follow from ranks may differ."""
    from_ranks = ("rank", "expected_false", "q_value")
    columns = [name for name in expected if not name.endswith(from_ranks)]
    pd.testing.assert_frame_equal(scores[columns], expected[columns])
