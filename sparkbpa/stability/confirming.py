"""Propose and confirm: the stages that judge each promising predictor given the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.confirm import rules
from sparkbpa.confirm.proposals import Proposals, search
from sparkbpa.confirm.ranks import Ranking, RankRequest, start_ranking
from sparkbpa.confirm.stepwise import LinearModel
from sparkbpa.model.design import Predictor, WorkingSet
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.settings import FOR_SELECT
from sparkbpa.model.workers import RawSeries
from sparkbpa.scan.candidates import Candidates, Question
from sparkbpa.stability.blocks import Blocks
from sparkbpa.stability.fitting import scan
from sparkbpa.stability.scores import predictors_in, score_column, unit_ids
from sparkbpa.stability.state import Selection, TargetRun

FITS_PHI = 0.8  # the share of fits that can select a predictor without confirmation


def propose_early(candidates: Candidates, selections: Sequence[Selection]) -> None:
    """Find a first model once the fits need only certifying, so that its scan can join theirs.

    Certifying seldom changes that model. Where it does, `propose` takes a scan of its own.
    """
    if any(selection.fits.is_gathering for selection in selections):
        return
    due = [
        target
        for selection in selections
        for target in selection.targets
        if target.proposals and not (target.proposals.first_model or target.proposals.has_newcomers)
    ]
    _search(candidates, due)


def propose(candidates: Candidates, selections: Sequence[Selection]) -> None:
    """Find each target's final model, among the series that its fits chose and any they missed."""
    targets = [target for selection in selections for target in selection.targets]
    _search(candidates, targets)
    scan(candidates, selections)
    _search(candidates, targets)


def _search(candidates: Candidates, targets: Sequence[TargetRun]) -> None:
    due = []
    searches = []
    for target in targets:
        if target.proposals and not target.proposals.final_model:
            due.append(target)
            searches.append(target.proposals.among(target.chosen))
    found = candidates.map("Searching for proposals", search, searches)
    for target, proposals in zip(due, found, strict=True):
        target.proposals = proposals


@dataclass(frozen=True)
class _Case:
    """What a worker needs to settle one target's proposals."""

    proposals: Proposals
    scores: pd.DataFrame
    blocks: Blocks
    draws: list[list[np.ndarray]]
    for_nowcast: bool

    @property
    def series_ids(self) -> set[str]:
        return self.proposals.series_ids


class _Settled(NamedTuple):
    proposals: Proposals
    request: RankRequest
    ranking: Ranking | None  # None if there is nothing to rank


def confirm(candidates: Candidates, selections: Sequence[Selection]) -> None:
    """Give each target its proposals' ranks among all predictors, on each half."""
    targets = []
    cases = []
    for selection in selections:
        for_nowcast = selection.plan.defaults.for_nowcast
        for target in selection.targets:
            if target.proposals:
                targets.append(target)
                cases.append(
                    _Case(
                        target.proposals, target.scores, selection.blocks, target.draws, for_nowcast
                    )
                )
    all_settled = candidates.map("Settling the proposals", _settle, cases)

    questions = {
        number: Question(proposals.cleaning, replace(request, p=proposals.p))
        for number, (proposals, request, ranking) in enumerate(all_settled)
        if ranking and not proposals.sample_is_whole
    }
    answers = candidates.scan("ranking the proposals", list(questions.values()))
    counts = dict(zip(questions, answers, strict=True))
    for number, (target, settled) in enumerate(zip(targets, all_settled, strict=True)):
        target.proposals = settled.proposals
        if settled.ranking:
            target.ranks = settled.ranking.ranks(counts.get(number, 0))


def _settle(case: _Case, raw: RawSeries) -> _Settled:
    """On a worker: choose what to judge, and rank it among the predictors that are at hand."""
    series = case.proposals.cleaning.named(case.proposals.searched, raw)
    proposals, judged = _to_judge(case, series)
    model = proposals.model
    all_rows = proposals.regression.design.rows
    halves = [half for draw in case.draws for half in case.blocks.widened(draw, all_rows)]
    halves = [np.intersect1d(rows, model.design.rows, assume_unique=True) for rows in halves]
    leaders = proposals.series_in(judged) if "cluster" in case.scores else []
    request = RankRequest(model, judged, halves, {name: series[name] for name in leaders})
    if not judged.predictors:
        return _Settled(proposals, request, None)
    whole_panel = None
    if proposals.sample_is_whole:
        whole_panel = SeriesBatch.of({name: series[name] for name in proposals.sample})
    return _Settled(proposals, request, start_ranking(request, proposals.p, whole_panel))


def _to_judge(case: _Case, series: WorkingSet) -> tuple[Proposals, LinearModel]:
    """The model's predictors, the fits' favourites and a few runners-up: one for each cluster."""
    proposals = case.proposals
    keys = predictors_in(case.scores)
    votes = case.scores[score_column(case.scores, "bpa")]
    clusters = dict(zip(keys, unit_ids(case.scores), strict=True))
    model = rules.one_for_each_cluster(proposals.model, clusters)
    # As controls, factors hide their best stand-in. The fits' leader may then take that place.
    leading = max(FOR_SELECT.lowest_phi, votes.max()) if proposals.n_factors else 1
    stable = list(compress(keys, votes >= min(FITS_PHI, leading)))
    in_order = [*model.predictors, *stable, *rules.runners_up(model, series, clusters)]
    first_of_cluster = {clusters[key]: key for key in reversed(in_order)}
    judged = LinearModel.of(model.design, series, sorted(first_of_cluster.values()))

    stretches = _stretches(model, proposals.n_factor_controls, list(judged.predictors), series)
    # One event can win most fits for a large cluster, so only a nowcast accepts that alone.
    favourites = sorted({first_of_cluster[clusters[key]] for key in stable})
    favoured = [key for key in favourites if case.for_nowcast or key not in stretches]
    set_aside = [key for key in favourites if key not in favoured]
    proposals = replace(
        proposals, final_model=model, stretches=stretches, favoured=favoured, set_aside=set_aside
    )
    return proposals, judged


def _stretches(
    model: LinearModel, n_factor_controls: int, keys: Sequence[Predictor], series: WorkingSet
) -> dict[Predictor, tuple[int, int]]:
    """Those of the predictors whose evidence lies in one short stretch, with its end steps."""
    controls = model.design.controls
    design = replace(model.design, controls=controls[: len(controls) - n_factor_controls])
    stretches = {}
    for key in keys:
        beside_model = LinearModel.of(design, series, [*model.predictors, key])
        stretch = rules.decisive_stretch(beside_model, key)
        if stretch:
            stretches[key] = stretch
    return stretches
