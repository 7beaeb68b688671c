"""Block pair average stability selection, from end to end. docs/method.md explains the steps.

Each stage takes all of a run's selections at once, so that they share every job. A selection is
that of one target, or of several that are each other's candidates.
"""

from collections.abc import Sequence

from sparkbpa.errors import InputError
from sparkbpa.model.panel import Panel
from sparkbpa.model.records import Run
from sparkbpa.model.refusals import or_refusal
from sparkbpa.scan.candidates import Candidates
from sparkbpa.stability.confirming import confirm, propose, propose_early
from sparkbpa.stability.counting import count
from sparkbpa.stability.drawing import draw
from sparkbpa.stability.fitting import are_exact, finish_fits, scan, solve
from sparkbpa.stability.plan import Plan
from sparkbpa.stability.preparing import prepare
from sparkbpa.stability.recording import threshold
from sparkbpa.stability.state import Refused

AT_ONCE = 50  # selections, since the driver holds the working sets of each


def select(panel: Panel, plans: Sequence[Plan]) -> list[Run | InputError]:
    """For each plan a selection among the candidates in `panel`, or why none can be made."""
    runs: list[Run | InputError] = []
    for first in range(0, len(plans), AT_ONCE):
        runs += _select_together(panel, plans[first : first + AT_ONCE])
    return runs


def _select_together(panel: Panel, plans: Sequence[Plan]) -> list[Run | InputError]:
    candidates = Candidates(panel, plans[0].data.n_panel_steps)
    refused: Refused = {}

    # Check the series, and choose each target's filter, controls and blocks.
    selections = prepare(candidates, plans, refused)

    # Draw B pairs of disjoint halves of the blocks. Each half is one fit.
    selections = draw(selections, refused)

    # Run the base selector on each half, until no series outside its working set could enter.
    solve(candidates, selections)
    while not are_exact(selections):
        propose_early(candidates, selections)
        scan(candidates, selections)
        solve(candidates, selections)
    finish_fits(candidates, selections)

    # Search for a model on all rows, whose predictors join those that the fits chose.
    propose(candidates, selections)

    # Score each predictor by the share of fits that selected it.
    count(candidates, selections)

    # Rank each proposal among all predictors, given the other proposals.
    confirm(candidates, selections)

    # Keep what passes within the budget of false selections.
    runs = {each.plan: or_refusal(threshold, candidates, each) for each in selections}
    return [refused.get(plan) or runs[plan] for plan in plans]
