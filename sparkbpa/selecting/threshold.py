"""From scores to a stable set and its bound. Nothing here refits."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import pandas as pd

from sparkbpa.core.bounds import Bound, NoBound, votes_needed
from sparkbpa.result import Result
from sparkbpa.selecting.settings import FOR_DISCOVERY, Caution, Threshold

HIGHEST_DEFAULT_PHI = 0.9
LOW_PHI = "phi is below 0.5, where one coincidence in time can make a predictor look stable."


def bound_of(manifest: dict[str, Any], target: str) -> Bound:
    settings, p = manifest["settings"], manifest["targets"][target]["n_effective"]
    return Bound(
        p, settings["pairs"], settings["assumption"], settings["score"], settings["groups"]
    )


def score_column(scores: pd.DataFrame, score: str) -> str:
    """The column that decides: the cluster's score where there are clusters."""
    return f"cluster_{score}" if "cluster" in scores else score


def units(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each thing that is judged: a predictor, or a cluster under its representative."""
    if "cluster" not in scores:
        return scores.assign(members=1)
    members = scores.groupby(["target", "cluster"])["lag"].transform("size")
    table = scores.assign(bpa=scores["cluster_bpa"], sbs=scores["cluster_sbs"], members=members)
    return table[table["representative"]]


def choose_phi(rule: Threshold, bound: Bound, q: float, caution: Caution | None) -> float:
    """The threshold for the budget. With no `caution` it is exact, however low."""
    if rule.phi is not None:
        return rule.phi
    usual = caution or FOR_DISCOVERY
    lowest = usual.lowest_phi ** (bound.groups if bound.score == "sbs" else 1)
    if (budget := rule.budget(bound.p)) is not None:
        return max(bound.phi(q, budget), lowest if caution else 0)
    try:
        return min(max(bound.phi(q, usual.budget), lowest), HIGHEST_DEFAULT_PHI)
    except NoBound:
        return HIGHEST_DEFAULT_PHI


def thresholded(result: Result, rule: Threshold, caution: Caution | None = None) -> Result:
    """The result under another threshold, score or budget. What `rule` leaves out is kept."""
    old = result.manifest["settings"]
    settings = old | {key: getattr(rule, key) or old[key] for key in ("score", "assumption")}
    manifest = result.manifest | {"settings": settings}
    if rule.phi is not None or rule.budget(1) is not None or old["phi"] is None:
        settings |= {"max_false": rule.max_false, "max_false_share": rule.max_false_share}
        settings["phi"] = max(
            choose_phi(
                rule, bound_of(manifest, name), math.ceil(facts["q_effective"]) or 1, caution
            )
            for name, facts in manifest["targets"].items()
        )
    targets = {name: _judged(manifest, name) for name in manifest["targets"]}
    chosen_low = caution is None and settings["phi"] < 0.5 and settings["score"] == "bpa"
    reasons = [facts["max_false_reason"] for facts in targets.values() if facts["max_false_reason"]]
    warnings = [text for text in manifest["warnings"] if text != LOW_PHI]
    manifest |= {
        "targets": targets,
        "max_false": None if reasons else max(facts["max_false"] for facts in targets.values()),
        "max_false_reason": reasons[0] if reasons else None,
        "warnings": warnings + [LOW_PHI] * chosen_low,
    }
    trials = bound_of(manifest, next(iter(targets))).trials
    votes = (result.scores[score_column(result.scores, settings["score"])] * trials).round()
    scores = result.scores.assign(selected=votes >= votes_needed(settings["phi"], trials))
    return replace(result, manifest=manifest, scores=scores)


def _judged(manifest: dict[str, Any], target: str) -> dict[str, Any]:
    """A target's facts, with its bound and what the null runs select at the present threshold."""
    settings, bound = manifest["settings"], bound_of(manifest, target)
    facts = manifest["targets"][target] | {"max_false": None, "max_false_reason": None}
    try:
        facts["max_false"] = bound.max_false(facts["q_effective"], settings["phi"])
    except NoBound as refusal:
        clustered = f"Near-copies count as one, which leaves p = {bound.p}. "
        facts["max_false_reason"] = clustered * (bound.p < manifest["n_predictors"]) + str(refusal)
    needed = votes_needed(settings["phi"], bound.trials)
    facts["null_runs"] = [
        run | {"selected": sum(run[f"{settings['score']}_counts"][needed:])}
        for run in facts["null_runs"]
    ]
    return facts
