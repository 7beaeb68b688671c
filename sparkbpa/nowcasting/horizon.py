"""What one horizon settles before any search: its lags, transform and training span."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.model.dataset import Dataset, TargetData
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.panel import Panel
from sparkbpa.model.records import Run
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.settings import FOR_NOWCAST, Settings
from sparkbpa.nowcasting.calendar import Calendar
from sparkbpa.nowcasting.stored import for_targets, inherited, steps_seen, under_threshold
from sparkbpa.prepare.regression import choose_transform, known_series
from sparkbpa.stability.plan import Plan


@dataclass(frozen=True)
class Horizon:
    """The task of estimating a dataset's targets a fixed number of steps ahead."""

    published: Dataset  # as it was given
    data: Dataset  # without the targets' distrusted values
    training: Dataset  # as it was known at the first selection
    calendar: Calendar
    options: NowcastOptions  # with this horizon alone
    select_options: SelectOptions
    settings: Settings
    stops: list[int]  # each selection sees the steps before one of these
    stored: Run | None  # an earlier selection, which replaces the search

    @classmethod
    def of(
        cls,
        published: Dataset,
        select_options: SelectOptions,
        options: NowcastOptions,
        stored: Run | None,
    ) -> Horizon:
        """Settle what the options leave open, and refuse what cannot be done."""
        data = _without_distrusted(published, options.distrust)
        settings = Settings.of(select_options, len(data.targets.columns), options.ahead)
        if settings.lags[0] < options.ahead:
            raise InputError(
                f"Lag {settings.lags[0]} is not known {options.ahead} step(s) ahead. "
                f"Use --lags of {options.ahead} or more."
            )
        calendar = Calendar(data, options)
        stop = steps_seen(stored.record, data) if stored else _training_stop(data, options)
        training = calendar.known_for(stop + options.first_lag - 1)
        if settings.transform == "auto":
            settings = replace(settings, transform=choose_transform(training, stop, settings))
        # This refuses a transform that later values of the target rule out.
        known_series(data, str(settings.transform), len(data.times))
        stops = [stop]
        if options.reselect and not stored:
            n_steps = int(data.observed()[-1]) + 1
            stops += range(stop + options.reselect, n_steps + 1, options.reselect)
        select_options = replace(select_options, lags=settings.lags)
        return cls(
            published, data, training, calendar, options, select_options, settings, stops, stored
        )

    @property
    def targets(self) -> list[str]:
        return [str(name) for name in self.data.targets]

    @property
    def training_stop(self) -> int:
        """The first selection sees the steps before this one."""
        return self.stops[0]

    def first_estimate(self, stop: int) -> int:
        """The first step that may be estimated with a selection on the steps before `stop`."""
        return stop + self.options.first_lag - 1

    @property
    def follows_change(self) -> bool:
        """Whether to select again when the stable set stops working. A user's own rule stands."""
        if self.stored or self.options.reselect or len(self.targets) > 1:
            return False
        is_default_model = self.options.model == "robust" and self.settings.preset != "paper"
        return is_default_model and self.settings.robust

    def plan(self, stop: int, since: int = 0) -> tuple[Panel, Plan]:
        """A selection on the steps from `since` to before `stop`, and the candidates known then."""
        data = self.training
        if stop != self.training_stop:
            data = self.calendar.known_for(self.first_estimate(stop))
        options = self.select_options
        if since:
            targets = data.targets.copy()
            targets[:since] = float("nan")
            data = replace(data, targets=targets)
            options = replace(options, transform=self.settings.transform, null_runs=0)
        first_lag = self.options.first_lag
        plan = Plan(data, options, stop, first_lag, FOR_NOWCAST, self.training_stop)
        return data.panel, plan


def each_horizon(
    data: Dataset, select_options: SelectOptions, options: NowcastOptions, stored: Run | None
) -> Iterator[Horizon]:
    """The horizons in ascending order. Lags are the shortest one's, and grow with the horizon."""
    if stored:
        # The stored run's other targets were no candidates, so they stay out.
        others = stored.record.targets.keys() - {*data.targets}
        data = replace(data, left_out=data.left_out | dict.fromkeys(others, "another target"))
        stored = under_threshold(for_targets(stored, data), select_options)
        select_options = inherited(select_options, stored.record, options.horizons[0])
    for ahead in options.horizons:
        further = ahead - options.horizons[0]
        lags = tuple(lag + further for lag in select_options.lags)
        with_lags = replace(select_options, lags=lags)
        yield Horizon.of(data, with_lags, replace(options, horizon=(ahead,)), stored)


def training_targets(
    data: TargetData, options: NowcastOptions, stored: Run | None, separate: bool
) -> pd.DataFrame:
    """The targets, with NaN after the training span. Separate targets each have their own."""
    targets = data.targets.mask(_is_distrusted(data, options.distrust))
    groups = [[name] for name in targets] if separate else [list(targets)]
    for names in groups:
        if stored:
            stop = data.steps_until(stored.record.selected_until, "selected_until")
        else:
            stop = _training_stop(replace(data, targets=targets[names]), options)
        targets.loc[stop:, names] = float("nan")
    return targets


def _without_distrusted(data: Dataset, count: int) -> Dataset:
    if not count:
        return data
    return replace(data, targets=data.targets.mask(_is_distrusted(data, count)), distrusted=count)


def _is_distrusted(data: TargetData, count: int) -> pd.DataFrame:
    """Which are among each target's last `count` values."""
    return data.targets.notna()[::-1].cumsum()[::-1] <= count


def _training_stop(data: TargetData, options: NowcastOptions) -> int:
    if options.train_end is not None:
        return data.steps_until(options.train_end, "--train-end")
    observed = data.observed()
    if not len(observed):
        raise InputError("--distrust leaves no value of the target. Lower it.")
    n_training = max(1, int(options.train * len(observed)))
    return int(observed[n_training - 1]) + 1
