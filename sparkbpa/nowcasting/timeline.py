"""What was known when: the dates on which a backtest makes its estimates, and the data of each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparkbpa.model.dataset import Dataset
from sparkbpa.model.grid import DAY
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.releases import ALWAYS, NOW, Releases
from sparkbpa.model.series import transformed
from sparkbpa.nowcasting.history import FORM, History, Setting
from sparkbpa.nowcasting.revisions import UNPROVEN_AGES, Revisions
from sparkbpa.nowcasting.rolling import STALE
from sparkbpa.nowcasting.schedule import Moment, Schedule

WARM_UP = 100  # training steps that are estimated too, to give the first intervals their errors
MOST_REVISED = 26  # steps, and at most two years, after which a value counts as final
FEWEST_REPLAYED = 10  # steps with vintages that make a backtest by themselves
FORMS = ("last", "smooth")  # further ways to combine a finer series' values

Shifts = Mapping[str, int]  # by series, the own steps that it lacks at the end of a step


class Calendar:
    """The targets' vintages, and from them the date on which each step is estimated."""

    def __init__(self, data: Dataset, options: NowcastOptions) -> None:
        self.data, self.options, step = data, options, data.grid.step
        self.ends = step.last_moments(data.grid.times().wall)
        self.series = data.releases([*map(str, data.targets), *map(str, data.controls)])
        depth = int(np.clip(2 * (step.per_year or 0), 2, MOST_REVISED))
        self.revisions = {
            str(name): Revisions(self.series[name], self.ends, step.length, depth)
            for name in data.targets
            if len(self.series[name].dates)
        }
        self.first_vintage = data.origin.first_vintage() if data.origin else ALWAYS

    def date(self, step: int, target: str) -> int:
        """A day after the newest candidates' step ends, or once the target's last lag is out.

        That wait is at most one more step.
        """
        own, length = self.series[target], int(self.data.grid.step.length)
        end = int(self.ends[np.clip(step - self.options.ahead, 0, len(self.ends) - 1)])
        lag = np.clip(step - self.options.first_lag, 0, len(self.ends) - 1)
        due = own.published[(own.positions == own.edges[lag + 1] - 1) & np.isfinite(own.values)]
        release = int(due[0]) if len(due) and len(own.dates) else NOW if len(own.dates) else end
        return max(end + min(DAY, length), min(release, end + length))

    def known_for(self, step: int) -> Dataset:
        """The data as they were known when a step was to be estimated."""
        targets = self.data.targets.copy()
        date = max(min(self.date(step, str(name)) for name in targets), self.first_vintage)
        for name, revisions in self.revisions.items():
            values, _, high, _ = revisions.on(date)
            targets[name] = np.where(np.isfinite(high), values, np.nan)
        return self.data.known_on(date, targets)


class Timeline:
    """The schedules of each target's estimates, from the series that the models use."""

    def __init__(
        self,
        calendar: Calendar,
        candidates: Mapping[str, Releases],
        transform: str,
        setting: Setting,
        lag: int,
    ) -> None:
        """`lag` is the candidates' smallest."""
        self.calendar, self.candidates, self.lag = calendar, candidates, lag
        self.transform, self.setting, self.options = transform, setting, calendar.options
        self.revised = {name: own for name, own in candidates.items() if len(own.dates)}
        dates = [own.dates for own in (*calendar.series.values(), *self.revised.values())]
        own_first = (own.releases.dates[0] for own in calendar.revisions.values())
        self.first_vintage = max([calendar.first_vintage, *own_first])
        self.last_vintage = max((int(own[-1]) for own in dates if len(own)), default=None)

    @cached_property
    def latest(self) -> History:
        """Every series as it is known now."""
        series = {n: self._scaled(own.whole_steps(NOW)) for n, own in self.calendar.series.items()}
        for name, own in self.candidates.items():
            series |= self._forms(name, own, own.known_on(NOW), 0)
        return History(series, self.setting)

    def schedules(self, target: str, first: int, stop: int) -> Iterator[Schedule]:
        """The backtest from step `first` with the open steps before `stop`, then any ragged step.

        A step is ragged if some candidates do not yet cover it. It gets a backtest of its own, in
        which they lack as much.
        """
        known = np.flatnonzero(np.isfinite(self.latest.observed[target]))
        past = np.r_[warm_up_steps(known, first), known[known >= first]]
        past = past[past >= known[0] + self.options.first_lag]
        settled = known[-1] + 1
        if revisions := self.calendar.revisions.get(target):
            settled = min(settled, revisions.on(NOW).settled)
        pending = np.arange(max(settled, known[0] + self.options.first_lag), stop)
        pending = pending[(pending > known[-1]) | np.isin(pending, known)]
        ragged = {int(step): self._shifts(int(step)) for step in pending[-1 - STALE :]}
        ragged = {step: own for step, own in ragged.items() if own or self._is_unfinished(step)}
        whole = self._schedule(target, past, pending[~np.isin(pending, [*ragged])], {}, 0)
        reported = (whole.steps >= first) & (whole.steps < settled)
        replayed = np.array([moment.date is not None for moment in whole.moments], bool)
        if (reported & replayed & whole.is_final).sum() >= FEWEST_REPLAYED:
            reported &= replayed
        yield replace(whole, reported=reported | ~whole.is_final)
        for step, shifts in ragged.items():
            early = int(self.calendar.ends[step - self.lag]) - (self.last_vintage or 0)
            early *= self._is_unfinished(step)
            yield self._schedule(
                target, past[past < step][-WARM_UP:], np.array([step]), shifts, early
            )

    def known_for(self, step: int, target: str) -> History:
        """The series as they were published when a step was to be estimated."""
        return self._on(
            self.latest, max(self.calendar.date(step, target), self.first_vintage), None
        )

    def _is_unfinished(self, step: int) -> bool:
        """Whether the vintages stop within the candidates' newest step for an estimate."""
        return (
            bool(self.revised)
            and self.calendar.ends[step - self.lag] > (self.last_vintage or 0) + DAY
        )

    def _shifts(self, step: int) -> Shifts:
        """For the candidates without vintages."""
        finals = {name: own for name, own in self.candidates.items() if name not in self.revised}
        if self.options.model == "plain":
            finals = {name: own for name, own in finals.items() if own.is_finer}
        shifts = {name: self._shift(own, own.known_on(NOW), step) for name, own in finals.items()}
        return {name: shift for name, shift in shifts.items() if shift}

    def _shift(self, series: Releases, known: np.ndarray, step: int) -> int:
        """A series that lacks more than a few steps has ended, and the models go without it."""
        lacking = series.lacking(known, max(0, step - self.lag))
        return lacking if lacking <= STALE * np.diff(series.edges).max() else 0

    def _schedule(
        self, target: str, past: np.ndarray, pending: np.ndarray, shifts: Shifts, early: int
    ) -> Schedule:
        """Past steps are estimated as of their own dates, or `early` before their ends."""
        shifted: dict[str, np.ndarray] = {}
        for name, shift in shifts.items():
            own = self.candidates[name]
            shifted |= self._forms(name, own, own.known_on(NOW), shift)
        base = self.latest.with_series(shifted)
        if self.last_vintage is None:
            moments = [Moment.of(base)] * (len(past) + len(pending))
        else:
            dates = [
                int(self.calendar.ends[s - self.lag]) - early
                if early
                else self.calendar.date(s, target)
                for s in past
            ]
            # The newest figures of the first vintage are of unknown worth, so none is an outcome.
            before = np.array(dates, int) < self.first_vintage
            unproven = before & (
                np.cumsum(before[::-1])[::-1] <= UNPROVEN_AGES * bool(self.calendar.revisions)
            )
            oldest = Moment.of(self._on(base, self.first_vintage, None))
            moments = [
                oldest if is_before else self._moment(base, target, date, step)
                for step, date, is_before, skip in zip(past, dates, before, unproven, strict=True)
                if not skip
            ]
            past = past[~unproven]
            now = {s: self._moment(base, target, self.last_vintage, s) for s in pending[-1:]}
            moments += [*now.values()] * len(pending)
        steps, outcomes, known = np.r_[past, pending], np.full(len(moments), np.nan), []
        count = 0
        for at, (step, moment) in enumerate(
            zip(np.maximum.accumulate(steps), moments, strict=True)
        ):
            limit = min(step - self.options.first_lag + 1, moment.trusted)
            while count < min(at, len(past)) and steps[count] < limit:
                outcomes[count] = moment.history.observed[target][steps[count]]
                count += 1
            known.append(count)
        is_past = np.arange(len(steps)) < len(past)
        return Schedule(steps, moments, outcomes, np.array(known, int), ~is_past, is_past)

    def _on(self, base: History, date: int, step: int | None) -> History:
        """The series as published by a date, with candidates' last values moved up to a step."""
        own_series = self.calendar.series.items()
        series = {n: self._scaled(own.whole_steps(date)) for n, own in own_series if len(own.dates)}
        for name, own in self.revised.items():
            known = own.known_on(date)
            series |= self._forms(
                name, own, known, 0 if step is None else self._shift(own, known, step)
            )
        return base.with_series(series)

    def _moment(self, base: History, target: str, date: int, step: int) -> Moment:
        published, date = self._on(base, date, step), min(date, self.last_vintage or date)
        if not (revisions := self.calendar.revisions.get(target)):
            return Moment.of(published, date)
        corrected = revisions.on(date)
        values, low, high = (transformed(part, self.transform) for part in corrected[:3])
        values = np.where(np.isfinite(values), values, np.nan)
        with np.errstate(invalid="ignore"):
            doubt = np.nan_to_num(np.square((high - low) / 2), nan=np.inf, posinf=np.inf)
        changes = np.diff(values[: self.setting.calibration])
        doubtful = np.isfinite(values) & (doubt > 0.1 * np.nanmean(changes**2))
        trusted = int(np.flatnonzero(doubtful).min(initial=len(values)))
        return Moment(published, published.with_series({target: values}), trusted, doubt, date)

    def _forms(
        self, name: str, own: Releases, known: np.ndarray, shift: int
    ) -> dict[str, np.ndarray]:
        rules = {name: None} | {f"{name}{FORM}{rule}": rule for rule in FORMS if own.is_finer}
        return {key: self._scaled(own.on_grid(known, shift, rule)) for key, rule in rules.items()}

    def _scaled(self, raw: np.ndarray) -> np.ndarray:
        values = transformed(raw, self.transform)
        return np.where(np.isfinite(values), values, np.nan)


def warm_up_steps(known: np.ndarray, first: int) -> np.ndarray:
    """Of the steps with a target, those before `first` that are estimated too."""
    training = known[known < first]
    return training[len(training) // 2 :][-WARM_UP:]
