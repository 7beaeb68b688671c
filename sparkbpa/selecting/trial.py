"""One regression on its way from draws to scores."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.core.bounds import Bound
from sparkbpa.core.design import Design, Pool
from sparkbpa.core.engine import Fit
from sparkbpa.core.scores import Ballot
from sparkbpa.core.selectors import Aim


@dataclass
class Trial:
    """A target as it is or, for a null run, rotated in time by `shift` steps."""

    design: Design
    terms: dict[str, Any]  # its season and trend, for the manifest
    bound: Bound
    seed_pool: Pool  # the fits' first working set
    shift: int = 0
    draws: list[np.ndarray] = field(init=False)  # each fit's rows
    fits: list[Fit] = field(init=False)
    scores: pd.DataFrame = field(init=False)

    @property
    def room(self) -> int:
        """The rows that the smallest fit has beyond its controls."""
        return min(map(len, self.draws)) - len(self.design.controls) - 1

    def start(self, aim: Aim, shared: bool, pool: Pool) -> list[Fit]:
        """Set up the fits. Returns them, after the one on all rows if they share its lambda."""
        leader = (
            Fit(self.design, self.design.rows, replace(aim, refine=False), pool) if shared else None
        )
        self.fits = [Fit(self.design, rows, aim, pool, leader) for rows in self.draws]
        return [leader, *self.fits] if leader else self.fits

    @cached_property
    def chosen(self) -> Pool:
        """The series that the solved fits chose, and any that tied with them."""
        pool = {n: fit.pool[n] for fit in self.fits for n in fit.solution.relevant if n in fit.pool}
        return dict(sorted(pool.items()))

    def ballot(self, clustered: bool) -> Ballot:
        supports = [fit.solution.support for fit in self.fits]
        return Ballot(self.design, supports, self.bound.groups, self.chosen, clustered)
