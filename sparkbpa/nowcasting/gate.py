"""The one way from the data to the models: for each date, what was known and allowed then."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from sparkbpa.model.releases import NOW, Releases
from sparkbpa.model.series import transformed
from sparkbpa.nowcasting.history import History, form_key
from sparkbpa.nowcasting.inputs import Inputs
from sparkbpa.nowcasting.known import Known, Selection
from sparkbpa.nowcasting.rebasing import on_first_base
from sparkbpa.nowcasting.schedule import STALE, Moment, Schedule

FORMS = ("last", "smooth")  # further ways to combine a finer series' values
# Models do not learn from a figure whose error variance exceeds this share of the mean squared
# change from step to step.
MOST_TRUSTED_VARIANCE = 0.1

Shifts = Mapping[str, int]  # for each series, how many values it lacks at the end of a step


class Gate:
    """Holds every release of the series that one horizon's models may use."""

    def __init__(self, inputs: Inputs, candidates: Mapping[str, Releases]) -> None:
        """`candidates` has the releases of each of `inputs.candidate_names()`."""
        horizon = inputs.horizon
        self.inputs = inputs
        self.calendar = horizon.calendar
        self.candidates = {name: on_first_base(each) for name, each in candidates.items()}
        self.transform = str(horizon.settings.transform)
        self.history_settings = inputs.history_settings
        self.candidate_lag = horizon.settings.lags[0]  # the smallest at which they are used
        self.revised = {name: each for name, each in self.candidates.items() if each.has_vintages}
        first_dates = [each.releases.dates[0] for each in self.calendar.revisions.values()]
        self.first_vintage = max([self.calendar.first_vintage, *first_dates])
        every_series = [*self.calendar.series.values(), *self.revised.values()]
        last_dates = [int(series.dates[-1]) for series in every_series if series.has_vintages]
        self.last_vintage = max(last_dates, default=None)

    def known_for_each(self, schedule: Schedule, target: str) -> list[Known]:
        """What a model may use for each estimate of a schedule.

        The warm-up comes before the first selection and uses it all the same. It is not reported.
        """
        selections = self._selections(target)
        first_steps = [selection.known.step for selection in selections]
        newest_steps = np.maximum.accumulate(schedule.steps)
        counts = np.searchsorted(first_steps, newest_steps, "right").clip(min=1)
        return [
            Known(
                target,
                int(step),
                schedule.moments[number],
                number=number,
                outcomes=schedule.outcomes[: schedule.known[number]],
                selections=selections[: counts[number]],
            )
            for number, step in enumerate(schedule.steps)
        ]

    def date_of(self, known: Known, step: int) -> int:
        """The date from which what a vintage tells of a step was known."""
        if known.vintage_date is not None:
            return known.vintage_date
        return max(self.calendar.date(step, known.target), self.first_vintage)

    @cached_property
    def latest(self) -> History:
        """Every series as it is known now."""
        series = {
            name: self._transformed(releases.whole_steps(NOW))
            for name, releases in self.calendar.series.items()
        }
        for name, releases in self.candidates.items():
            series |= self._forms(name, releases.known_on(NOW), shift=0)
        return History(series, self.history_settings)

    def shifted(self, shifts: Shifts) -> History:
        """The latest series, with some candidates' values moved later."""
        series: dict[str, np.ndarray] = {}
        for name, shift in shifts.items():
            series |= self._forms(name, self.candidates[name].known_on(NOW), shift)
        return self.latest.with_series(series)

    def shift(self, releases: Releases, known: np.ndarray, step: int) -> int:
        """How many values a candidate lacks for a step. One that lacks many has ended, so 0."""
        lacking = releases.lacking(known, max(0, step - self.candidate_lag))
        return lacking if lacking <= STALE * np.diff(releases.edges).max() else 0

    def published_by(self, date: int, base: History, step: int | None = None) -> History:
        """The series as published by a date, with candidates' last values moved up to `step`."""
        series = {
            name: self._transformed(releases.whole_steps(date))
            for name, releases in self.calendar.series.items()
            if releases.has_vintages
        }
        for name, releases in self.revised.items():
            known = releases.known_on(date)
            shift = 0 if step is None else self.shift(releases, known, step)
            series |= self._forms(name, known, shift)
        return base.with_series(series)

    def moment(self, base: History, target: str, date: int, step: int) -> Moment:
        """The series on a date, with the target's early figures corrected."""
        published = self.published_by(date, base, step)
        date = min(date, self.last_vintage or date)
        if target not in self.calendar.revisions:
            return Moment.of(published, date)
        corrected = self.calendar.revisions[target].on(date)
        values = self._transformed(corrected.values)
        low = transformed(corrected.low, self.transform)
        high = transformed(corrected.high, self.transform)
        with np.errstate(invalid="ignore"):
            variance = np.nan_to_num(np.square((high - low) / 2), nan=np.inf, posinf=np.inf)
        changes = np.diff(values[: self.history_settings.calibration])
        most_trusted = MOST_TRUSTED_VARIANCE * np.nanmean(changes**2)
        is_doubtful = np.isfinite(values) & (variance > most_trusted)
        trusted = int(np.flatnonzero(is_doubtful).min(initial=len(values)))
        return Moment(published, published.with_series({target: values}), trusted, variance, date)

    def _selections(self, target: str) -> tuple[Selection, ...]:
        selections = []
        for stop, run in self.inputs.selections.items():
            step = self.inputs.horizon.first_estimate(stop)
            date = max(self.calendar.date(step, target), self.first_vintage)
            known = Known(target, step, Moment.of(self.published_by(date, self.latest)))
            weak_names = self.inputs.allowed(self.inputs.weak.get(target, []), stop)
            baseline_names = self.inputs.allowed(self.inputs.for_baselines.get(target, []), stop)
            change = self.inputs.change_before(stop)
            since = change.since if change else 0
            selections.append(Selection(run, stop, known, weak_names, baseline_names, since))
        return tuple(selections)

    def _forms(self, name: str, known: np.ndarray, shift: int) -> dict[str, np.ndarray]:
        """A candidate on the run's grid. A finer one also comes in each of FORMS."""
        releases = self.candidates[name]
        forms = {name: releases.on_grid(known, shift)}
        if releases.is_finer:
            forms |= {form_key(name, rule): releases.on_grid(known, shift, rule) for rule in FORMS}
        return {key: self._transformed(values) for key, values in forms.items()}

    def _transformed(self, raw: np.ndarray) -> np.ndarray:
        values = transformed(raw, self.transform)
        return np.where(np.isfinite(values), values, np.nan)
