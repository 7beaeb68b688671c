"""Run the base selector on working sets. This is the executors' share of a round."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import NormalDist
from typing import Literal

import numpy as np

from sparkbpa.core.design import Design, Pool, Predictor, Problem
from sparkbpa.core.paths import LassoPath
from sparkbpa.core.selectors import Aim, Choice, Custom, Selector, grid
from sparkbpa.core.series import rms

# rough: the pool is a first guess. screened: it may lack violators. whole: it lacks nothing.
Stage = Literal["rough", "screened", "whole"]


@dataclass(frozen=True)
class Task:
    design: Design
    rows: np.ndarray
    pool: Pool  # the working set, ordered by id
    selector: Selector
    aim: Aim
    stage: Stage


@dataclass(frozen=True)
class Solution:
    lam: float
    support: dict[Predictor, float]
    claims: list[tuple[np.ndarray, float]]  # (residual, lambda): no predictor may pull harder
    relevant: frozenset[str]  # the series worth keeping in the working set


def solve(tasks: Sequence[Task]) -> list[Solution]:
    solutions: list[Solution] = []
    for _, group in groupby(tasks, key=lambda task: (id(task.design), id(task.pool))):
        alike = list(group)
        design, pool = alike[0].design, alike[0].pool
        fits = [task.rows for task in alike]
        together = _tall(alike[0])
        problems = (
            design.problems(pool, fits)
            if together
            else (design.problem(pool, rows) for rows in fits)
        )
        solutions += map(_solution, alike, problems)
    return solutions


def _tall(task: Task) -> bool:
    needs_data = task.stage != "whole" or isinstance(task.selector, Custom)
    return not needs_data and len(task.rows) > 10 * len(task.design.predictors(task.pool))


def _solution(task: Task, problem: Problem) -> Solution:
    choice = (_rough if task.stage == "rough" else task.selector)(problem, task.aim)
    # The strongest predictor fixes the grid; those tied with the support may be its copies.
    relevant = np.abs(problem.corr) == np.abs(problem.corr).max(initial=0)
    for coef, lam in choice.claims:
        relevant |= (coef != 0) | (np.abs(problem.gradient(coef)) > 0.97 * lam)
    claims = [] if task.stage == "whole" else choice.claims
    return Solution(
        float(choice.lam),
        {problem.predictors[j]: float(choice.coef[j]) for j in np.flatnonzero(choice.coef)},
        [(problem.residual(coef), lam) for coef, lam in claims],
        frozenset(problem.predictors[j][0] for j in np.flatnonzero(relevant | (choice.coef != 0))),
    )


def _rough(problem: Problem, aim: Aim) -> Choice:
    """A lasso no weaker than the unseen noise would force it to be.

    Its residual is close to the final one, so the next scan finds nearly all that matters.
    """
    assert problem.data is not None
    z, y = problem.data
    shared = np.clip(_memory(z) * _memory(y), 0, 0.8)  # dependence makes chance correlations larger
    sigmas = NormalDist().inv_cdf(1 - min(aim.q / aim.p, 1) / 2)
    sigmas *= np.sqrt((1 + shared) / (1 - shared) / problem.n)
    path = LassoPath(problem)
    for lam in [aim.lam] if aim.lam is not None else grid(path.top, problem.n, aim.p):
        coef = path.at(lam)
        if np.count_nonzero(coef) >= aim.q or lam <= sigmas * rms(problem.residual(coef)):
            break
    return Choice(coef, lam, [(coef, lam)])


def _memory(values: np.ndarray) -> float:
    """The autocorrelation at lag 1, pooled over rows."""
    return (values[..., 1:] * values[..., :-1]).sum() / (np.square(values).sum() or 1)
