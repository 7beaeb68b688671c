"""Draw: B pairs of halves for each target. Their sizes settle q, and whether to confirm."""

from collections.abc import Sequence
from dataclasses import replace

from sparkbpa.confirm.proposals import Proposals
from sparkbpa.errors import InputError
from sparkbpa.lasso.selectors import SelectionSize, base_selector
from sparkbpa.lasso.solve import Target
from sparkbpa.prepare.dynamics import MAX_ORDER
from sparkbpa.prepare.regression import least_filter_order
from sparkbpa.stability.bounds import Bound
from sparkbpa.stability.engine import Fit, Fits, series_per_scan
from sparkbpa.stability.evidence import CONFIRMATION_PHI, RankRule
from sparkbpa.stability.sizes import choose_q
from sparkbpa.stability.state import Refused, Selection, TargetRun
from sparkbpa.stability.threshold import choose_phi

SERIES_PER_FACTOR = 10  # from the sample, on which the fits start where there are factors


def draw(selections: Sequence[Selection], refused: Refused) -> list[Selection]:
    """Give each target its draws, and an unsolved fit for each half.

    A selection whose halves are too small joins `refused`. The others are returned.
    """
    for selection in selections:
        try:
            _draw(selection)
        except InputError as error:
            refused[selection.plan] = error
    return [selection for selection in selections if selection.plan not in refused]


def _draw(selection: Selection) -> None:
    settings = selection.settings
    for target in selection.targets:
        target.draws = selection.blocks.draw(target.design.rows, settings.pairs, settings.seed)
    selection.settings = replace(settings, confirm=_can_confirm(selection))
    selection.fits = _first_fits(selection)
    if selection.settings.confirm:
        for target in selection.targets:
            target.proposals = _no_proposals_yet(selection, target)


def _can_confirm(selection: Selection) -> bool:
    """Confirmation needs a bound, and a few rows on each half beyond its controls."""
    settings = selection.settings
    if not settings.confirm:
        return False
    p = selection.n_predictors
    rule = RankRule(Bound.of(settings, p), settings.phi or CONFIRMATION_PHI)
    spare_rows = min(
        target.fewest_rows - len(target.for_confirmation.design.controls)
        for target in selection.targets
    )
    if rule.least_budget > (settings.budget(p) or selection.plan.defaults.budget):
        why = f"{p} predictor(s) and {settings.pairs} pair(s) are too few for its budget"
    elif spare_rows <= MAX_ORDER + 2:
        why = "the halves have too few rows"
    else:
        return True
    if selection.plan.options.confirm:
        raise InputError(f"Confirmation cannot run: {why}. Drop --confirm, or raise --max-false.")
    selection.notes.choices.append(f"The fits' own scores decide, with no confirmation: {why}.")
    return False


def _size(selection: Selection) -> SelectionSize:
    settings = selection.settings
    targets = selection.targets
    bound = min((target.bound for target in targets), key=lambda bound: bound.p)
    spare_rows = min(target.fewest_rows - len(target.design.controls) - 1 for target in targets)
    q = choose_q(settings, bound, selection.n_predictors, spare_rows, selection.plan.defaults)
    if not settings.confirm:
        choose_phi(settings, bound, q, None)  # refuses a hopeless budget before the fits
    return SelectionSize(q, selection.n_predictors)


def _first_fits(selection: Selection) -> Fits:
    """The fits on their first working sets. A small panel is taken whole, and needs no scan."""
    size = _size(selection)
    sample = selection.first_scan.sample
    is_whole = selection.first_scan.n_usable <= min(len(sample), series_per_scan(size.q))
    # Among factors, the strongest series are only the luckiest of one group. A sample is fairer.
    common = sample[: SERIES_PER_FACTOR * len(selection.factors)]
    selector = base_selector(selection.settings)
    fits = []
    for run in selection.targets:
        target = Target(run.design, selection.cleaning, selector, selection.factors)
        ids = sample if is_whole else common or run.strongest
        on_all_rows = None
        if selection.settings.lambda_rule == "shared":
            on_all_rows = Fit(target, run.design.rows, replace(size, refine=False), ids)
            fits.append(on_all_rows)
        run.fits = [
            Fit(target, rows, size, ids, on_all_rows) for pair in run.draws for rows in pair
        ]
        fits += run.fits
    return Fits(fits, "whole" if is_whole else "rough")


def _no_proposals_yet(selection: Selection, target: TargetRun) -> Proposals:
    scan = selection.first_scan
    return Proposals(
        regression=target.for_confirmation,
        cleaning=selection.cleaning,
        p=selection.n_predictors,
        least_order=least_filter_order(target.design, selection.settings),
        sample=scan.sample,
        sample_is_whole=scan.sample_is_whole,
        robust=selection.settings.robust,
    )
