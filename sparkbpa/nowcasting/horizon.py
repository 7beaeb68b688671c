"""What one horizon settles before any search: its lags, transform and training span."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.model.dataset import TargetData
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.records import Run, RunRecord
from sparkbpa.model.releases import Releases
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.settings import FOR_NOWCAST, Settings
from sparkbpa.nowcasting.calendar import Calendar
from sparkbpa.nowcasting.stored import steps_seen
from sparkbpa.prepare.regression import known_series
from sparkbpa.stability.groups import Group
from sparkbpa.stability.plan import Plan


class DatedPlan(NamedTuple):
    """A plan, which is for the candidates as they were published by a date."""

    date: int
    plan: Plan


@dataclass(frozen=True)
class Horizon:
    """The task of estimating a group of targets a fixed number of steps ahead."""

    published: TargetData  # as it was given
    data: TargetData  # without the targets' distrusted values
    training: TargetData  # as it was known at the first selection
    calendar: Calendar
    group: Group
    options: NowcastOptions  # with this horizon alone
    select_options: SelectOptions
    settings: Settings
    stops: list[int]  # each selection sees the steps before one of these
    is_stored: bool  # whether an earlier selection replaces the search

    @classmethod
    def of(
        cls,
        published: TargetData,
        releases: Mapping[str, Releases],
        first_vintage: int,
        select_options: SelectOptions,
        options: NowcastOptions,
        stored: RunRecord | None,
    ) -> Horizon:
        """For all the targets, whose transform may still be open. Bad options are refused."""
        data = replace(published, targets=_without_distrusted(published, options.distrust))
        settings = Settings.of(select_options, len(data.target_names), options.ahead)
        if settings.lags[0] < options.ahead:
            raise InputError(
                f"Lag {settings.lags[0]} is not known {options.ahead} step(s) ahead. "
                f"Use --lags of {options.ahead} or more."
            )
        if not len(data.observed()):
            raise InputError("--distrust leaves no value of the target. Lower it.")
        calendar = Calendar(data, releases, first_vintage, options)
        stop = steps_seen(stored, data) if stored else _training_stop(data, options)
        stops = [stop]
        if options.reselect and not stored:
            n_steps = int(data.observed()[-1]) + 1
            stops += range(stop + options.reselect, n_steps + 1, options.reselect)
        return cls(
            published,
            data,
            training=calendar.known_on(calendar.first_date(stop + options.first_lag - 1)),
            calendar=calendar,
            group=Group(settings.transform, tuple(data.target_names)),
            options=options,
            select_options=replace(select_options, lags=settings.lags),
            settings=settings,
            stops=stops,
            is_stored=stored is not None,
        )

    def for_group(self, group: Group) -> Horizon:
        """For some of the targets. This refuses a transform that their later values rule out."""
        known_series(self.data, group.transform, len(self.data.times))
        settings = replace(self.settings, transform=group.transform)
        return replace(self, group=group, settings=settings)

    @property
    def targets(self) -> list[str]:
        """Those of the group, and any others whose lags may predict them."""
        return self.data.target_names

    @property
    def training_stop(self) -> int:
        """The first selection sees the steps before this one."""
        return self.stops[0]

    def first_estimate(self, stop: int) -> int:
        """The first step that may be estimated with a selection on the steps before `stop`."""
        return stop + self.options.first_lag - 1

    def date_of(self, stop: int) -> int:
        """The date of a selection on the steps before `stop`."""
        return self.calendar.first_date(self.first_estimate(stop))

    @property
    def follows_change(self) -> bool:
        """Whether to select again when the stable set stops working. A user's own rule stands."""
        if self.is_stored or self.options.reselect or len(self.targets) > 1:
            return False
        is_default_model = self.options.model == "robust" and self.settings.preset != "paper"
        return is_default_model and self.settings.robust

    def plan(self, stop: int, since: int = 0) -> DatedPlan:
        """A selection on the steps from `since` to before `stop`."""
        date = self.date_of(stop)
        data = self.training if stop == self.training_stop else self.calendar.known_on(date)
        options = self.select_options
        if since:
            targets = data.targets.copy()
            targets[:since] = float("nan")
            data = replace(data, targets=targets)
            options = replace(options, transform=self.settings.transform, null_runs=0)
        plan = Plan(data, options, self.group, stop, self.options.first_lag, FOR_NOWCAST)
        return DatedPlan(date, plan)


def training_targets(
    data: TargetData, options: NowcastOptions, stored: Run | None, separate: bool
) -> pd.DataFrame:
    """The targets, with NaN after the training span. Separate targets each have their own."""
    targets = _without_distrusted(data, options.distrust)
    groups = [[name] for name in targets] if separate else [list(targets)]
    for names in groups:
        if stored:
            stop = data.steps_until(stored.record.selected_until, "selected_until")
        else:
            stop = _training_stop(replace(data, targets=targets[names]), options)
        targets.loc[stop:, names] = float("nan")
    return targets


def _without_distrusted(data: TargetData, count: int) -> pd.DataFrame:
    """The targets, less the last `count` values of each."""
    return data.targets.mask(data.targets.notna()[::-1].cumsum()[::-1] <= count)


def _training_stop(data: TargetData, options: NowcastOptions) -> int:
    if options.train_end is not None:
        return data.steps_until(options.train_end, "--train-end")
    observed = data.observed()
    if not len(observed):
        return 0
    n_training = max(1, int(options.train * len(observed)))
    return int(observed[n_training - 1]) + 1
