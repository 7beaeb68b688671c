"""The candidates that models consider beside the selected ones. One scan finds all the lists."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkbpa.model.dataset import TargetData
from sparkbpa.model.design import Design
from sparkbpa.model.panel import Panel, collect
from sparkbpa.model.records import Run
from sparkbpa.model.settings import Settings
from sparkbpa.model.stages import stage
from sparkbpa.nowcasting.history import History, HistorySettings
from sparkbpa.prepare.regression import MIN_ROWS, known_series
from sparkbpa.scan.candidates import Candidates, Question
from sparkbpa.scan.correlations import ScanRequest
from sparkbpa.stability.plan import Plan

FOR_BASELINES = 200
FOR_WEAK_TERMS = 150

Shortlists = dict[str, list[str]]  # the names of some candidates, for each target


@dataclass(frozen=True)
class Search:
    """How to find a shortlist for each of some targets."""

    targets: Sequence[str]
    n_panel_steps: int
    questions: dict[str, Question]  # a target without one gets an empty list
    barred: frozenset[str]  # which no list may hold
    may_take_all: bool = False  # if the panel proves to have no more than FOR_WEAK_TERMS series


def for_baselines(plan: Plan, selection: Run) -> Search:
    """The series most correlated with the target on the training span."""
    excluded = barred(plan.data, selection)
    cleaning = replace(plan.cleaning, excluded=excluded)
    questions = {}
    for regression in plan.for_fits:
        design = regression.design
        plain = Design(design.target, design.y, design.controls[:0], design.lags)
        questions[design.target] = Question(cleaning, ScanRequest.marginal(plain, FOR_BASELINES))
    return Search(plan.targets, plan.data.n_panel_steps, questions, excluded)


def for_weak_terms(
    data: TargetData,
    selection: Run,
    stop: int,
    settings: Settings,
    history_settings: HistorySettings,
) -> Search:
    """The series whose changes go best with what the target's past fails to predict.

    A small panel is taken whole. Only steps before the warm-up count, so that the warm-up's
    errors are out of sample. Which series are usable is judged on the steps before `stop`, as the
    selection judged it.
    """
    excluded = barred(data, selection)
    transform = str(settings.transform)
    usable = data.observed(history_settings.calibration)
    questions = {}
    if len(usable) >= 2 * MIN_ROWS + max(settings.lags):
        series = known_series(data, transform, int(usable[-1]) + 1)
        history = History(series, replace(history_settings, witnesses=()))
        cleaning = replace(data.cleaning(transform, stop), excluded=excluded)
        n_later = cleaning.usable[-1] - usable[-1]
        for target in selection.record.targets:
            # The filter takes differences of both sides, which undoes this running sum.
            y = np.cumsum(history.view(target, "surprise"))
            y = np.r_[y, np.full(n_later, np.nan)]
            design = Design(target, y, np.empty((0, len(y))), settings.lags, filter=(1.0,))
            questions[target] = Question(cleaning, ScanRequest.marginal(design, FOR_WEAK_TERMS))
    is_small = selection.record.n_series <= FOR_WEAK_TERMS
    return Search([*selection.record.targets], data.n_panel_steps, questions, excluded, is_small)


def find(panel: Panel, searches: Sequence[Search]) -> list[Shortlists]:
    """Carry out some searches among the same candidates."""
    all_ids = _all_ids(panel) if any(search.may_take_all for search in searches) else set()
    shortlists: list[Shortlists] = []
    questions: dict[tuple[int, str], Question] = {}
    for number, search in enumerate(searches):
        names = sorted(all_ids - search.barred)
        takes_all = search.may_take_all and len(names) <= FOR_WEAK_TERMS
        shortlists.append({target: names if takes_all else [] for target in search.targets})
        if not takes_all:
            questions |= {
                (number, target): question for target, question in search.questions.items()
            }
    candidates = Candidates(panel, searches[0].n_panel_steps)
    answers = candidates.scan("shortlisting series for the nowcast", list(questions.values()))
    for (number, target), top in zip(questions, answers, strict=True):
        shortlists[number][target] = top.ids()
    return shortlists


def _all_ids(panel: Panel) -> set[str]:
    with stage("Listing the series"):
        return set().union(*collect(panel.pipe(lambda batches: (batch.ids for batch in batches))))


def barred(data: TargetData, selection: Run) -> frozenset[str]:
    """The series that were excluded or left out, in reading these data or by the selection."""
    return frozenset(selection.tables.left_out["series_id"]).union(data.left_out)
