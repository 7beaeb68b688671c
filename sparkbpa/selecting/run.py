"""Stability selection from end to end: survey, plan, fit, count."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from sparkbpa.core import dynamics
from sparkbpa.core.bounds import Bound
from sparkbpa.core.clusters import distinct_share
from sparkbpa.core.design import Design, Pool
from sparkbpa.core.engine import Engine, leaders_wanted
from sparkbpa.core.panel import LocalPanel
from sparkbpa.core.scan import Question
from sparkbpa.core.scores import count
from sparkbpa.core.selectors import Aim
from sparkbpa.core.series import UNDEFINED, Cleaning
from sparkbpa.core.survey import LISTED, Survey, merge_surveys, survey
from sparkbpa.dataset import Dataset
from sparkbpa.errors import InputError
from sparkbpa.result import Result
from sparkbpa.selecting import planning, record
from sparkbpa.selecting.settings import FOR_DISCOVERY, Caution, Method
from sparkbpa.selecting.threshold import choose_phi, thresholded
from sparkbpa.selecting.trial import Trial

log = logging.getLogger("sparkbpa")


class Selection:
    """One run, on the steps before `stop`. The targets' lags start at `first_lag`."""

    def __init__(
        self, data: Dataset, method: Method, stop: int | None = None, first_lag: int = 1
    ) -> None:
        self.data, self.first_lag = data, first_lag
        self.targets = [str(name) for name in data.targets]
        self.method = method.completed(len(self.targets))
        self.remarks = planning.Remarks(warnings=list(data.warnings))
        self.periods = self.method.period or dynamics.calendar_periods(data.steps_per_year)
        observed = data.observed if stop is None else data.observed[data.observed < stop]
        self.series = planning.known_series(data, self.method, observed.max(initial=-1) + 1)
        self.cleaning = Cleaning(self.method.transform, observed)
        self.regressions = [
            planning.regression(self._design(name, self.series), self.method, self.periods)
            for name in self.targets
        ]

    def run(self, caution: Caution = FOR_DISCOVERY) -> Result:
        method, panel = self.method, self.data.panel
        found, real = self._survey(caution)
        designs = [trial.design for trial in real]
        blocks = planning.choose_blocks(designs, found.sample, method, self.periods, self.remarks)
        trials = [*real, *(null for trial in real for null in self._null_runs(trial))]
        for trial in trials:
            trial.draws = [*chain(*blocks.draw(trial.design.rows, method.pairs, method.seed))]
        aim = self._aim(trials, self._p(found, designs[0]), caution)

        whole = found.n_usable <= min(len(found.sample), leaders_wanted(aim.q))
        shared, fits = method.lambda_rule == "shared", []
        for trial in trials:
            fits += trial.start(aim, shared, found.sample if whole else trial.seed_pool)
        log.info("Solving %d fits for q = %d of %s predictors", len(fits), aim.q, f"{aim.p:,}")
        passes = 1 + Engine(panel, self.cleaning, method.base_selector()).run(fits, whole)

        log.info("Counting votes")
        ballots = [trial.ballot(bool(method.cluster)) for trial in trials]
        for trial, scores in zip(trials, panel.map(count, ballots), strict=True):
            trial.scores = scores
        settled = replace(method, block_length=blocks.length, gap=blocks.gap)
        result = record.result(self.data, settled, blocks, found, trials, self.remarks, passes)
        exact = method.phi or (method.q and method.budget(1))
        return thresholded(result, method, None if exact else caution)

    def _design(self, target: str, series: Pool) -> Design:
        return planning.plain_design(target, series, self.targets, self.method, self.first_lag)

    def _survey(self, caution: Caution) -> tuple[Survey, list[Trial]]:
        """The first scan. It settles each target's filter, and gives its fits a first pool."""
        options = [[r.design.filtered_by(filter) for filter in r.filters] for r in self.regressions]
        keep = leaders_wanted(self.method.q or planning.MAX_Q)
        questions = [Question.marginal(design, keep) for design in chain(*options)]
        listed = None if isinstance(self.data.panel, LocalPanel) else LISTED
        kernel = partial(survey, self.cleaning, questions, listed)
        found = self.data.panel.reduce(kernel, merge_surveys)
        log.info("Scan 1: %s series, %s usable", f"{found.n_series:,}", f"{found.n_usable:,}")
        self._check(found)
        pools, trials = dict(zip(chain(*options), found.pools(), strict=True)), []
        for designs, regression in zip(options, self.regressions, strict=True):
            design = planning.best_filter(designs, pools, found.n_usable, caution)
            planning.describe(design, regression.terms, self.method, self.remarks)
            planning.flag_copies(design, pools[design], self.remarks)
            trials.append(
                Trial(design, regression.terms, self._bound(found, design), pools[design])
            )
        return found, trials

    def _check(self, found: Survey) -> None:
        if not found.n_usable:
            why = "; ".join(f"{number:,} {reason}" for reason, number in found.reasons.items())
            raise InputError(
                f"No candidate series can be used ({why or 'none was found'}). "
                "Check the candidates with `sparkbpa inspect`, and their span against the target's."
            )
        if undefined := found.reasons[UNDEFINED]:
            self.remarks.warnings.append(
                f"{undefined:,} series are left out because --transform {self.method.transform} is "
                "undefined for some of their values."
            )

    def _p(self, found: Survey, design: Design) -> int:
        return found.n_usable * len(design.lags) + len(design.extras)

    def _bound(self, found: Survey, design: Design) -> Bound:
        """Clusters are fewer than predictors and so are picked more often: count those."""
        method, p = self.method, self._p(found, design)
        if method.cluster:
            repeats = found.n_usable * (1 - distinct_share(design, found.sample, found.n_usable))
            p -= round(repeats) * len(method.lags)
        return Bound(p, method.pairs, str(method.assumption), str(method.score), method.groups)

    def _aim(self, trials: Sequence[Trial], p: int, caution: Caution) -> Aim:
        bound = min((trial.bound for trial in trials), key=lambda bound: bound.p)
        q = planning.choose_q(self.method, bound, p, min(trial.room for trial in trials), caution)
        choose_phi(self.method, bound, q, None)  # refuses a hopeless budget before the fits
        return Aim(q, p)

    def _null_runs(self, real: Trial) -> Iterator[Trial]:
        """The trial with the targets and named controls rotated against the candidates."""
        design, first = real.design, int(self.cleaning.usable[0])
        for shift in planning.null_shifts(len(design.y) - first, self.method.null_runs, real.terms):
            rotated = {name: values.copy() for name, values in self.series.items()}
            for values in rotated.values():
                values[first:] = np.roll(values[first:], shift)
            plain = self._design(design.target, rotated)
            null = dynamics.with_controls(plain, design.controls[len(plain.controls) :])
            yield Trial(
                null.filtered_by(design.filter), real.terms, real.bound, real.seed_pool, shift
            )
