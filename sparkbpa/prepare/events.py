"""Holidays, spikes and level shifts: events that unrelated series share with a target."""

import calendar
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil.easter import easter

from sparkbpa.model.design import Design, with_controls
from sparkbpa.model.series import filtered, residuals, rms, standardised
from sparkbpa.model.spikes import departures, spike_limit
from sparkbpa.prepare.dynamics import (
    FEWEST_VALUES,
    whitened,
)

ROWS_PER_EVENT = 25  # each event costs every fit a degree of freedom, so their number is limited
MAX_HOLIDAYS = 16
MAX_SHIFTS = 3
HOLIDAY_T = 4.2  # the two-sided 1% point of a t statistic, shared among 400 possible holidays
RECURRING_T = 3.0  # what must remain of it without the largest occurrence
SHIFT_DEVIANCE = 18.0  # about the 1% point of the best break's likelihood ratio, with memory
SHIFT_FILTER_SHARES = (1, 0.5, 0)  # of the full filter, under which a shift is sought
SHORTEST_LEVEL = 4  # steps on either side of a level shift


def possible_holidays(times: pd.DatetimeIndex, days_per_step: int) -> dict[str, np.ndarray]:
    """Yearly events by name, each as a mask of the `times` on which it falls: (T,).

    A weekly step is matched by a range of seven dates, which also covers holidays such as the
    fourth Thursday of November. Daily steps need those weekday rules spelt out.
    """
    masks = _fixed_dates(times, days_per_step) | _days_around_easter(times, days_per_step)
    if days_per_step == 1:
        masks |= _weekdays_of_months(times)
    return masks


def _fixed_dates(times: pd.DatetimeIndex, n_days: int) -> dict[str, np.ndarray]:
    """A mask for each range of `n_days` dates."""
    # Day numbers follow a year without 29 February, so that a date keeps its number.
    after_leap_day = times.is_leap_year & (times.month > 2)
    day_numbers = times.dayofyear.to_numpy() - 1 - after_leap_day
    dates = pd.date_range("2001-01-01", periods=365 + n_days)
    labels = [f"{date.day} {date.month_name()}" for date in dates]
    masks = {}
    for first in range(365):
        name = labels[first]
        if n_days > 1:
            name += f" to {labels[first + n_days - 1]}"
        masks[name] = (day_numbers - first) % 365 < n_days
    return masks


def _days_around_easter(times: pd.DatetimeIndex, n_days: int) -> dict[str, np.ndarray]:
    """A mask for each range of `n_days` days that starts on a movable feast."""
    since_easter = np.array([(time.date() - easter(time.year)).days for time in times])
    masks = {}
    for first in (*range(-8, 3), 39, 50):  # Holy Week, Ascension Day and Whit Monday
        last = first + n_days - 1
        days = f"{first:+d} to {last:+d}" if n_days > 1 else f"{first:+d}"
        masks[f"Easter {days} days"] = (first <= since_easter) & (since_easter <= last)
    return masks


def _weekdays_of_months(times: pd.DatetimeIndex) -> dict[str, np.ndarray]:
    """A mask for each day such as the fourth Thursday of November."""
    weeks = {}
    for number, ordinal in enumerate(["first", "second", "third", "fourth"]):
        weeks[ordinal] = (times.day - 1) // 7 == number
    weeks["last"] = times.days_in_month - times.day < 7
    masks = {}
    for month, weekday in product(range(1, 13), range(7)):
        name = f"{calendar.day_name[weekday]} of {calendar.month_name[month]}"
        days = (times.month == month) & (times.weekday == weekday)
        for ordinal, week in weeks.items():
            masks[f"the {ordinal} {name}"] = days & week
    return masks


def with_holidays(
    design: Design, times: pd.DatetimeIndex, days_per_step: int
) -> tuple[Design, list[str]]:
    """The design with a control for each holiday that the target shows, and their names.

    `times` dates the design's steps, which are `days_per_step` days long.
    """
    masks = possible_holidays(times, days_per_step)
    names: list[str] = []
    while len(names) < min(MAX_HOLIDAYS, len(design.rows) // ROWS_PER_EVENT):
        name = _best_holiday(design, masks)
        if name is None:
            break
        design = with_controls(design, masks[name].astype(float))
        names.append(name)
    return design, names


class Spikes(NamedTuple):
    """A target's spikes beyond its controls. Both fields are (spikes,)."""

    steps: np.ndarray
    excess: np.ndarray  # by how much each passes the limit, with its sign


NO_SPIKES = Spikes(np.empty(0, int), np.empty(0))


def find_spikes(design: Design) -> Spikes:
    """The steps at which the target stands far from its neighbours, and no control says why."""
    rows = design.rows
    if len(rows) < ROWS_PER_EVENT or len(np.unique(design.y[rows])) < FEWEST_VALUES:
        return NO_SPIKES
    y = design.response(rows)
    limit = spike_limit(y)
    sizes = departures(y)
    excess = sizes - sizes.clip(-limit, limit)
    return Spikes(rows[excess != 0], excess[excess != 0])


def with_shifts(design: Design, spikes: Spikes = NO_SPIKES) -> tuple[Design, list[int]]:
    """The design with a control for each level shift of the target, and their first steps.

    The search passes over `spikes`, each of which would look like a shift up and one down.
    """
    y = design.y.copy()
    y[spikes.steps] = np.nan
    steps: list[int] = []
    while len(steps) < min(MAX_SHIFTS, len(design.rows) // ROWS_PER_EVENT):
        step = _best_shift(replace(design, y=y))
        if step is None:
            break
        design = _with_shift(design, step)
        steps.append(step)
    return design, sorted(steps)


def _best_holiday(design: Design, masks: Mapping[str, np.ndarray]) -> str | None:
    """The yearly event on which the target most clearly departs from its usual course, if any."""
    white = whitened(design)
    rows = white.rows
    span = white.span(rows)
    y = standardised(white.response(rows))
    degrees = len(rows) - len(span) - 1

    def t_statistics(events: list[np.ndarray]) -> np.ndarray:
        z = standardised(filtered(np.array(events, dtype=float), white.filter)[:, rows], span)
        r = z @ y / len(rows)
        return np.abs(r) * np.sqrt(degrees / np.maximum(1 - r * r, 1e-12))

    names = list(masks)
    strengths = t_statistics(list(masks.values()))
    n_significant = np.count_nonzero(strengths > HOLIDAY_T)
    for position in np.argsort(-strengths, kind="stable")[:n_significant]:
        mask = masks[names[position]]
        one_year_less = [mask & (np.arange(len(mask)) != step) for step in np.flatnonzero(mask)]
        if t_statistics(one_year_less).min() > RECURRING_T:
            return names[position]
    return None


def _with_shift(design: Design, step: int) -> Design:
    return with_controls(design, (np.arange(len(design.y)) >= step).astype(float))


def _best_shift(design: Design) -> int | None:
    """The step from which the target's level most clearly changes for good, if any.

    A shift passes for memory and inflates the filter. So the best step is sought under several
    weaker filters, and each is then judged with the memory that is left beside it.
    """
    full_filter = whitened(design).filter
    steps = set()
    for share in SHIFT_FILTER_SHARES:
        weights = [share * weight for weight in full_filter]
        steps.add(_sharpest_shift(design.filtered_by(weights)))

    deviance = _deviance(design)
    gains = {}
    for step in sorted(steps):
        trial = _with_shift(design, step)
        gain = deviance - _deviance(trial)
        if gain > SHIFT_DEVIANCE and _shift_lasts(trial):
            gains[step] = gain
    return max(gains, key=lambda step: gains[step], default=None)


def _shift_lasts(design: Design) -> bool:
    """Whether the last control, a shift, shows in the levels and is not just one sudden move."""
    in_levels = _size_of_shift(design)
    sudden_move = _size_of_shift(whitened(design))
    # The levels must show over half of the move, in the same direction.
    return in_levels * sudden_move > sudden_move**2 / 2


def _size_of_shift(design: Design) -> float:
    """The least-squares coefficient of the last control."""
    rows = design.rows
    without_shift = replace(design, controls=design.controls[:-1])
    shift = filtered(design.controls[-1], design.filter)[rows]
    shift = residuals(shift, without_shift.span(rows))
    if shift @ shift == 0:
        return 0.0
    return float(shift @ without_shift.response(rows) / (shift @ shift))


def _sharpest_shift(design: Design) -> int:
    """The step s that maximises (d'y)^2 / (d'd - |Q d|^2), where d is the filtered shift at s.

    y is the residual and Q the orthonormal controls. Running sums give every s in linear time.
    """
    rows = design.rows
    possible_steps = rows[SHORTEST_LEVEL : len(rows) - SHORTEST_LEVEL + 1]
    if len(possible_steps) == 0:
        return int(rows[0])
    n_times = len(design.y)
    span = design.span(rows)
    table = np.zeros((2 + len(span), n_times))
    table[:, rows] = np.vstack([np.ones(len(rows)), design.response(rows), span])
    # After filtering, a shift takes these values, and then keeps the last one.
    profile = filtered(np.ones(len(design.filter) + 1), design.filter)

    d_d = _products_with_shifts(table[:1], profile**2)[0]
    products = _products_with_shifts(table[1:], profile)
    d_y = products[0]
    beyond_controls = d_d - np.square(products[1:]).sum(axis=0)
    varies = beyond_controls > 1e-6 * d_d + 1e-9
    gains = np.divide(d_y**2, beyond_controls, out=np.zeros(n_times), where=varies)
    return int(possible_steps[gains[possible_steps].argmax()])


def _products_with_shifts(values: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """The inner product of each series in `values`, (k, T), with a shift at each step: (k, T).

    A shift is zero before its step. It then follows `profile`, and keeps the last of those values.
    """
    n_times = values.shape[1]
    tail_sums = values[:, ::-1].cumsum(axis=1)[:, ::-1]
    tail_sums = np.pad(tail_sums, ((0, 0), (0, len(profile))))
    products = np.zeros(values.shape)
    for delay, change in enumerate(np.diff(profile, prepend=0)):
        products += change * tail_sums[:, delay : delay + n_times]
    return products


def _deviance(design: Design) -> float:
    """n log(residual variance) of the controls with autoregressive errors."""
    white = whitened(design)
    return 2 * len(design.rows) * np.log(rms(white.response(white.rows)) + 1e-300)
