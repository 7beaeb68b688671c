"""Count: group near-copies, and turn the fits' votes into BPA and SBS scores."""

from collections.abc import Sequence

import pyarrow as pa

from sparkbpa.model.stages import stage
from sparkbpa.scan.candidates import Candidates
from sparkbpa.stability.scores import Votes, list_predictors, score_table, vote_rows
from sparkbpa.stability.state import Selection, TargetRun


def count(candidates: Candidates, selections: Sequence[Selection]) -> None:
    """Give each target its table of scores."""
    targets = [target for selection in selections for target in selection.targets]
    if not targets:
        return
    votes = [_votes(selection, target) for selection in selections for target in selection.targets]
    predictors = candidates.map("Grouping near-copies", list_predictors, votes)
    rows = [vote_rows(number, votes[number], predictors[number]) for number in range(len(votes))]
    with stage("Counting votes"):
        counts = candidates.panel.workers.count_votes(pa.concat_tables(rows), votes[0].groups)
    for number, target in enumerate(targets):
        counts_of_target = counts[counts["target"] == number]
        target.scores = score_table(votes[number], predictors[number], counts_of_target)


def _votes(selection: Selection, target: TargetRun) -> Votes:
    """What the fits chose, and any predictors that confirmation proposes beside those."""
    proposals = target.proposals
    in_model = proposals.series_in(proposals.model) if proposals else []
    return Votes(
        target.design,
        selection.cleaning,
        supports=[fit.solution.support for fit in target.fits],
        groups=selection.settings.groups,
        series_ids=list(dict.fromkeys([*target.chosen, *in_model])),
        clustered=bool(selection.settings.cluster),
        proposed=proposals.model.coefficients() if proposals else {},
    )
