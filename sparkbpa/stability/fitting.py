"""Solve and scan: the two stages that alternate until every fit is exact."""

import logging
from collections.abc import Sequence
from itertools import chain, islice

from sparkbpa.scan.candidates import Candidates
from sparkbpa.stability import engine
from sparkbpa.stability.state import Selection

log = logging.getLogger("sparkbpa")


def solve(candidates: Candidates, selections: Sequence[Selection]) -> None:
    """Run the base selector for each fit whose working set is new."""
    engine.solve(candidates, [selection.fits for selection in selections])
    n_fits = sum(len(selection.fits.all) for selection in selections)
    n_unfinished = sum(len(selection.fits.unfinished) for selection in selections)
    if n_unfinished < n_fits:
        log.info("%d of %d fits are exact", n_fits - n_unfinished, n_fits)


def are_exact(selections: Sequence[Selection]) -> bool:
    """Whether every fit is provably the solution over all predictors."""
    return not any(selection.fits.unfinished for selection in selections)


def scan(candidates: Candidates, selections: Sequence[Selection]) -> None:
    """Find the series that unfinished fits lack, and newcomers for any model that awaits them."""
    for_fits = [selection.fits.questions() for selection in selections]
    targets = [target for selection in selections for target in selection.targets]
    for_models = [target.proposals.questions() if target.proposals else [] for target in targets]
    purpose = "checking the fits" if any(for_fits) else "looking for further proposals"
    answers = iter(candidates.scan(purpose, list(chain(*for_fits, *for_models))))

    for selection, questions in zip(selections, for_fits, strict=True):
        selection.fits.take(list(islice(answers, len(questions))))
    for target, questions in zip(targets, for_models, strict=True):
        if target.proposals and questions:
            target.proposals = target.proposals.with_newcomers(islice(answers, len(questions)))
    candidates.keep_only(set().union(*(selection.series_in_use() for selection in selections)))


def finish_fits(candidates: Candidates, selections: Sequence[Selection]) -> None:
    """Run the second stage of a selector that has one."""
    for selection in selections:
        selection.fits.start_second_stage()
    engine.solve(candidates, [selection.fits for selection in selections])
