"""Holidays and level shifts: events that unrelated series share with a target."""

import calendar
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from dateutil.easter import easter

from sparkbpa.model.design import Design, with_controls
from sparkbpa.model.series import filtered, residuals, rms, standardised
from sparkbpa.prepare.dynamics import adjusted, autoregression

ROWS_PER_EVENT = 25  # each event costs every fit a degree of freedom, so their number is limited
MAX_HOLIDAYS = 16
MAX_SHIFTS = 3
HOLIDAY_T = 4.2  # the two-sided 1% point of a t statistic, shared among 400 possible holidays
RECURRING_T = 3.0  # what must remain of it without the largest occurrence
SHIFT_DEVIANCE = 18.0  # about the 1% point of the best break's likelihood ratio, with memory
SHORTEST_LEVEL = 4  # steps on either side of a level shift


def possible_holidays(times: pd.DatetimeIndex, days_per_step: int) -> dict[str, np.ndarray]:
    """Yearly events by name, each as a mask of the steps on which it falls.

    A weekly step is matched by a range of seven dates, which also covers holidays such as the
    fourth Thursday of November. Daily steps need those weekday rules spelt out.
    """
    # Day numbers follow a year without 29 February, so that a date keeps its number.
    day = times.dayofyear.to_numpy() - (times.is_leap_year & (times.month > 2))
    dates = [f"{date.day} {date.month_name()}" for date in pd.date_range("2001-01-01", periods=371)]
    since_easter = np.array([(time.date() - easter(time.year)).days for time in times])
    last = days_per_step - 1
    masks = {
        dates[first] + f" to {dates[first + last]}" * bool(last): (day - 1 - first) % 365 <= last
        for first in range(365)
    }
    for first in (*range(-8, 3), 39, 50):  # Holy Week, Ascension Day and Whit Monday
        name = f"Easter {first:+d}" + f" to {first + last:+d}" * bool(last) + " days"
        masks[name] = (first <= since_easter) & (since_easter <= first + last)
    if not last:
        words = enumerate(["first", "second", "third", "fourth"])
        ordinals = {word: (times.day - 1) // 7 == n for n, word in words}
        ordinals["last"] = times.days_in_month - times.day < 7
        for month, weekday in np.ndindex(12, 7):
            days = (times.month == month + 1) & (times.weekday == weekday)
            for ordinal, nth in ordinals.items():
                name = f"{calendar.day_name[weekday]} of {calendar.month_name[month + 1]}"
                masks[f"the {ordinal} {name}"] = days & nth
    return masks


def with_holidays(
    design: Design, times: pd.DatetimeIndex, days_per_step: int
) -> tuple[Design, list[str]]:
    """The design with a control for each holiday that the target shows, and their names."""
    masks, names = possible_holidays(times, days_per_step), list[str]()
    while len(names) < min(MAX_HOLIDAYS, len(design.rows) // ROWS_PER_EVENT):
        if (name := _best_holiday(design, masks)) is None:
            break
        design, names = with_controls(design, masks[name].astype(float)), [*names, name]
    return design, names


def with_shifts(design: Design) -> tuple[Design, list[int]]:
    """The design with a control for each level shift of the target, and their first steps."""
    steps: list[int] = []
    while len(steps) < min(MAX_SHIFTS, len(design.rows) // ROWS_PER_EVENT):
        if (step := _best_shift(design)) is None:
            break
        design, steps = _with_shift(design, step), [*steps, step]
    return design, sorted(steps)


def _best_holiday(design: Design, masks: Mapping[str, np.ndarray]) -> str | None:
    """The yearly event on which the target most clearly departs from its usual course, if any."""
    whitened = _whitened(design)
    rows, names = whitened.rows, list(masks)
    span, y = whitened.span(rows), standardised(whitened.response(rows))

    def t_statistics(events: np.ndarray) -> np.ndarray:
        z = standardised(filtered(events.astype(float), whitened.filter)[:, rows], span)
        r = z @ y / len(rows)
        return np.abs(r) * np.sqrt((len(rows) - len(span) - 1) / np.maximum(1 - r * r, 1e-12))

    strengths = t_statistics(np.array(list(masks.values())))
    for at in np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths > HOLIDAY_T)]:
        mask = masks[names[at]]
        one_year_less = [mask & (np.arange(len(mask)) != step) for step in np.flatnonzero(mask)]
        if t_statistics(np.array(one_year_less)).min() > RECURRING_T:
            return names[at]
    return None


def _with_shift(design: Design, step: int) -> Design:
    return with_controls(design, (np.arange(len(design.y)) >= step).astype(float))


def _best_shift(design: Design) -> int | None:
    """The step from which the target's level most clearly changes for good, if any.

    A shift passes for memory and inflates the filter. So the best step is sought under several
    weaker filters, and each is then judged with the memory that is left beside it.
    """
    full = _whitened(design).filter
    filters = ([share * weight for weight in full] for share in (1, 0.5, 0))
    steps = sorted({_sharpest_shift(design.filtered_by(filter)) for filter in filters})
    trials = [_with_shift(design, step) for step in steps]
    gains = _deviance(design) - np.array([_deviance(trial) for trial in trials])
    lasting = np.array([_shift_lasts(trial) for trial in trials])
    return steps[(gains * lasting).argmax()] if (gains * lasting).max() > SHIFT_DEVIANCE else None


def _shift_lasts(design: Design) -> bool:
    """Whether the last control, a shift, shows in the levels and is not just one sudden move."""
    sizes = []
    for version in (design, _whitened(design)):
        rest, rows = replace(version, controls=version.controls[:-1]), version.rows
        shift = residuals(filtered(version.controls[-1], version.filter)[rows], rest.span(rows))
        sizes.append(shift @ rest.response(rows) / (shift @ shift or 1))
    return bool(sizes[0] * sizes[1] > sizes[1] ** 2 / 2)


def _sharpest_shift(design: Design) -> int:
    """The step s that maximises (d'y)^2 / (d'd - |Q d|^2), where d is the filtered shift at s.

    y is the residual and Q the orthonormal controls. Running sums give every s in linear time.
    """
    rows, n_times = design.rows, len(design.y)
    table = np.zeros((2 + len(span := design.span(rows)), n_times))
    table[:, rows] = np.vstack([np.ones(len(rows)), design.response(rows), span])
    # After filtering, a shift takes these values, and then keeps the last one.
    profile = filtered(np.ones(len(design.filter) + 1), design.filter)

    def products(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        later = np.pad(values[..., ::-1].cumsum(axis=-1)[..., ::-1], ((0, 0), (0, len(weights))))
        changes = np.diff(weights, prepend=0)
        return np.sum([c * later[:, k : k + n_times] for k, c in enumerate(changes)], axis=0)

    size, sums = products(table[:1], profile**2)[0], products(table[1:], profile)
    left = size - np.square(sums[1:]).sum(axis=0)
    gains = np.divide(sums[0] ** 2, left, out=np.zeros(n_times), where=left > 1e-6 * size + 1e-9)
    inner = rows[SHORTEST_LEVEL : len(rows) - SHORTEST_LEVEL + 1]
    return int(inner[gains[inner].argmax()] if len(inner) else rows[0])


def _whitened(design: Design) -> Design:
    """The design under the autoregressive filter of its own residuals."""
    whitened = design.filtered_by(autoregression(adjusted(design)))
    return whitened if 2 * len(whitened.rows) >= len(design.rows) else design


def _deviance(design: Design) -> float:
    """n log(residual variance) of the controls with autoregressive errors."""
    whitened = _whitened(design)
    return 2 * len(design.rows) * np.log(rms(whitened.response(whitened.rows)) + 1e-300)
