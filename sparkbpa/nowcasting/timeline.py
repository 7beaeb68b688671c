"""What was known when: the steps that a backtest estimates, and the series known for each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparkbpa.model.grid import DAY
from sparkbpa.model.releases import NOW, Releases
from sparkbpa.model.series import transformed
from sparkbpa.nowcasting.calendar import Calendar
from sparkbpa.nowcasting.history import History, HistorySettings, form_key
from sparkbpa.nowcasting.revisions import UNPROVEN_AGES
from sparkbpa.nowcasting.rolling import STALE
from sparkbpa.nowcasting.schedule import Moment, Schedule

WARM_UP = 100  # training steps that are estimated too, to give the first intervals their errors
FEWEST_REPLAYED = 10  # steps with vintages that make a backtest by themselves
FORMS = ("last", "smooth")  # further ways to combine a finer series' values
# Models do not learn from a figure whose error variance exceeds this share of the mean squared
# change from step to step.
MOST_TRUSTED_VARIANCE = 0.1

Shifts = Mapping[str, int]  # for each series, how many values it lacks at the end of a step


class Timeline:
    """The schedules of each target's estimates, from the series that the models use."""

    def __init__(
        self,
        calendar: Calendar,
        candidates: Mapping[str, Releases],
        transform: str,
        history_settings: HistorySettings,
        candidate_lag: int,
    ) -> None:
        """`candidate_lag` is the smallest lag at which the candidates are used."""
        self.calendar = calendar
        self.options = calendar.options
        self.candidates = candidates
        self.transform = transform
        self.history_settings = history_settings
        self.candidate_lag = candidate_lag
        self.revised = {name: each for name, each in candidates.items() if each.has_vintages}
        first_dates = [revisions.releases.dates[0] for revisions in calendar.revisions.values()]
        self.first_vintage = max([calendar.first_vintage, *first_dates])
        every_series = [*calendar.series.values(), *self.revised.values()]
        last_dates = [int(series.dates[-1]) for series in every_series if series.has_vintages]
        self.last_vintage = max(last_dates, default=None)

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

    def known_for(self, step: int, target: str) -> History:
        """The series as they were published when a step was to be estimated."""
        date = max(self.calendar.date(step, target), self.first_vintage)
        return self._published_by(date, self.latest)

    def schedules(self, target: str, first: int, stop: int) -> Iterator[Schedule]:
        """The backtest from step `first` with the open steps before `stop`, then any ragged step.

        A step is open if its target is unpublished or still being revised. It is ragged if some
        candidates do not yet cover it. A ragged step gets a backtest of its own, in which those
        candidates lack as many values at every step.
        """
        observed = np.flatnonzero(np.isfinite(self.latest.observed[target]))
        earliest = observed[0] + self.options.first_lag
        past = np.r_[warm_up_steps(observed, first), observed[observed >= first]]
        past = past[past >= earliest]
        first_open = observed[-1] + 1
        if target in self.calendar.revisions:
            first_open = min(first_open, self.calendar.revisions[target].on(NOW).settled)
        open_steps = np.arange(max(first_open, earliest), stop)
        open_steps = open_steps[(open_steps > observed[-1]) | np.isin(open_steps, observed)]

        ragged = self._ragged(open_steps)
        covered = open_steps[~np.isin(open_steps, list(ragged))]
        backtest = self._schedule(target, past, covered, shifts={}, time_early=0)
        yield _reporting(backtest, first, first_open)
        for step, shifts in ragged.items():
            warm_up = past[past < step][-WARM_UP:]
            yield self._schedule(target, warm_up, np.array([step]), shifts, self._time_early(step))

    def _ragged(self, open_steps: np.ndarray) -> dict[int, Shifts]:
        ragged = {}
        for step in open_steps[-1 - STALE :].tolist():
            shifts = self._shifts(step)
            if shifts or self._time_early(step):
                ragged[step] = shifts
        return ragged

    def _time_early(self, step: int) -> int:
        """How long before the end of the candidates' newest step their vintages stop, or 0."""
        if not self.revised:
            return 0
        time_early = self._end_of_candidates(step) - (self.last_vintage or 0)
        return time_early if time_early > DAY else 0

    def _end_of_candidates(self, step: int) -> int:
        return int(self.calendar.ends[step - self.candidate_lag])

    def _shifts(self, step: int) -> Shifts:
        """The shifts of the candidates that have no vintages."""
        shifts = {}
        for name, releases in self.candidates.items():
            if releases.has_vintages:
                continue
            if self.options.model == "plain" and not releases.is_finer:
                continue
            shift = self._shift(releases, releases.known_on(NOW), step)
            if shift:
                shifts[name] = shift
        return shifts

    def _shift(self, releases: Releases, known: np.ndarray, step: int) -> int:
        """A series that lacks more than a few steps has ended, so it is not moved."""
        lacking = releases.lacking(known, max(0, step - self.candidate_lag))
        return lacking if lacking <= STALE * np.diff(releases.edges).max() else 0

    def _schedule(
        self, target: str, past: np.ndarray, open_steps: np.ndarray, shifts: Shifts, time_early: int
    ) -> Schedule:
        """A schedule of some past steps and then some open ones, which alone are reported."""
        shifted: dict[str, np.ndarray] = {}
        for name, shift in shifts.items():
            shifted |= self._forms(name, self.candidates[name].known_on(NOW), shift)
        base = self.latest.with_series(shifted)
        if self.last_vintage is None:
            moments = [Moment.of(base)] * (len(past) + len(open_steps))
        else:
            past, moments = self._past_moments(base, target, past, time_early)
            if len(open_steps):
                now = self._moment(base, target, self.last_vintage, open_steps[-1])
                moments += [now] * len(open_steps)
        steps = np.r_[past, open_steps]
        outcomes, known = self._outcomes(target, steps, moments, len(past))
        is_past = np.arange(len(steps)) < len(past)
        return Schedule(steps, moments, outcomes, known, reported=~is_past, is_final=is_past)

    def _past_moments(
        self, base: History, target: str, past: np.ndarray, time_early: int
    ) -> tuple[np.ndarray, list[Moment]]:
        """The past steps that can be replayed from vintages, and what was known for each."""
        if time_early:
            dates = [self._end_of_candidates(step) - time_early for step in past]
        else:
            dates = [self.calendar.date(step, target) for step in past]
        is_before_vintages = np.array(dates, int) < self.first_vintage
        is_kept = np.ones(len(past), bool)
        if self.calendar.revisions:
            # The newest figures of the first vintage are of unknown worth, so none is an outcome.
            is_kept[np.flatnonzero(is_before_vintages)[-UNPROVEN_AGES:]] = False
        oldest = Moment.of(self._published_by(self.first_vintage, base))
        moments = [
            oldest if is_before_vintages[k] else self._moment(base, target, dates[k], past[k])
            for k in np.flatnonzero(is_kept)
        ]
        return past[is_kept], moments

    def _outcomes(
        self, target: str, steps: np.ndarray, moments: list[Moment], n_past: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A schedule's `outcomes` and `known`. A step is scored once its value can be trusted."""
        outcomes = np.full(len(steps), np.nan)
        known = np.zeros(len(steps), int)
        newest_steps = np.maximum.accumulate(steps)
        count = 0
        for number, moment in enumerate(moments):
            stop = min(newest_steps[number] - self.options.first_lag + 1, moment.trusted)
            while count < min(number, n_past) and steps[count] < stop:
                outcomes[count] = moment.history.observed[target][steps[count]]
                count += 1
            known[number] = count
        return outcomes, known

    def _published_by(self, date: int, base: History, step: int | None = None) -> History:
        """The series as published by a date, with candidates' last values moved up to `step`."""
        series = {
            name: self._transformed(releases.whole_steps(date))
            for name, releases in self.calendar.series.items()
            if releases.has_vintages
        }
        for name, releases in self.revised.items():
            known = releases.known_on(date)
            shift = 0 if step is None else self._shift(releases, known, step)
            series |= self._forms(name, known, shift)
        return base.with_series(series)

    def _moment(self, base: History, target: str, date: int, step: int) -> Moment:
        published = self._published_by(date, base, step)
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


def _reporting(backtest: Schedule, first: int, first_open: int) -> Schedule:
    """Report the past steps from `first` on too: only those with vintages, if they are enough."""
    reported = (backtest.steps >= first) & (backtest.steps < first_open)
    has_vintage = np.array([moment.date is not None for moment in backtest.moments], bool)
    if (reported & has_vintage & backtest.is_final).sum() >= FEWEST_REPLAYED:
        reported &= has_vintage
    return replace(backtest, reported=reported | ~backtest.is_final)


def warm_up_steps(observed: np.ndarray, first: int) -> np.ndarray:
    """Of the `observed` steps, those before `first` that are estimated too."""
    training = observed[observed < first]
    return training[len(training) // 2 :][-WARM_UP:]
