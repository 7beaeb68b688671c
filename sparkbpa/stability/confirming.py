"""Propose and confirm: the stages that judge each promising predictor given the others."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.confirm import rules
from sparkbpa.confirm.fading import course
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

    Certifying seldom changes that model. Where the last scan does, `propose` takes one of its own.
    """
    if any(selection.fits.is_gathering for selection in selections):
        return
    targets = [target for selection in selections for target in selection.targets]
    _search(candidates, [target for target in targets if _may_need_scan(target.proposals)])


def _may_need_scan(proposals: Proposals | None) -> bool:
    return proposals is not None and not proposals.sample_is_whole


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
        proposals = target.proposals.among(target.chosen) if target.proposals else None
        if proposals and not proposals.final_model:
            due.append(target)
            searches.append(proposals)
    results = candidates.map("Searching for proposals", search, searches)
    for target, proposals in zip(due, results, strict=True):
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
                blocks = selection.blocks
                case = _Case(target.proposals, target.scores, blocks, target.draws, for_nowcast)
                cases.append(case)
    all_settled = candidates.map("Settling the proposals", _settle, cases)

    questions = {}
    for number, (proposals, request, ranking) in enumerate(all_settled):
        if ranking and not proposals.sample_is_whole:
            questions[number] = Question(proposals.cleaning, replace(request, p=proposals.p))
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
    clusters = dict(zip(keys, unit_ids(case.scores), strict=True))
    model = rules.one_for_each_cluster(proposals.model, clusters)
    votes = case.scores[score_column(case.scores, "bpa")]
    stable = list(compress(keys, votes >= _votes_needed(votes, proposals.n_factors)))

    representatives: dict[int, Predictor] = {}
    for key in [*model.predictors, *stable, *rules.runners_up(model, series, clusters)]:
        representatives.setdefault(clusters[key], key)
    judged = LinearModel.of(model.design, series, sorted(representatives.values()))

    models = _beside(model, proposals.n_factor_controls, list(judged.predictors), series)
    stretches = rules.decisive_stretches(models)
    favourites = sorted({representatives[clusters[key]] for key in stable})
    set_aside = _to_set_aside(favourites, stretches, case.for_nowcast)
    favoured = [key for key in favourites if key not in set_aside]
    proposals = replace(
        proposals,
        final_model=model,
        stretches=stretches,
        courses={key: course(its_model, key) for key, its_model in models.items()},
        favoured=favoured,
        set_aside=set_aside,
    )
    return proposals, judged


def _votes_needed(votes: pd.Series, n_factors: int) -> float:
    """The share of fits from which their votes alone may select a cluster.

    As controls, factors hide their best stand-in. So the fits' leader then needs fewer votes.
    """
    if n_factors == 0:
        return FITS_PHI
    leading = max(FOR_SELECT.lowest_phi, votes.max())
    return float(min(FITS_PHI, leading))


def _to_set_aside(
    favourites: Sequence[Predictor], on_one_stretch: Container[Predictor], for_nowcast: bool
) -> list[Predictor]:
    """The fits' favourites that their votes alone must not select.

    One event can win most fits for a large cluster, so only a nowcast accepts such evidence.
    """
    if for_nowcast:
        return []
    return [key for key in favourites if key in on_one_stretch]


def _beside(
    model: LinearModel, n_factor_controls: int, keys: Sequence[Predictor], series: WorkingSet
) -> dict[Predictor, LinearModel]:
    """For each of some predictors, the model with it, and without the factors that may hide it."""
    controls = model.design.controls
    design = replace(model.design, controls=controls[: len(controls) - n_factor_controls])
    return {key: LinearModel.of(design, series, [*model.predictors, key]) for key in keys}
