"""What is settled before any fit: the transform, the target's own lags and each regression."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from sparkbpa.confirm.rules import own_lags_that_matter
from sparkbpa.confirm.stepwise import best_model
from sparkbpa.errors import Notes
from sparkbpa.model.dataset import TargetData
from sparkbpa.model.design import Design, WorkingSet
from sparkbpa.model.records import CHOSE_TRANSFORM
from sparkbpa.model.refusals import Attempt, or_refusal
from sparkbpa.model.select_options import SelectOptions, TransformName
from sparkbpa.model.settings import FOR_SELECT, Settings, ThresholdDefaults
from sparkbpa.prepare.dynamics import calendar_periods
from sparkbpa.prepare.events import Spikes
from sparkbpa.prepare.regression import (
    Regression,
    known_series,
    plain_design,
    regression,
)
from sparkbpa.scan.first_scan import FirstScan
from sparkbpa.stability.groups import Group, groups

PLANNING = "Choosing each target's scale and controls"  # the name of the stage


def plan_each_group(data: TargetData, options: SelectOptions) -> list[Attempt[Plan]]:
    """On a worker: the plans of a selection on all the steps."""
    settings = Settings.of(options, len(data.target_names))
    return [
        (group.targets, or_refusal(Plan, data, options, group))
        for group in groups(data, None, settings)
    ]


class Plan:
    """The plan of a group's selection on the steps before `stop`.

    The targets' lags start at `first_lag`.
    """

    def __init__(
        self,
        data: TargetData,
        options: SelectOptions,
        group: Group,
        stop: int | None = None,
        first_lag: int = 1,
        defaults: ThresholdDefaults = FOR_SELECT,
    ) -> None:
        self.data = data
        self.options = options
        self.first_lag = first_lag
        self.defaults = defaults
        self.targets = group.targets
        self.periods = options.period or calendar_periods(data.steps_per_year)
        stop = int(data.observed(stop).max(initial=-1)) + 1
        settings = Settings.of(options, len(data.target_names))
        self.chooses_transform = settings.transform == "auto"
        self.series = known_series(data, group.transform, stop)
        self.cleaning = data.cleaning(group.transform, stop)
        self._settle(replace(settings, transform=group.transform))
        # At the first look, no spike may hide what predicts the other rows.
        self.for_first_look = self._with_clipped_spikes()

    def _settle(self, settings: Settings) -> None:
        """Set the settings and each target's regression, for the fits and for confirmation."""
        self.confirming_settings = settings
        self.settings = settings
        if self.defaults.for_nowcast:
            self.settings = self._for_nowcast_fits(settings)
        self.for_fits = self._regressions(self.settings)
        self.for_confirmation = self.for_fits
        if settings.confirm and settings != self.settings:
            self.for_confirmation = self._regressions(settings)

    def _for_nowcast_fits(self, settings: Settings) -> Settings:
        """A nowcast's fits go without a season and a trend, unless the options ask for them."""
        season = self.options.season
        if season is None:
            season = "auto" if settings.period else "off"
        return replace(settings, season=season, trend=self.options.trend or "off")

    def _regressions(self, settings: Settings) -> list[Regression]:
        return [self.regression(target, self.series, settings) for target in self.targets]

    @property
    def designs(self) -> list[Design]:
        """Each target's regression for the fits, under each of its filters."""
        return [design for regression in self.for_fits for design in regression.options]

    @property
    def spikes(self) -> dict[str, Spikes]:
        """Those of each target that has any."""
        by_target = {each.design.target: each.spikes for each in self.for_confirmation}
        return {name: spikes for name, spikes in by_target.items() if len(spikes.steps)}

    def _with_clipped_spikes(self) -> Plan:
        changed = {name: self.series[name].copy() for name in self.spikes}
        for name, spikes in self.spikes.items():
            changed[name][spikes.steps] -= spikes.excess
        return self._with_targets(changed)

    def without(self, outliers: Mapping[str, np.ndarray]) -> Plan:
        """The plan in which each target is missing at the steps of its `outliers`."""
        changed = {name: self.series[name].copy() for name in outliers if len(outliers[name])}
        for name, values in changed.items():
            values[outliers[name]] = np.nan
        return self._with_targets(changed)

    def _with_targets(self, changed: dict[str, np.ndarray]) -> Plan:
        if not changed:
            return self
        plan = copy(self)
        plan.series = self.series | changed
        plan._settle(self.confirming_settings)
        return plan

    def with_own_lags(self, strongest: WorkingSet, p: int, notes: Notes) -> Plan:
        """The plan with the target's own lags, if the options leave them open and they matter.

        They are judged beside the best model among the `strongest` of all `p` predictors. The
        choice is added to `notes`.
        """
        if not self._chooses_target_lags():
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
        plan._settle(replace(self.confirming_settings, target_lags=count))
        return plan

    def _chooses_target_lags(self) -> bool:
        if len(self.data.target_names) > 1:
            return False
        if not self.options.is_automatic or self.options.target_lags is not None:
            return False
        settings = self.confirming_settings
        if settings.difference or settings.penalize_target_lags:
            return False
        return settings.prewhiten == "auto"

    def recorded_transform(self, first_scan: FirstScan, notes: Notes) -> TransformName:
        """The transform for the record. Without negative values, the signed log is plain log1p."""
        name = self.settings.transform
        if not self.chooses_transform:
            return name
        if name == "none":
            why = "logs do not clearly suit the target"
        else:
            why = "it suits the target"
            known_negatives = any((values < 0).any() for values in self.series.values())
            if not (known_negatives or first_scan.has_negatives):
                name = "log1p"
        notes.choices.insert(0, f"{CHOSE_TRANSFORM} {name}: {why}.")
        return name

    def regression(self, target: str, series: WorkingSet, settings: Settings) -> Regression:
        """A target's regression, from `series`, which holds the targets and named controls."""
        design = plain_design(target, series, self.data.target_names, settings, self.first_lag)
        return regression(design, settings, self.data, self.periods)
