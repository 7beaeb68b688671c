"""One target's search for the model whose predictors confirmation will judge."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sparkbpa.confirm import rules
from sparkbpa.confirm.fading import Course
from sparkbpa.confirm.stepwise import LinearModel, best_model, stepwise
from sparkbpa.model.design import Design, Predictor, WorkingSet, with_controls
from sparkbpa.model.series import Cleaning, lagged
from sparkbpa.model.workers import RawSeries
from sparkbpa.prepare.regression import Regression
from sparkbpa.scan.candidates import Question
from sparkbpa.scan.correlations import ScanRequest
from sparkbpa.scan.top import TopSeries

NEWCOMERS = 200  # series that a scan adds to the search
NEWCOMERS_AT_FURTHER_LAGS = 20


@dataclass(frozen=True)
class Proposals:
    """How far the search has come.

    It starts among the series that the fits chose. A scan then brings newcomers: the series that
    best explain what that first model leaves. The final model is sought among both.
    """

    regression: Regression
    cleaning: Cleaning
    p: int  # the number of predictors in the whole panel
    least_order: int | None  # of the filter; None if the options fix it
    sample: Sequence[str]  # a uniform sample of the series
    sample_is_whole: bool  # then the sample serves as the newcomers
    robust: bool  # whether to allow for memory that outlasts the filter
    chosen: Sequence[str] = ()  # the series that any fit chose
    first_model: LinearModel | None = None  # None until it has been sought among `chosen`
    newcomers: Sequence[str] = ()
    newcomers_for: LinearModel | None = None  # the first model that the scan was asked about
    final_model: LinearModel | None = None
    n_factors: int = 0  # the panel's common factors, which come last among the model's controls
    n_factor_controls: int = 0  # one for each factor and lag
    better_lags: Sequence[Predictor] = ()  # at lags that the run left out
    # These are known once the fits' votes have been counted.
    favoured: Sequence[Predictor] = ()  # the votes alone may select these
    set_aside: Sequence[Predictor] = ()  # their votes rest on one stretch of time
    stretches: dict[Predictor, tuple[int, int]] = field(default_factory=dict)
    courses: dict[Predictor, Course] = field(default_factory=dict)

    @property
    def model(self) -> LinearModel:
        """The predictors that are held as controls for each other."""
        assert self.final_model
        return self.final_model

    @property
    def searched(self) -> list[str]:
        """The series among which the final model is sought."""
        if self.sample_is_whole:
            return sorted({*self.chosen, *self.sample})
        return sorted({*self.chosen, *self.newcomers})

    @property
    def series_ids(self) -> set[str]:
        return {*self.searched, *self.sample}

    @property
    def has_newcomers(self) -> bool:
        """Whether a scan for the first model would find only what is known already."""
        if self.sample_is_whole:
            return True
        if self.first_model is None or self.newcomers_for is None:
            return False
        same_filter = self.first_model.design.filter == self.newcomers_for.design.filter
        same_predictors = list(self.first_model.predictors) == list(self.newcomers_for.predictors)
        return same_filter and same_predictors

    def among(self, chosen: Sequence[str]) -> Proposals:
        """The search, set to start again if the fits now choose other series."""
        if chosen == self.chosen:
            return self
        return replace(self, chosen=chosen, first_model=None, final_model=None)

    def questions(self) -> list[Question]:
        """What to ask a scan, if the first model awaits its newcomers."""
        if self.first_model is None or self.has_newcomers:
            return []
        requests = [ScanRequest.marginal(self.first_model.as_controls, NEWCOMERS)]
        wider = rules.with_further_lags(self.first_model)
        if wider:
            requests.append(ScanRequest.marginal(wider, NEWCOMERS_AT_FURTHER_LAGS))
        return [Question(self.cleaning, request) for request in requests]

    def with_newcomers(self, answers: Iterable[TopSeries]) -> Proposals:
        """The search after a scan has answered its `questions`."""
        newcomers = [name for top in answers for name in top.ids()]
        return replace(self, newcomers=newcomers, newcomers_for=self.first_model)

    def series_in(self, model: LinearModel) -> list[str]:
        """A model's candidates. Its other predictors are lags of the targets."""
        searched = set(self.searched)
        return list(dict.fromkeys(name for name, _ in model.predictors if name in searched))


def search(proposals: Proposals, raw: RawSeries) -> Proposals:
    """On a worker: take the search as far as it can go without a scan."""
    model = proposals.first_model
    if model is None:
        chosen = proposals.cleaning.named(proposals.chosen, raw)
        model = best_model(proposals.regression.options, chosen, proposals.p, proposals.least_order)
        proposals = replace(proposals, first_model=model)
    if not proposals.has_newcomers:
        return proposals
    return _with_final_model(proposals, model, raw)


def _with_final_model(proposals: Proposals, model: LinearModel, raw: RawSeries) -> Proposals:
    """Search again beside the newcomers, and allow for what the whole panel shares."""
    p = proposals.p
    series = proposals.cleaning.named(proposals.searched, raw)
    sample = proposals.cleaning.named(proposals.sample, raw)
    model = stepwise(model.design, series, p, proposals.least_order, list(model.predictors))

    in_model = {name: series[name] for name in proposals.series_in(model)}
    n_factors, design = _with_factors(model, in_model, sample, p)
    n_factor_controls = len(design.controls) - len(model.design.controls)
    if n_factors:
        model = stepwise(design, series, p, proposals.least_order, list(model.predictors))

    memory = rules.memory_left(model.design, sample) if proposals.robust else 1.0
    model = rules.allowing_for_volatility(model, sample, p, memory)
    return replace(
        proposals,
        final_model=model,
        n_factors=n_factors,
        n_factor_controls=n_factor_controls,
        better_lags=rules.better_lags(model, series, p),
    )


def _with_factors(
    model: LinearModel, in_model: WorkingSet, sample: WorkingSet, p: int
) -> tuple[int, Design]:
    """How many of the panel's factors the target follows, and the design with them as controls.

    If the target follows a factor, any few series that load on it pass for predictors.
    """
    design = model.design
    factors = rules.common_factors(design, sample, in_model)
    lags = sorted({lag for name, lag in model.predictors if name in in_model})
    controls = [lagged(factor, lag) for factor in factors for lag in lags]
    controls = controls[: len(design.rows) // 10]
    if not controls:
        return 0, design
    wider = with_controls(design, np.array(controls))
    without_factors = LinearModel(design, {}).criterion(design.rows, p)
    with_factors = LinearModel(wider, {}).criterion(design.rows, p)
    if with_factors < without_factors:
        return len(factors), wider
    return 0, design
