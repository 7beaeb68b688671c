"""What the driver knows of a selection while the stages work on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sparkbpa.confirm.proposals import Proposals
from sparkbpa.errors import InputError, Notes
from sparkbpa.model.design import Design, Predictor
from sparkbpa.model.records import Controls
from sparkbpa.model.series import Cleaning
from sparkbpa.model.settings import Settings
from sparkbpa.prepare.regression import Regression
from sparkbpa.scan.first_scan import FirstScan
from sparkbpa.stability.blocks import Blocks
from sparkbpa.stability.bounds import Bound
from sparkbpa.stability.engine import Fit, Fits
from sparkbpa.stability.plan import Plan

Refused = dict[Plan, InputError]  # the selections that cannot be made, while the others go on


@dataclass
class TargetRun:
    """A target as it is or, for a null run, rotated in time by `shift` steps."""

    design: Design  # the regression of its fits
    controls: Controls  # what that design holds, for the record
    bound: Bound
    strongest: Sequence[str]  # the series most correlated with it, which start its working sets
    for_confirmation: Regression  # which may have more controls than the fits have
    outliers: Sequence[int] = ()  # the steps at which its values are set aside
    shift: int = 0
    # The stages fill these in.
    draws: list[list[np.ndarray]] = field(default_factory=list)  # each pair's rows of each half
    fits: list[Fit] = field(default_factory=list)
    proposals: Proposals | None = None
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    ranks: dict[Predictor, np.ndarray] = field(default_factory=dict)  # of proposals, on each half

    @property
    def fewest_rows(self) -> int:
        return min(len(rows) for draw in self.draws for rows in draw)

    @property
    def chosen(self) -> list[str]:
        """The series that the solved fits chose, and any that tied with them."""
        names: set[str] = set()
        for fit in self.fits:
            names |= fit.solution.relevant.intersection(fit.working_set)
        return sorted(names)


@dataclass
class Selection:
    """Targets that are selected for together, under one method and on the same blocks."""

    plan: Plan
    settings: Settings  # as far as it is settled
    cleaning: Cleaning
    first_scan: FirstScan
    blocks: Blocks
    factors: Sequence[np.ndarray]  # that many candidates share, as series
    targets: list[TargetRun]  # the real ones, then the null runs
    notes: Notes
    fits: Fits = field(init=False)

    @property
    def n_predictors(self) -> int:
        return self.targets[0].design.n_predictors(self.first_scan.n_usable)

    def series_in_use(self) -> set[str]:
        """The ids of the series that later stages may need."""
        working_sets = [fit.working_set for fit in self.fits.all]
        for_models = [target.proposals.series_ids for target in self.targets if target.proposals]
        return set(self.first_scan.sample).union(*working_sets, *for_models)
