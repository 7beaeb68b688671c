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
from sparkbpa.model.separate import alone, joined
from sparkbpa.model.settings import FOR_NOWCAST, FOR_SELECT, Settings, ThresholdDefaults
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


def bound_of(record: RunRecord, target: str) -> Bound:
    """The bound that goes with the fits' scores for a target."""
    return Bound.of(record.method, record.targets[target].n_effective)


def rank_rule(record: RunRecord) -> RankRule:
    return RankRule(
        Bound.of(record.method, record.n_predictors), record.method.phi or CONFIRMATION_PHI
    )


def choose_phi(
    settings: Settings, bound: Bound, q: float, defaults: ThresholdDefaults | None
) -> float:
    """The fits' threshold for a budget. Without `defaults` it is exact, however low."""
    if settings.phi is not None:
        return settings.phi
    usual = defaults or FOR_SELECT
    lowest = usual.lowest_phi ** (bound.groups if bound.score == "sbs" else 1)
    if (budget := settings.budget(bound.p)) is not None:
        return max(bound.phi(q, budget), lowest if defaults else 0)
    try:
        return min(max(bound.phi(q, usual.budget), lowest), HIGHEST_DEFAULT_PHI)
    except NoBound:
        return HIGHEST_DEFAULT_PHI


def with_threshold(run: Run, rule: Threshold, defaults: ThresholdDefaults | None = None) -> Run:
    """The run under a new threshold, score or budget. What `rule` leaves out is kept.

    `defaults` are those of the job that is making the run. A stored run is given none.
    """
    if run.record.method.separate:
        return joined(
            [with_threshold(alone(run, name), rule, defaults) for name in run.record.targets]
        )
    record = _with_rule(run, rule, defaults)
    settings, ranked = record.method, "ranks" in run.tables.fits
    targets = {name: _with_bound(record, name) for name in record.targets}
    parts = [_with_evidence(Run(record, run.tables), name, ranked) for name in targets]
    scores = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    reason = next(filter(None, (target.max_false_reason for target in targets.values())), None)
    outdated = {LOW_PHI, *_stretch_warnings(record, run.tables.scores)}
    warnings = [text for text in record.warnings if text not in outdated]
    warnings += _stretch_warnings(record, scores)
    if (settings.phi or 1) < 0.5 and settings.score == "bpa" and (settings.confirm or not defaults):
        warnings.append(LOW_PHI)
    most = None if reason else max(target.max_false or 0.0 for target in targets.values())
    record = replace(record, targets=targets, warnings=tuple(warnings))
    record = replace(record, max_false=most, max_false_reason=reason)
    return Run(record, replace(run.tables, scores=scores))


def _with_rule(run: Run, rule: Threshold, defaults: ThresholdDefaults | None) -> RunRecord:
    """Settle whether confirmation decides, and at which phi and budget."""
    record, old = run.record, run.record.method
    if rule.confirm and "ranks" not in run.tables.fits:
        raise InputError(
            "The run was made without confirmation, so it has no ranks. Run the selection again "
            "with --confirm."
        )
    # As in a new run, stating phi or a score asks for the fits' own scores.
    still = bool(old.confirm) and not (rule.phi or rule.score)
    confirm = still if rule.confirm is None else rule.confirm
    settings = replace(old, confirm=confirm, phi=rule.phi, score=rule.score or old.score)
    settings = replace(settings, assumption=rule.assumption or old.assumption)
    if rule.has_budget or (rule.phi and not confirm):
        settings = replace(settings, max_false=rule.max_false, max_false_share=rule.max_false_share)
    record, switched = replace(record, method=settings), confirm != bool(old.confirm)
    usual = defaults or (FOR_NOWCAST if record.nowcast else FOR_SELECT)
    kept = None if switched else old.phi
    if confirm:
        record = replace(record, method=replace(settings, phi=rule.phi or kept or CONFIRMATION_PHI))
        budget = settings.budget(record.n_predictors) or (record.confirmation or usual).budget
        return replace(record, confirmation=Cutoff(budget, rank_rule(record).q(budget)))
    if rule.phi or rule.has_budget:
        kept = None
    elif switched:
        defaults = usual
    phi = kept or max(
        choose_phi(settings, bound_of(record, name), _whole_q(target), defaults)
        for name, target in record.targets.items()
    )
    return replace(record, method=replace(settings, phi=phi), confirmation=None)


def _whole_q(target: TargetRecord) -> int:
    return math.ceil(target.q_effective) or 1


def _least_budget(record: RunRecord, name: str, ranks: Sequence[int], score: float) -> float:
    """What selects a proposal: by its ranks, or by the fits' `score`, which is 0 if it may not."""
    by_fits = bound_or_infinity(bound_of(record, name), _whole_q(record.targets[name]), score)
    return min(rank_rule(record).expected_false(ranks), by_fits / FITS_SHARE)


def _with_bound(record: RunRecord, name: str) -> TargetRecord:
    """A target's record, with its bound and what its null runs select under the present rule."""
    target, bound, cutoff = record.targets[name], bound_of(record, name), record.confirmation
    phi, score = record.method.phi or 1, bound.score
    try:
        most, reason = cutoff.budget if cutoff else bound.max_false(target.q_effective, phi), None
    except NoBound as refusal:
        clustered = f"Near-copies count as one, which leaves p = {bound.p}. "
        most, reason = None, clustered * (bound.p < record.n_predictors) + str(refusal)

    def selected(null: NullRun) -> int:
        if cutoff is None:
            return sum(getattr(null, f"{score}_counts")[votes_needed(phi, bound.trials) :])
        budgets = (_least_budget(record, name, p.ranks, getattr(p, score)) for p in null.proposals)
        return sum(budget <= cutoff.budget * (1 + ROUNDING) for budget in budgets)

    nulls = tuple(null._replace(selected=selected(null)) for null in target.null_runs)
    return replace(target, max_false=most, max_false_reason=reason, null_runs=nulls)


def _with_evidence(run: Run, name: str, ranked: bool) -> pd.DataFrame:
    """One target's scores with the evidence for each and `selected`, the surest first."""
    record, scores = run.record, run.scores_of(name).reset_index(drop=True)
    target, bound, cutoff = record.targets[name], bound_of(record, name), record.confirmation
    unit, score = unit_ids(scores), scores[score_column(scores, bound.score)]
    confirmation, expected = pd.Series(np.nan, scores.index), pd.Series(np.inf, scores.index)
    if cutoff and target.confirmation:
        row_of = dict(zip(predictors_in(scores), scores.index, strict=True))
        for key, ranks in _stored_ranks(run, name).items():
            members, votes = unit == unit[row_of[key]], score[row_of[key]]
            confirmation[members] = rank_rule(record).score(ranks, cutoff.q)
            votes *= key in target.confirmation.favoured
            expected[members] = _least_budget(record, name, ranks, votes)
        selected = expected <= cutoff.budget * (1 + ROUNDING)
    else:
        budgets = {phi: bound_or_infinity(bound, _whole_q(target), phi) for phi in score.unique()}
        expected = score.map(budgets).astype(float)
        needed = votes_needed(record.method.phi or 1, bound.trials)
        selected = (score * bound.trials).round() >= needed
    evidence = {"confirmation": confirmation, "expected_false": expected}
    scores = scores.drop(columns="selected", errors="ignore").assign(**evidence)
    scores = scores.assign(q_value=q_values(expected, unit), selected=selected)
    by_votes = ["cluster"] if "cluster" in scores else ["bpa", "series_id", "lag"]
    order = ["expected_false"] * bool(cutoff) + by_votes if ranked else []
    return scores.sort_values(order, ascending=[key != "bpa" for key in order], kind="stable")


def _stored_ranks(run: Run, target: str) -> dict[Predictor, list[int]]:
    """Each proposal's rank on each half."""
    fits, ranks = run.tables.fits, defaultdict(list)
    for entry in chain(*fits.loc[fits["target"] == target, "ranks"]):
        ranks[entry["series_id"], entry["lag"]].append(entry["rank"])
    return ranks


def _stretch_warnings(record: RunRecord, scores: pd.DataFrame) -> Iterator[str]:
    """One warning for each target whose selected predictors rest on a short stretch of time."""
    for name, target in record.targets.items():
        selected = predictors_in(scores[scores.get("selected", False) & (scores["target"] == name)])
        stretches = [
            f"{own.series_id!r} on {own.start}" + f" to {own.end}" * (own.start != own.end)
            for own in target.short_stretches
            if (own.series_id, own.lag) in selected
        ]
        if stretches:
            yield (
                f"Most of the evidence for {name} rests on one short stretch: "
                f"{'; '.join(stretches[:5])}{' and more' * (len(stretches) > 5)}. A single shared "
                "event may explain it. Check with a --start or --end that leaves those dates out."
            )
