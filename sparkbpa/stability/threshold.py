"""From scores to a stable set, its bound and the evidence for each predictor, with no refit."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.model.design import Predictor
from sparkbpa.model.records import Cutoff, NullRun, Run, RunRecord, TargetRecord
from sparkbpa.model.select_options import Threshold
from sparkbpa.model.separate import each_selection, joined
from sparkbpa.model.settings import FOR_NOWCAST, FOR_SELECT, Settings, ThresholdDefaults
from sparkbpa.stability.activity import with_activity
from sparkbpa.stability.bounds import ROUNDING, Bound, NoBound, votes_needed
from sparkbpa.stability.evidence import (
    CONFIRMATION_PHI,
    FITS_SHARE,
    RankRule,
    bound_or_infinity,
    q_values,
)
from sparkbpa.stability.scores import predictors_in, score_column, unit_ids

HIGHEST_DEFAULT_PHI = 0.9
LOW_PHI = "phi is below 0.5, where one coincidence in time can make a predictor look stable."
STRETCHES_NAMED = 5  # in a warning


def with_threshold(run: Run, rule: Threshold, defaults: ThresholdDefaults | None = None) -> Run:
    """The run under a new threshold, score or budget.

    Parameters
    ----------
    run
        A run that has its scores. It need not have a stable set yet.
    rule
        What to change. Whatever it leaves out is kept.
    defaults
        Those of the job that is making the run. A stored run is given none.
    """
    if run.record.is_joined:
        runs = [with_threshold(each, rule, defaults) for each in each_selection(run)]
        return joined(runs, list(run.record.targets), run.record.method.separate)
    record = _with_rule(run, rule, defaults)
    parts = [_with_evidence(Run(record, run.tables), name) for name in record.targets]
    scores = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)

    outdated = {LOW_PHI, *_stretch_warnings(record, run.tables.scores)}
    warnings = [text for text in record.warnings if text not in outdated]
    warnings += _stretch_warnings(record, scores)
    settings = record.method
    user_chose_phi = settings.confirm or not defaults
    if user_chose_phi and settings.score == "bpa" and (settings.phi or 1) < 0.5:
        warnings.append(LOW_PHI)
    record = replace(_with_bounds(record), warnings=tuple(warnings))
    return with_activity(Run(record, replace(run.tables, scores=scores)))


def bound_of(record: RunRecord, target: str) -> Bound:
    """The bound that goes with the fits' scores for a target."""
    return Bound.of(record.method, record.targets[target].n_effective)


def rank_rule(record: RunRecord) -> RankRule:
    """The rule by which a run's ranks confirm a proposal."""
    bound = Bound.of(record.method, record.n_predictors)
    return RankRule(bound, record.method.phi or CONFIRMATION_PHI)


def choose_phi(
    settings: Settings, bound: Bound, q: float, defaults: ThresholdDefaults | None
) -> float:
    """The threshold that keeps fits of size q within the budget.

    With `defaults` it is no lower than they allow. Without them it is exact, however low.
    """
    if settings.phi is not None:
        return settings.phi
    usual = defaults or FOR_SELECT
    lowest = usual.lowest_phi**bound.groups if bound.score == "sbs" else usual.lowest_phi
    budget = settings.budget(bound.p)
    if budget is not None:
        return max(bound.phi(q, budget), lowest if defaults else 0)
    try:
        return min(max(bound.phi(q, usual.budget), lowest), HIGHEST_DEFAULT_PHI)
    except NoBound:
        return HIGHEST_DEFAULT_PHI


def _with_rule(run: Run, rule: Threshold, defaults: ThresholdDefaults | None) -> RunRecord:
    """Settle whether confirmation decides, and at which phi and budget."""
    if rule.confirm and "ranks" not in run.tables.fits:
        raise InputError(
            "The run was made without confirmation, so it has no ranks. Run the selection again "
            "with --confirm."
        )
    before = run.record.method
    settings = _changed(before, rule)
    record = replace(run.record, method=settings)
    usual = defaults or (FOR_NOWCAST if record.nowcast else FOR_SELECT)
    has_switched = settings.confirm != bool(before.confirm)
    kept_phi = None if has_switched else before.phi

    if settings.confirm:
        phi = rule.phi or kept_phi or CONFIRMATION_PHI
        record = replace(record, method=replace(settings, phi=phi))
        budget = settings.budget(record.n_predictors) or (record.confirmation or usual).budget
        return replace(record, confirmation=Cutoff(budget, rank_rule(record).q(budget)))

    if rule.phi or rule.has_budget:
        kept_phi = None
    elif has_switched:
        defaults = usual
    phi = kept_phi or max(
        choose_phi(settings, bound_of(record, name), _whole_q(target), defaults)
        for name, target in record.targets.items()
    )
    return replace(record, method=replace(settings, phi=phi), confirmation=None)


def _changed(settings: Settings, rule: Threshold) -> Settings:
    """The settings with what the rule states. Their phi is open again unless it states one."""
    confirm = rule.confirm
    if confirm is None:
        # As in a new run, stating phi or a score asks for the fits' own scores.
        confirm = bool(settings.confirm) and not (rule.phi or rule.score)
    if rule.has_budget or (rule.phi and not confirm):
        settings = replace(settings, max_false=rule.max_false, max_false_share=rule.max_false_share)
    return replace(
        settings,
        confirm=confirm,
        phi=rule.phi,
        score=rule.score or settings.score,
        assumption=rule.assumption or settings.assumption,
    )


def _whole_q(target: TargetRecord) -> int:
    return max(1, math.ceil(target.q_effective))


def _least_budget(record: RunRecord, name: str, ranks: Sequence[int], score: float) -> float:
    """The smallest budget that selects a proposal, by its ranks or by the fits' `score`.

    That score is 0 for a proposal that the fits may not select by themselves.
    """
    by_fits = bound_or_infinity(bound_of(record, name), _whole_q(record.targets[name]), score)
    return min(rank_rule(record).expected_false(ranks), by_fits / FITS_SHARE)


def _with_bounds(record: RunRecord) -> RunRecord:
    """The record with each target's bound. The run's bound is the largest, if all have one."""
    targets = {name: _with_bound(record, name) for name in record.targets}
    reasons = [target.max_false_reason for target in targets.values() if target.max_false_reason]
    if reasons:
        return replace(record, targets=targets, max_false=None, max_false_reason=reasons[0])
    largest = max(target.max_false or 0.0 for target in targets.values())
    return replace(record, targets=targets, max_false=largest, max_false_reason=None)


def _with_bound(record: RunRecord, name: str) -> TargetRecord:
    """A target's record, with its bound and what its null runs select under the present rule."""
    target = record.targets[name]
    nulls = [null._replace(selected=_n_selected(record, name, null)) for null in target.null_runs]
    target = replace(target, null_runs=tuple(nulls), max_false_reason=None)
    if record.confirmation:
        return replace(target, max_false=record.confirmation.budget)
    bound = bound_of(record, name)
    try:
        max_false = bound.max_false(target.q_effective, record.method.phi or 1)
    except NoBound as refusal:
        reason = str(refusal)
        if bound.p < record.n_predictors:
            reason = f"Near-copies count as one, which leaves p = {bound.p}. {reason}"
        return replace(target, max_false=None, max_false_reason=reason)
    return replace(target, max_false=max_false)


def _n_selected(record: RunRecord, name: str, null: NullRun) -> int:
    """How many units a target's null run selects."""
    bound = bound_of(record, name)
    if record.confirmation is None:
        units_by_votes = getattr(null, f"{bound.score}_counts")
        return sum(units_by_votes[votes_needed(record.method.phi or 1, bound.trials) :])
    budgets = [
        _least_budget(record, name, proposal.ranks, getattr(proposal, bound.score))
        for proposal in null.proposals
    ]
    return sum(budget <= record.confirmation.budget * (1 + ROUNDING) for budget in budgets)


def _with_evidence(run: Run, name: str) -> pd.DataFrame:
    """One target's scores with the evidence for each and `selected`, the surest first."""
    scores = run.scores_of(name).reset_index(drop=True)
    scores = scores.drop(columns=["selected", "active"], errors="ignore")
    cutoff = run.record.confirmation
    if cutoff and run.record.targets[name].confirmation:
        confirmation, expected_false = _evidence_of_ranks(run, name, scores, cutoff)
        selected = expected_false <= cutoff.budget * (1 + ROUNDING)
    else:
        confirmation = pd.Series(np.nan, scores.index)
        expected_false, selected = _evidence_of_votes(run.record, name, scores)
    scores = scores.assign(
        confirmation=confirmation,
        expected_false=expected_false,
        q_value=q_values(expected_false, unit_ids(scores)),
        selected=selected,
    )
    if "ranks" not in run.tables.fits:
        return scores  # which are still in the order of their votes
    order = ["cluster"] if "cluster" in scores else ["bpa", "series_id", "lag"]
    if cutoff:
        order.insert(0, "expected_false")
    return scores.sort_values(order, ascending=[key != "bpa" for key in order], kind="stable")


def _evidence_of_ranks(
    run: Run, name: str, scores: pd.DataFrame, cutoff: Cutoff
) -> tuple[pd.Series, pd.Series]:
    """For each row of `scores`, its confirmation score and the least budget that selects it."""
    record = run.record
    confirmed = record.targets[name].confirmation
    assert confirmed
    units = unit_ids(scores)
    votes = scores[score_column(scores, record.method.score)]
    row_of = dict(zip(predictors_in(scores), scores.index, strict=True))
    confirmation = pd.Series(np.nan, scores.index)
    expected_false = pd.Series(np.inf, scores.index)
    for key, ranks in _stored_ranks(run, name).items():
        members = units == units[row_of[key]]
        fits_score = votes[row_of[key]] if key in confirmed.favoured else 0.0
        confirmation[members] = rank_rule(record).score(ranks, cutoff.q)
        expected_false[members] = _least_budget(record, name, ranks, fits_score)
    return confirmation, expected_false


def _evidence_of_votes(
    record: RunRecord, name: str, scores: pd.DataFrame
) -> tuple[pd.Series, pd.Series]:
    """For each row of `scores`, the least budget that selects it, and whether it reaches phi."""
    bound = bound_of(record, name)
    shares = scores[score_column(scores, bound.score)]
    q = _whole_q(record.targets[name])
    budgets = {share: bound_or_infinity(bound, q, share) for share in shares.unique()}
    needed = votes_needed(record.method.phi or 1, bound.trials)
    return shares.map(budgets).astype(float), (shares * bound.trials).round() >= needed


def _stored_ranks(run: Run, target: str) -> dict[Predictor, list[int]]:
    """Each proposal's rank on each half."""
    fits = run.tables.fits
    ranks = defaultdict(list)
    for entry in chain(*fits.loc[fits["target"] == target, "ranks"]):
        ranks[entry["series_id"], entry["lag"]].append(entry["rank"])
    return ranks


def _stretch_warnings(record: RunRecord, scores: pd.DataFrame) -> Iterator[str]:
    """One warning for each target whose selected predictors rest on a short stretch of time."""
    if "selected" not in scores:
        return
    for name, target in record.targets.items():
        selected = predictors_in(scores[scores["selected"] & (scores["target"] == name)])
        stretches = []
        for series_id, lag, start, end in target.short_stretches:
            if (series_id, lag) in selected:
                span = start if start == end else f"{start} to {end}"
                stretches.append(f"{series_id!r} on {span}")
        if stretches:
            more = " and more" if len(stretches) > STRETCHES_NAMED else ""
            yield (
                f"Most of the evidence for {name} rests on one short stretch: "
                f"{'; '.join(stretches[:STRETCHES_NAMED])}{more}. A single shared "
                "event may explain it. Check with a --start or --end that leaves those dates out."
            )
