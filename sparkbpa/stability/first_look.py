"""A first look at the strongest series tells which spikes are noise, in targets and candidates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from sparkbpa.confirm.outliers import looks_rough, ranks_fit_better, unexplained_spikes
from sparkbpa.confirm.stepwise import LinearModel, best_model
from sparkbpa.errors import Notes
from sparkbpa.model.design import WorkingSet
from sparkbpa.model.series import Cleaning
from sparkbpa.model.workers import RawSeries
from sparkbpa.prepare.regression import least_filter_order
from sparkbpa.scan.candidates import Candidates, Question
from sparkbpa.scan.correlations import ScanRequest
from sparkbpa.scan.first_scan import FirstScan
from sparkbpa.stability.engine import series_per_scan
from sparkbpa.stability.plan import Plan
from sparkbpa.stability.sizes import MAX_Q

DATES_NAMED = 20  # in a note; the manifest has them all


@dataclass(frozen=True)
class Findings:
    """A plan, and as much of its first scans as a worker needs."""

    plan: Plan
    cleaning: Cleaning
    n_usable: int
    sample: Sequence[str]
    # For each design of the first look. The key says whether the series were seen as ranks.
    strongest: dict[bool, Sequence[Sequence[str]]]

    @classmethod
    def of(cls, plan: Plan, scan: FirstScan) -> Findings:
        cleaning = replace(plan.cleaning, excluded=frozenset(scan.copies.exact))
        strongest = [top.ids() for top in scan.strongest]
        return cls(plan, cleaning, scan.n_usable, scan.sample, {False: strongest})

    @property
    def p(self) -> int:
        return self.plan.designs[0].n_predictors(self.n_usable)

    @property
    def series_ids(self) -> set[str]:
        return set(self.sample).union(*chain(*self.strongest.values()))

    def any_strongest(self, raw: RawSeries, as_ranks: bool) -> WorkingSet:
        """The series that are among the strongest for any design."""
        ids = sorted(set().union(*self.strongest[as_ranks]))
        return replace(self.cleaning, as_ranks=as_ranks).named(ids, raw)


def strongest_requests(plan: Plan) -> list[ScanRequest]:
    """For each design of a plan's first look, a request for the most correlated series."""
    keep = series_per_scan(plan.settings.q or MAX_Q)
    return [ScanRequest.marginal(design, keep) for design in plan.for_first_look.designs]


def with_ranks_where_rough(candidates: Candidates, findings: Sequence[Findings]) -> list[Findings]:
    """Spikes can hide a predictor from the first scan. So a rough panel is scanned as ranks too."""
    verdicts: dict[Cleaning, bool] = {}  # Most of a run's targets see the same sample.
    questions = []
    for found in findings:
        cleaning = found.cleaning
        if found.plan.settings.robust and cleaning not in verdicts:
            verdicts[cleaning] = looks_rough(cleaning.named(found.sample, candidates.held))
        requests = strongest_requests(found.plan) if verdicts.get(cleaning) else []
        questions.append([Question(replace(cleaning, as_ranks=True), each) for each in requests])
    answers = iter(candidates.scan("trying the series as ranks", list(chain(*questions))))

    extended = []
    for found, asked in zip(findings, questions, strict=True):
        if asked:
            strongest = [top.ids() for top in islice(answers, len(asked))]
            found = replace(found, strongest=found.strongest | {True: strongest})
        extended.append(found)
    return extended


def judge_spikes(
    findings: Findings, raw: RawSeries, notes: Notes
) -> tuple[bool, dict[str, np.ndarray]]:
    """Whether to use the candidates as ranks, and the steps of each target's outliers.

    What is decided is added to `notes`.
    """
    plan = findings.plan
    has_tried_ranks = True in findings.strongest
    if not (has_tried_ranks or plan.spikes):
        return False, {}
    models = _best_models(findings, raw, as_ranks=False)
    as_ranks = False
    if has_tried_ranks:
        of_ranks = _best_models(findings, raw, as_ranks=True)
        as_ranks = ranks_fit_better(models, of_ranks, findings.p)
        if as_ranks:
            models = of_ranks
            notes.choices.append(
                "Used the candidates' ranks, without their spikes: that predicts clearly better."
            )
    outliers = {}
    for name, model in zip(plan.targets, models, strict=True):
        if name in plan.spikes:
            outliers[name] = unexplained_spikes(model, plan.series[name], plan.spikes[name].steps)
            _describe(plan, name, outliers[name], notes)
    return as_ranks, outliers


def _best_models(findings: Findings, raw: RawSeries, as_ranks: bool) -> list[LinearModel]:
    """One for each target, with its spikes clipped."""
    series = findings.any_strongest(raw, as_ranks)
    models = []
    for regression in findings.plan.for_first_look.for_confirmation:
        least_order = least_filter_order(regression.design, findings.plan.settings)
        models.append(best_model(regression.options, series, findings.p, least_order))
    return models


def _describe(plan: Plan, target: str, outliers: np.ndarray, notes: Notes) -> None:
    if not len(outliers):
        return
    dates = ", ".join(str(plan.data.label(step)) for step in outliers[:DATES_NAMED])
    more = " and more" if len(outliers) > DATES_NAMED else ""
    notes.choices.append(
        f"{target}: set aside {len(outliers)} spike(s) that no predictor explains, on {dates}"
        f"{more}. --no-robust keeps them."
    )
