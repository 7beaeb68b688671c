"""Solve every fit exactly: alternate solving and scanning until no predictor can be missing."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, groupby

import numpy as np

from sparkbpa.core.design import Design, Pool
from sparkbpa.core.panel import Panel
from sparkbpa.core.scan import MARGIN, Probe, Question, merge_leaders, scan
from sparkbpa.core.selectors import Aim, GroupLasso, Selector
from sparkbpa.core.series import Cleaning, rms
from sparkbpa.core.solve import Solution, Stage, Task, solve

log = logging.getLogger("sparkbpa")

WAVE_VALUES = 8_000_000  # of working sets, sent to the executors at a time
TOLERANCE = 1e-6  # of lambda, in the certificate


def leaders_wanted(size: int) -> int:
    """How many series a scan returns for a fit that selects `size` predictors."""
    return max(100, 8 * size)


@dataclass(eq=False)
class Fit:
    design: Design
    rows: np.ndarray
    aim: Aim
    pool: Pool
    leader: Fit | None = None  # the fit on all rows, whose lambda this one shares
    solution: Solution = field(init=False)
    # From the last scan: residuals, each with the hardest that a series outside the pool pulls.
    evidence: list[tuple[np.ndarray, float]] = field(default_factory=list)

    def certified(self) -> bool:
        return all(self._holds(*claim) for claim in self.solution.claims)

    def _holds(self, residual: np.ndarray, lam: float) -> bool:
        """For a standardised z, |z'r| / n <= |a| |z's| / n + rms(r - a s), whatever a is.

        So a scan against s also certifies a residual r that has since moved a little.
        """
        bounds = [float(rms(residual))]
        for scanned, pull in self.evidence:
            share = residual @ scanned / (scanned @ scanned or 1)
            bounds.append(abs(share) * pull + float(rms(residual - share * scanned)))
        return min(bounds) <= lam * (1 + TOLERANCE) + 1e-12 * bounds[0]  # lambda may be zero


@dataclass(frozen=True)
class Engine:
    panel: Panel
    cleaning: Cleaning
    selector: Selector

    def run(self, fits: Sequence[Fit], whole: bool) -> int:
        """Solve the fits, whose pools hold every series if `whole`. Returns the scans it took."""
        if whole:
            self._solve(fits, fits, self.selector, "whole")
            return 0
        # A two-stage selector is certified through its first stage, and runs once at the end.
        screening = getattr(self.selector, "screen", self.selector)
        self._solve(fits, fits, screening, "rough")
        pending = list(fits)
        for scans in count(1):
            self._scan(pending, scans)
            self._solve(pending, fits, screening, "screened")
            pending = [fit for fit in fits if not fit.certified()]
            log.info(
                "Scan %d: %d of %d fits certified", scans + 1, len(fits) - len(pending), len(fits)
            )
            if not pending:
                break
        if screening is not self.selector:
            self._solve(fits, fits, self.selector, "whole")
        return scans

    def _solve(self, stale: Sequence[Fit], fits: Sequence[Fit], by: Selector, stage: Stage) -> None:
        """Solve the stale fits, and any whose shared lambda moves as a result."""
        leaders, due = {fit.leader for fit in fits}, set(stale)
        self._map([fit for fit in stale if fit in leaders], by, stage)
        for fit in fits:
            if fit.leader and fit.aim.lam != fit.leader.solution.lam:
                shared = fit.leader.solution
                fit.aim = replace(fit.aim, lam=shared.lam, guess=shared.support)
                due.add(fit)
        self._map([fit for fit in fits if fit in due and fit not in leaders], by, stage)

    def _map(self, fits: Sequence[Fit], by: Selector, stage: Stage) -> None:
        for wave in _waves(fits):
            tasks = [Task(fit.design, fit.rows, fit.pool, by, fit.aim, stage) for fit in wave]
            for fit, solution in zip(wave, self.panel.map(solve, tasks), strict=True):
                fit.solution = solution

    def _scan(self, pending: Sequence[Fit], number: int) -> None:
        """Replace each fit's working set. Later scans return ever more, so the loop must end."""
        groups = [list(group) for _, group in groupby(pending, key=lambda fit: fit.design)]
        questions = [self._question(group, number) for group in groups]
        answers = self.panel.reduce(partial(scan, self.cleaning, questions), merge_leaders)
        for group, question, leaders in zip(groups, questions, answers, strict=True):
            margin = 1 if question.precise else MARGIN
            found = zip(leaders.pools(), margin * np.sqrt(leaders.floor, dtype=float), strict=True)
            for fit in group:
                kept = fit.pool if number > 2 else fit.solution.relevant & fit.pool.keys()
                pool = {name: fit.pool[name] for name in kept}
                fit.evidence = []
                for residual, _ in fit.solution.claims:
                    series, correlation = next(found)
                    pool |= series
                    fit.evidence.append((residual, correlation * float(rms(residual))))
                fit.pool = dict(sorted(pool.items()))

    def _question(self, fits: Sequence[Fit], number: int) -> Question:
        size = max(max(fit.aim.q, len(fit.solution.support)) for fit in fits)
        return Question(
            fits[0].design,
            [Probe(fit.rows, residual) for fit in fits for residual, _ in fit.solution.claims],
            keep=leaders_wanted(size) << max(0, number - 2),
            grouped=isinstance(self.selector, GroupLasso),
            precise=number > 3,
        )


def _waves(fits: Sequence[Fit]) -> Iterator[list[Fit]]:
    wave: list[Fit] = []
    series: set[int] = set()
    for fit in fits:
        if wave and len(series) * fit.design.y.size > WAVE_VALUES and fit.pool is not wave[-1].pool:
            yield wave
            wave, series = [], set()
        wave.append(fit)
        series.update(map(id, fit.pool.values()))
    if wave:
        yield wave
