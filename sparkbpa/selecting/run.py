"""Stability selection from end to end: survey, plan, fit, count."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparkbpa.core import dynamics
from sparkbpa.core.bounds import Bound
from sparkbpa.core.clusters import distinct_share
from sparkbpa.core.design import Design, Pool
from sparkbpa.core.engine import Engine, Fit, leaders_wanted
from sparkbpa.core.panel import LocalPanel
from sparkbpa.core.scan import Probe, Question
from sparkbpa.core.scores import Ballot, count
from sparkbpa.core.selectors import Aim
from sparkbpa.core.series import UNDEFINED, Cleaning
from sparkbpa.core.survey import LISTED, Survey, merge_surveys, survey
from sparkbpa.dataset import Dataset
from sparkbpa.errors import InputError
from sparkbpa.result import Result
from sparkbpa.selecting import planning, record
from sparkbpa.selecting.settings import FOR_DISCOVERY, Caution, Method, Threshold
from sparkbpa.selecting.threshold import choose_phi, thresholded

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
        observed = np.flatnonzero(data.targets.iloc[:stop].notna().any(axis=1))
        self.series = planning.known_series(data, self.method, observed.max(initial=-1) + 1)
        self.cleaning = Cleaning(self.method.transform, observed)
        self.regressions = [
            planning.regression(self._design(name, self.series), self.method, self.periods)
            for name in self.targets
        ]

    def run(self, caution: Caution = FOR_DISCOVERY) -> Result:
        method = self.method
        found, designs, seeds = self._survey(caution)
        sample = found.sample
        blocks = planning.choose_blocks(designs, sample, method, self.periods, self.remarks)
        p = found.n_usable * len(method.lags) + len(designs[0].extras)
        bounds = [self._bound(design, sample, found.n_usable, p) for design in designs]
        variants = [
            self._with_null_runs(*pair) for pair in zip(designs, self.regressions, strict=True)
        ]
        draws = {
            d: blocks.draw(d.rows, method.pairs, method.seed) for v in variants for d in v.values()
        }
        aim = self._aim(draws, p, min(bounds, key=lambda bound: bound.p), caution)

        whole = found.n_usable <= min(len(sample), leaders_wanted(aim.q))
        fits = {
            design: self._fits(design, draws[design], aim, sample if whole else seed)
            for variant, seed in zip(variants, seeds, strict=True)
            for design in variant.values()
        }
        everything = [fit for own in fits.values() for fit in (own[0].leader, *own) if fit]
        log.info("Solving %d fits for q = %d of %s predictors", len(everything), aim.q, f"{p:,}")
        scans = Engine(self.data.panel, self.cleaning, method.base_selector()).run(
            everything, whole
        )

        log.info("Counting votes")
        ballots = [self._ballot(own) for own in fits.values()]
        tables = self.data.panel.map(count, ballots)
        tallies = {
            b.design: record.Tally(fits[b.design], b.pool, t)
            for b, t in zip(ballots, tables, strict=True)
        }
        outcomes = [
            record.Outcome(
                {shift: tallies[d] for shift, d in variant.items()}, regression.terms, bound
            )
            for variant, regression, bound in zip(variants, self.regressions, bounds, strict=True)
        ]
        settled = replace(method, block_length=blocks.length, gap=blocks.gap)
        result = record.result(
            self.data, settled, aim, blocks, found, outcomes, self.remarks, 1 + scans
        )
        fixed = method.phi or (method.q and method.budget(1))
        rule = Threshold(method.phi) if method.phi else method
        return thresholded(result, rule, None if fixed else caution)

    def _design(self, target: str, series: Pool) -> Design:
        return planning.plain_design(target, series, self.targets, self.method, self.first_lag)

    def _survey(self, caution: Caution) -> tuple[Survey, list[Design], list[Pool]]:
        """The first scan. It settles each target's filter, and gives its fits a first pool."""
        options = [[r.design.filtered_by(filter) for filter in r.filters] for r in self.regressions]
        keep = leaders_wanted(self.method.q or planning.MAX_Q)
        questions = [
            Question(design, [Probe(design.rows, design.response(design.rows))], keep)
            for designs in options
            for design in designs
        ]
        listed = None if isinstance(self.data.panel, LocalPanel) else LISTED
        found = self.data.panel.reduce(
            partial(survey, self.cleaning, questions, listed), merge_surveys
        )
        log.info("Scan 1: %s series, %s usable", f"{found.n_series:,}", f"{found.n_usable:,}")
        self._check(found)
        pools = {
            q.design: dict(sorted(a.pools()[0].items()))
            for q, a in zip(questions, found.leaders, strict=False)
        }
        chosen = [
            planning.best_filter(designs, pools, found.n_usable, caution) for designs in options
        ]
        for design, regression in zip(chosen, self.regressions, strict=True):
            planning.describe(design, regression.terms, self.method, self.remarks)
            planning.flag_copies(design, pools[design], self.remarks)
        return found, chosen, [pools[design] for design in chosen]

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

    def _bound(self, design: Design, sample: Pool, n_series: int, p: int) -> Bound:
        """Clusters are fewer than predictors and so are picked more often: count those."""
        method = self.method
        if method.cluster:
            repeats = n_series * (1 - distinct_share(design, sample, n_series))
            p -= round(repeats) * len(method.lags)
        return Bound(p, method.pairs, str(method.assumption), str(method.score), method.groups)

    def _aim(
        self, draws: dict[Design, list[list[np.ndarray]]], p: int, bound: Bound, caution: Caution
    ) -> Aim:
        room = min(
            len(rows) - len(d.controls) - 1 for d in draws for pair in draws[d] for rows in pair
        )
        q = planning.choose_q(self.method, bound, p, room, caution)
        choose_phi(self.method, bound, q, None)  # refuses a hopeless budget before the fits
        return Aim(q, p)

    def _with_null_runs(self, design: Design, regression: planning.Regression) -> dict[int, Design]:
        """The design by shift: 0 as it is, then with the targets rotated against the candidates."""
        first, variants = int(self.cleaning.usable[0]), {0: design}
        span, terms = len(design.y) - first, regression.terms
        for shift in planning.null_shifts(span, self.method.null_runs, terms):
            rotated = {name: values.copy() for name, values in self.series.items()}
            for values in rotated.values():
                values[first:] = np.roll(values[first:], shift)
            plain = self._design(design.target, rotated)
            calendar = design.controls[len(plain.controls) :]
            variants[shift] = dynamics.with_controls(plain, calendar).filtered_by(design.filter)
        return variants

    def _fits(
        self, design: Design, draws: Sequence[Sequence[np.ndarray]], aim: Aim, pool: Pool
    ) -> list[Fit]:
        leader = None
        if self.method.lambda_rule == "shared":
            leader = Fit(design, design.rows, replace(aim, refine=False), pool)
        return [Fit(design, rows, aim, pool, leader) for pair in draws for rows in pair]

    def _ballot(self, fits: Sequence[Fit]) -> Ballot:
        pool = {n: fit.pool[n] for fit in fits for n in fit.solution.relevant if n in fit.pool}
        supports = [fit.solution.support for fit in fits]
        groups, clustered = self.method.groups, bool(self.method.cluster)
        return Ballot(fits[0].design, supports, groups, dict(sorted(pool.items())), clustered)
