"""Prepare: a first scan checks and samples the series. Workers then settle each regression."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sparkbpa.confirm.clusters import distinct_share, unit_rows
from sparkbpa.confirm.rules import common_factors
from sparkbpa.errors import InputError, Notes
from sparkbpa.model.design import Design, WorkingSet, with_controls
from sparkbpa.model.panel import LocalPanel
from sparkbpa.model.refusals import or_refusal
from sparkbpa.model.series import UNDEFINED, residuals
from sparkbpa.model.settings import Settings
from sparkbpa.model.workers import RawSeries
from sparkbpa.prepare.regression import best_filter, describe_fits, plain_design
from sparkbpa.scan.candidates import Candidates, Question
from sparkbpa.scan.first_scan import LISTED, FirstRequest, FirstScan
from sparkbpa.stability.blocks import Blocks
from sparkbpa.stability.bounds import Bound
from sparkbpa.stability.first_look import (
    Findings,
    judge_spikes,
    strongest_requests,
    with_ranks_where_rough,
)
from sparkbpa.stability.plan import Plan
from sparkbpa.stability.sizes import choose_blocks, null_shifts
from sparkbpa.stability.state import Refused, Selection, TargetRun

log = logging.getLogger("sparkbpa")

MOST_FACTORS = 20  # that the first fits allow for
HIDING_SHARE = 0.6  # of the leading series' variance, from which factors are worth allowing for


class _Choices(NamedTuple):
    target_lags: int
    as_ranks: bool
    blocks: Blocks
    factors: Sequence[np.ndarray]
    targets: list[TargetRun]
    notes: Notes


def prepare(candidates: Candidates, plans: Sequence[Plan], refused: Refused) -> list[Selection]:
    """A selection for each plan, ready for its draws. Any that cannot be made join `refused`."""
    listed = None if isinstance(candidates.panel, LocalPanel) else LISTED
    questions = [_first_question(plan, listed) for plan in plans]
    answers: list[FirstScan] = candidates.scan("checking and sampling the series", questions)
    log.info("%s series, %s usable", f"{answers[0].n_series:,}", f"{answers[0].n_usable:,}")
    candidates.counted(max(scan.n_series for scan in answers))
    scans = dict(zip(plans, answers, strict=True))
    refused |= {plan: _no_series(scan) for plan, scan in scans.items() if not scan.n_usable}

    findings = [Findings.of(plan, scan) for plan, scan in scans.items() if plan not in refused]
    findings = with_ranks_where_rough(candidates, findings)
    outcomes = candidates.map("Choosing filters and blocks", partial(or_refusal, _choose), findings)
    selections = []
    for found, choices in zip(findings, outcomes, strict=True):
        if isinstance(choices, InputError):
            refused[found.plan] = choices
        else:
            selections.append(_selection(found, scans[found.plan], choices))
    return selections


def _selection(findings: Findings, scan: FirstScan, choices: _Choices) -> Selection:
    notes = _notes_on_series(findings.plan, scan)
    notes.choices += choices.notes.choices
    for warning in choices.notes.warnings:
        notes.warn(warning)
    return Selection(
        findings.plan,
        replace(findings.plan.settings, target_lags=choices.target_lags),
        replace(findings.cleaning, as_ranks=choices.as_ranks),
        scan,
        choices.blocks,
        choices.factors,
        choices.targets,
        notes,
    )


def _first_question(plan: Plan, listed: int | None) -> Question:
    known = plan.data.targets[: len(plan.designs[0].y)]
    targets = {name: known[name].to_numpy() for name in known if plan.data.may_hold_copies}
    return Question(plan.cleaning, FirstRequest(strongest_requests(plan), targets, listed))


def _no_series(scan: FirstScan) -> InputError:
    why = "; ".join(f"{number:,} {reason}" for reason, number in scan.reasons.items())
    return InputError(
        f"No candidate series can be used ({why or 'none was found'}). "
        "Check the candidates with `sparkbpa inspect`, and their span against the target's."
    )


def _notes_on_series(plan: Plan, scan: FirstScan) -> Notes:
    notes = Notes(warnings=list(plan.data.warnings), left_out=dict(plan.data.left_out))
    if scan.reasons[UNDEFINED]:
        notes.warn(
            f"{scan.reasons[UNDEFINED]:,} series are left out because --transform "
            f"{plan.settings.transform} is undefined for some of their values."
        )
    scan.copies.report(notes)
    return notes


def _choose(findings: Findings, raw: RawSeries) -> _Choices:
    """On a worker: judge the spikes, then choose the targets' own lags, filters and blocks."""
    notes = Notes()
    n_usable = findings.n_usable
    as_ranks, outliers = judge_spikes(findings, raw, notes)
    sample = replace(findings.cleaning, as_ranks=as_ranks).named(findings.sample, raw)
    any_strongest = findings.any_strongest(raw, as_ranks)
    asked_about = findings.plan.for_first_look.designs
    strongest = {
        design: {name: any_strongest[name] for name in ids}
        for design, ids in zip(asked_about, findings.strongest[as_ranks], strict=True)
    }
    plan = findings.plan.without(outliers).with_own_lags(any_strongest, findings.p, notes)

    targets = []
    for for_fits, for_confirmation in zip(plan.for_fits, plan.for_confirmation, strict=True):
        options = {design: strongest.get(design, any_strongest) for design in for_fits.options}
        design = best_filter(options, n_usable, plan.defaults.for_nowcast)
        describe_fits(design, for_fits.controls, plan.settings, notes)
        bound = _bound(plan.settings, design, sample, n_usable)
        run = TargetRun(design, for_fits.controls, bound, list(options[design]), for_confirmation)
        targets.append(replace(run, outliers=list(outliers.get(design.target, ()))))

    designs = [target.design for target in targets]
    blocks = choose_blocks(designs, sample, plan.settings, plan.periods, notes)
    factors = _hiding_factors(designs[0], sample, any_strongest)
    null_runs = [null for target in targets for null in _null_runs(plan, target)]
    target_lags = plan.settings.target_lags
    return _Choices(target_lags, as_ranks, blocks, factors, targets + null_runs, notes)


def _hiding_factors(design: Design, sample: WorkingSet, strongest: WorkingSet) -> list[np.ndarray]:
    """The panel's common factors, strongest first, if they can hide the true predictors.

    They can where the series that lead the first scan are mostly made of them. Allowing for weaker
    factors costs more than it finds.
    """
    factors = common_factors(design, sample, {}, MOST_FACTORS)
    if not len(factors) or not strongest:
        return []
    plain = design.filtered_by(())
    leaders = unit_rows(design, strongest, controlled=True)
    left = residuals(leaders, with_controls(plain, factors).span(design.rows))
    explained = 1 - np.median(np.square(left).sum(axis=1))
    return list(factors[::-1]) if explained > HIDING_SHARE else []


def _bound(settings: Settings, design: Design, sample: WorkingSet, n_usable: int) -> Bound:
    """Clusters are fewer than predictors and so are picked more often: count those."""
    repeats = 0.0
    if settings.cluster:
        repeats = n_usable * (1 - distinct_share(design, sample, n_usable))
    return Bound.of(settings, design.n_predictors(n_usable - round(repeats)))


def _null_runs(plan: Plan, real: TargetRun) -> list[TargetRun]:
    """A target's run again, with the targets and named controls rotated in time."""
    design = real.design
    first = int(plan.cleaning.usable[0])
    runs = []
    for shift in null_shifts(len(design.y) - first, plan.settings.null_runs, real.controls):
        rotated = {
            name: np.r_[values[:first], np.roll(values[first:], shift)]
            for name, values in plan.series.items()
        }
        names = plan.data.target_names
        plain = plain_design(design.target, rotated, names, plan.settings, plan.first_lag)
        null = with_controls(plain, design.controls[len(plain.controls) :])
        run = replace(real, design=null.filtered_by(design.filter), shift=shift)
        if plan.confirming_settings.confirm:  # its holidays and level shifts have moved
            run.for_confirmation = plan.regression(design.target, rotated, plan.confirming_settings)
        runs.append(run)
    return runs
