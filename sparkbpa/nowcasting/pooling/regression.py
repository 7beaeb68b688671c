"""One ridge regression of every target's change, refitted at each turn, with shared coefficients.

Its terms are the target's own past and its copies of the queries, and the same of the others.
Arrays are (steps, targets) unless a comment says otherwise.
"""

import numpy as np

from sparkbpa.model.series import transformed
from sparkbpa.nowcasting.pooling.rows import running_mean
from sparkbpa.nowcasting.pooling.turns import Cells, Turns

FEWEST_CHANGES = 5  # that show how much a target usually changes
HUBER = 2.0  # in usual changes: a row with a larger one gets less weight
LEVEL_RANGE = 3  # in logs: how far a row's level may lie from the mean and still add weight
RIDGE_PER_QUERY = 20.0  # in rows' worth of evidence that a query's coefficient is zero


class SharedRegression:
    """The regression with all the targets under one transform."""

    def __init__(self, turns: Turns, transform: str) -> None:
        self.turns = turns
        rows = [member.rows for member in turns.members]
        past = turns.on_grid([each.past[transform] for each in rows], np.nan)
        self.changes = turns.on_grid([each.changes for each in rows], 0)
        self.precisions = turns.on_grid([each.precisions for each in rows], 0)
        self.last = past[..., 0]
        moves = transformed(turns.outcomes, transform) - self.last
        usual = np.sqrt(running_mean(moves**2))
        usual[(np.cumsum(np.isfinite(moves), axis=0) < FEWEST_CHANGES) | (usual == 0)] = np.nan

        # In logs, targets of any size are alike. Otherwise each counts in its usual changes.
        is_in_logs = "log" in transform
        self.units = np.ones(usual.shape) if is_in_logs else self._known_when_made(usual)
        self.past = past[..., 1:] / self.units[..., None]  # (steps, targets, terms)
        self.responses = moves / self.units
        self.weights = (self.units / usual) ** 2 / np.maximum(1, np.abs(moves) / usual / HUBER)
        if is_in_logs:  # At a high level, the same error is larger in the target's own units.
            level = self.last - running_mean(self.last)
            self.weights *= np.exp(level.clip(-LEVEL_RANGE, LEVEL_RANGE) / 2)

    def estimates(self, is_wanted: np.ndarray) -> np.ndarray:
        """The transformed estimate of each wanted cell, or NaN where there is none."""
        n_past = 2 * self.past.shape[2]
        n_queries, n_changes = self.changes.shape[2:]
        ridges = np.ones(n_past + 2 * n_queries * n_changes)
        ridges[n_past:] = RIDGE_PER_QUERY * n_queries
        gram = np.zeros((len(ridges), len(ridges)))
        with_response = np.zeros(len(ridges))
        n_rows = 0
        moves = np.full(self.last.shape, np.nan)
        for turn in self.turns:
            for step, targets in turn.scored:
                targets = targets[np.isfinite(self.weights[step, targets])]
                terms = self._terms(Cells(step, targets))
                weighted = terms.T * self.weights[step, targets]
                gram += weighted @ terms
                with_response += weighted @ self.responses[step, targets]
                n_rows += len(targets)
            if n_rows and is_wanted[turn.made].any():
                penalties = ridges * (np.diag(gram) / n_rows + 1e-9)
                coef = np.linalg.solve(gram + np.diag(penalties), with_response)
                moves[turn.made] = self._terms(turn.made) @ coef
        return self.last + moves * self.units

    def _known_when_made(self, values: np.ndarray) -> np.ndarray:
        """For each row, the value of the newest row whose outcome was known by then."""
        known = np.full(values.shape, np.nan)
        newest = np.full(values.shape[1], np.nan)
        for turn in self.turns:
            for cells in turn.scored:
                newest[cells.targets] = values[cells]
            known[turn.made] = newest[turn.made.targets]
        return known

    def _terms(self, cells: Cells) -> np.ndarray:
        """The regressors, (cells, terms). A row sees the others that were made no later than it."""
        step, targets = cells
        made = self.turns.made[step]
        turns, turn_of_cell = np.unique(made[targets], return_inverse=True)
        is_seen = (made <= turns[:, None]).astype(float)  # (turns, targets)

        past = self.past[step]
        has_past = np.isfinite(past[:, 0])
        n_others = (is_seen @ has_past)[turn_of_cell] - 1
        all_past = (is_seen @ np.nan_to_num(past))[turn_of_cell]
        others_past = (all_past - past[targets]) / np.maximum(n_others, 1)[:, None]

        changes = self.changes[step]
        precisions = self.precisions[step][..., None]
        own_changes = changes[targets] * np.sqrt(precisions[targets])
        totals = np.tensordot(is_seen, changes * precisions, 1)
        mean_changes = totals / (np.tensordot(is_seen, precisions, 1) + 1e-9)
        queries = np.concatenate([own_changes, mean_changes[turn_of_cell]], axis=1)
        n_terms = queries.shape[1] * queries.shape[2]
        return np.hstack([past[targets], others_past, queries.reshape(len(targets), n_terms)])
