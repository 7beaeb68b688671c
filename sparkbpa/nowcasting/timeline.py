"""Which steps a backtest estimates, and on which dates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparkbpa.model.releases import NOW
from sparkbpa.model.steps import DAY
from sparkbpa.nowcasting.gate import Gate, Shifts
from sparkbpa.nowcasting.history import History
from sparkbpa.nowcasting.revisions import UNPROVEN_AGES
from sparkbpa.nowcasting.schedule import STALE, WARM_UP, Moment, Schedule, warm_up_steps

FEWEST_REPLAYED = 10  # steps with vintages that make a backtest by themselves


class Timeline:
    """The schedules of each target's estimates."""

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.calendar = gate.calendar
        self.options = gate.calendar.options

    def schedules(self, target: str, first: int, stop: int) -> Iterator[Schedule]:
        """The backtest from step `first` with the open steps before `stop`, then any ragged step.

        A step is open if its target is unpublished or still being revised. It is ragged if some
        candidates do not yet cover it. A ragged step gets a backtest of its own, in which those
        candidates lack as many values at every step.
        """
        observed = np.flatnonzero(np.isfinite(self.gate.latest.observed[target]))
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
        if not self.gate.revised:
            return 0
        time_early = self._end_of_candidates(step) - (self.gate.last_vintage or 0)
        return time_early if time_early > DAY else 0

    def _end_of_candidates(self, step: int) -> int:
        return int(self.calendar.ends[step - self.gate.candidate_lag])

    def _shifts(self, step: int) -> Shifts:
        """The shifts of the candidates that have no vintages."""
        shifts = {}
        for name, releases in self.gate.candidates.items():
            if releases.has_vintages:
                continue
            if self.options.model == "plain" and not releases.is_finer:
                continue
            shift = self.gate.shift(releases, releases.known_on(NOW), step)
            if shift:
                shifts[name] = shift
        return shifts

    def _schedule(
        self, target: str, past: np.ndarray, open_steps: np.ndarray, shifts: Shifts, time_early: int
    ) -> Schedule:
        """A schedule of some past steps and then some open ones, which alone are reported."""
        base = self.gate.shifted(shifts)
        if self.gate.last_vintage is None:
            moments = [Moment.of(base)] * (len(past) + len(open_steps))
        else:
            past, moments = self._past_moments(base, target, past, time_early)
            if len(open_steps):
                now = self.gate.moment(base, target, self.gate.last_vintage, open_steps[-1])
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
        is_before_vintages = np.array(dates, int) < self.gate.first_vintage
        is_kept = np.ones(len(past), bool)
        if self.calendar.revisions:
            # The newest figures of the first vintage are of unknown worth, so none is an outcome.
            is_kept[np.flatnonzero(is_before_vintages)[-UNPROVEN_AGES:]] = False
        oldest = Moment.of(self.gate.published_by(self.gate.first_vintage, base))
        moments = []
        for k in np.flatnonzero(is_kept):
            if is_before_vintages[k]:
                moments.append(oldest)
            else:
                moments.append(self.gate.moment(base, target, dates[k], past[k]))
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


def _reporting(backtest: Schedule, first: int, first_open: int) -> Schedule:
    """Report the past steps from `first` on too: only those with vintages, if they are enough."""
    reported = (backtest.steps >= first) & (backtest.steps < first_open)
    has_vintage = np.array([moment.date is not None for moment in backtest.moments], bool)
    if (reported & has_vintage & backtest.is_final).sum() >= FEWEST_REPLAYED:
        reported &= has_vintage
    return replace(backtest, reported=reported | ~backtest.is_final)
