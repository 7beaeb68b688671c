"""What is settled before any fit: the transform, the target's own lags and each regression."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

from sparkbpa.core.design import Design, WorkingSet
from sparkbpa.core.dynamics import calendar_periods
from sparkbpa.core.first_scan import FirstScan
from sparkbpa.core.proposals import own_lags_that_matter
from sparkbpa.core.stepwise import best_model
from sparkbpa.dataset import TargetData
from sparkbpa.errors import Notes
from sparkbpa.selecting.regression import (
    Regression,
    choose_transform,
    known_series,
    plain_design,
    regression,
)
from sparkbpa.selecting.settings import FOR_SELECT, Method, ThresholdDefaults, TransformName


class Plan:
    """The plan of a selection on the steps before `stop`. The targets' lags start at `first_lag`.

    An automatic transform is chosen on the steps before `first_stop`, which defaults to `stop`, so
    that all the selections of a nowcast agree on it.
    """

    def __init__(
        self,
        data: TargetData,
        asked: Method,
        stop: int | None = None,
        first_lag: int = 1,
        defaults: ThresholdDefaults = FOR_SELECT,
        first_stop: int | None = None,
    ) -> None:
        self.data = data.without_candidates()  # a plan travels to the workers
        self.asked = asked
        self.first_lag = first_lag
        self.defaults = defaults
        self.targets = [str(name) for name in data.targets]
        self.periods = asked.period or calendar_periods(data.steps_per_year)
        stop = int(data.observed(stop).max(initial=-1)) + 1
        method = asked.completed(len(self.targets))
        self.chooses_transform = method.transform == "auto"
        if self.chooses_transform:
            method = replace(method, transform=choose_transform(data, first_stop or stop))
        self.series = known_series(data, str(method.transform), stop)
        self.cleaning = data.cleaning(str(method.transform), stop)
        self._settle(method)

    def _settle(self, method: Method) -> None:
        """A nowcast's fits go without the season and trend, which its confirmation keeps."""
        self.confirming_method = self.method = method
        if self.defaults.for_nowcast:
            season = self.asked.season or ("auto" if method.period else "off")
            self.method = replace(method, season=season, trend=self.asked.trend or "off")
        self.for_fits = [self.regression(n, self.series, self.method) for n in self.targets]
        self.for_confirmation = self.for_fits
        if method.confirm and method != self.method:
            self.for_confirmation = [self.regression(n, self.series, method) for n in self.targets]

    @property
    def options(self) -> list[Design]:
        """Each target's regression for the fits, under each of its filters."""
        return [design for regression in self.for_fits for design in regression.options]

    def with_own_lags(self, strongest: WorkingSet, p: int, notes: Notes) -> Plan:
        """The plan with the target's own lags, if the options leave them open and they matter."""
        method = self.confirming_method
        if not self.asked.automatic or self.asked.target_lags is not None or len(self.targets) > 1:
            return self
        if method.prewhiten != "auto" or method.difference or method.penalize_target_lags:
            return self
        model = best_model(self.for_confirmation[0].options, strongest, p, least_order=0)
        count = own_lags_that_matter(model, self.first_lag, p)
        if not count:
            notes.choices.append("Chose --target-lags 0: the target's own lags add nothing clear.")
            return self
        notes.choices.append(
            f"Chose --target-lags {count}: the effects of the best predictors linger."
        )
        plan = copy(self)
        plan._settle(replace(method, target_lags=count))
        return plan

    def recorded_transform(self, found: FirstScan, notes: Notes) -> TransformName | None:
        """The transform for the record. Without negative values, the signed log is plain log1p."""
        name = self.method.transform
        if self.chooses_transform:
            negative = found.has_negatives or any((v < 0).any() for v in self.series.values())
            name = name if negative or name == "none" else "log1p"
            why = "logs do not clearly suit the target" if name == "none" else "it suits the target"
            notes.choices.insert(0, f"Chose --transform {name}: {why}.")
        return name

    def regression(self, target: str, series: WorkingSet, method: Method) -> Regression:
        """A target's regression, from `series`, which holds the targets and named controls."""
        design = plain_design(target, series, self.targets, method, self.first_lag)
        return regression(design, method, self.data, self.periods)
