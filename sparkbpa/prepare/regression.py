"""Each target's regression: its transform, controls and filter, as the options and data decide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkbpa.errors import InputError, Notes
from sparkbpa.model.dataset import TargetData
from sparkbpa.model.design import Design, WorkingSet, lag_rows, with_controls
from sparkbpa.model.records import Controls, Season
from sparkbpa.model.select_options import TransformName
from sparkbpa.model.series import fill, lagged, transformed
from sparkbpa.model.settings import Settings
from sparkbpa.prepare import dynamics, events
from sparkbpa.prepare.dynamics import CLEAR_GAIN

DAYS_PER_STEP = {"P1D": 1, "B": 1, "P7D": 7}  # the steps on which holidays are sought
MIN_ROWS = 8
SHORT_HISTORY = 60  # with fewer rows, chance would decide between a filter and none


@dataclass(frozen=True)
class Regression:
    """One target's regression, before the filter is chosen."""

    design: Design
    controls: Controls
    filters: list[tuple[float, ...]]  # to choose from
    spikes: events.Spikes

    @cached_property
    def options(self) -> list[Design]:
        """The design under each of the filters."""
        return [self.design.filtered_by(weights) for weights in self.filters]


def choose_transform(
    y: np.ndarray, steps_per_year: float | None, settings: Settings
) -> TransformName:
    """Logs if they clearly suit a target's values, (T,), and else none.

    The signed logarithm is defined for every value, so no candidate is lost to it.
    """
    gain_needed = max(CLEAR_GAIN, np.isfinite(y).sum() / 20)
    calendar = np.empty((0, len(y)))
    if settings.robust:
        periods = settings.period or dynamics.calendar_periods(steps_per_year)
        calendar = dynamics.trend_and_short_cycles(len(y), periods)
    return "signed-log1p" if dynamics.gain_from_logs(y, calendar) > gain_needed else "none"


def known_series(data: TargetData, transform: str, stop: int) -> dict[str, np.ndarray]:
    """The targets and named controls by name, after `transform`, each of shape (stop,)."""
    series = {}
    for name, column in (*data.targets.items(), *data.controls.items()):
        raw = column.to_numpy(float)[:stop]
        values = transformed(raw, transform)
        undefined = np.flatnonzero(np.isfinite(raw) & ~np.isfinite(values))
        if len(undefined):
            step = int(undefined[0])
            raise InputError(
                f"--transform {transform} is undefined for {name!r}, which is "
                f"{raw[step]:g} at {data.label(step)}. Choose another transform, or list "
                "the value in --na-values if it is a code."
            )
        series[str(name)] = np.where(np.isfinite(values), values, np.nan)
    return series


def plain_design(
    target: str, series: WorkingSet, targets: Sequence[str], settings: Settings, first_lag: int
) -> Design:
    """The regression of `target` on its lags, the other targets' lags and the named controls.

    `series` holds all the `targets` and the named controls. The targets' lags start at `first_lag`.
    """
    y = series[target]
    n_lags = settings.target_lags or 0

    competing = {}
    for name in sorted(set(targets) - {target}):
        for lag in range(first_lag, first_lag + max(1, n_lags)):
            competing[name, lag] = lagged(fill(series[name]), lag)
    target_lags = range(first_lag, first_lag + n_lags)
    if settings.penalize_target_lags:
        competing |= {(target, lag): lagged(y, lag) for lag in target_lags}
        controls = [lag_rows(y, ())]
    else:
        controls = [lag_rows(y, target_lags)]
    for name, values in series.items():
        if name not in targets:
            controls.append(lagged(fill(values), settings.lags[0]))

    design = Design(target, y, np.vstack(controls), settings.lags, competing)
    if len(design.rows) < MIN_ROWS:
        raise InputError(
            f"{target!r} has {len(design.rows)} usable step(s) once lags and missing values are "
            f"allowed for, and at least {MIN_ROWS} are needed. Use fewer lags or a longer history."
        )
    if not design.response(design.rows).any():
        raise InputError(
            f"{target!r} is constant on its usable steps, or its controls explain it exactly. "
            "Choose another target, span or set of controls."
        )
    return design


def regression(
    design: Design, settings: Settings, data: TargetData, periods: Sequence[float]
) -> Regression:
    """Add the trend, seasons and events that the target has, and list the filters worth trying.

    `design` is the target's `plain_design`, and `data` gives the calendar. `periods` are the
    lengths of the seasons to look for, in steps.
    """
    has_trend = _needs_trend(design, settings)
    if has_trend:
        design = _with_trend(design)
    design, seasons = _with_seasons(design, settings, periods)

    holidays: list[str] = []
    if settings.extra_controls and settings.season != "off" and data.step in DAYS_PER_STEP:
        times = data.times[: len(design.y)]
        design, holidays = events.with_holidays(design, times, DAYS_PER_STEP[data.step])
    spikes = events.find_spikes(design) if settings.robust else events.NO_SPIKES
    shifts: list[int] = []
    if settings.extra_controls and settings.trend != "off":
        design, shifts = events.with_shifts(design, spikes)

    # The target's lags come first among the controls, and would hide its memory.
    n_target_lags = 0 if settings.penalize_target_lags else (settings.target_lags or 0)
    adjusted = dynamics.adjusted(replace(design, controls=design.controls[n_target_lags:]))
    controls = Controls(
        season=tuple(seasons),
        trend=has_trend,
        holidays=tuple(holidays),
        level_shifts=tuple(data.label(step) for step in shifts),
        nonstationary=dynamics.looks_nonstationary(adjusted),
    )
    return Regression(design, controls, _filters(design, adjusted, settings), spikes)


def _with_trend(design: Design) -> Design:
    n_times = len(design.y)
    return with_controls(design, np.arange(n_times) / n_times)


def _needs_trend(design: Design, settings: Settings) -> bool:
    if settings.trend in ("on", "off"):
        return settings.trend == "on"
    with_trend = dynamics.information_criterion(_with_trend(design))
    return bool(with_trend < dynamics.information_criterion(design))


def _with_seasons(
    design: Design, settings: Settings, periods: Sequence[float]
) -> tuple[Design, list[Season]]:
    """The design with the harmonics of each period that the target shows, and those seasons."""
    if settings.season == "off":
        return design, []
    least = 1 if settings.season == "on" else 0
    seasons = []
    for period in periods:
        count = dynamics.best_harmonics(design, period, least, bool(settings.extra_controls))
        if count:
            design = with_controls(design, dynamics.harmonics(len(design.y), period, count))
            seasons.append(Season(period, count))
    if settings.season == "on" and not seasons:
        raise InputError("--season on needs two full cycles of data. Give a shorter --period.")
    return design, seasons


def least_filter_order(design: Design, settings: Settings) -> int | None:
    """The fewest terms of a filter that is refitted, or None where the options fix the filter."""
    if settings.difference or settings.prewhiten == "off":
        return None
    if _must_filter(design, settings):
        return 1
    return None if design.extras else 0


def _must_filter(design: Design, settings: Settings) -> bool:
    if settings.prewhiten == "on":
        return True
    is_short = np.isfinite(design.y).sum() < SHORT_HISTORY
    return bool(settings.robust and is_short and not design.extras)


def _filters(design: Design, adjusted: np.ndarray, settings: Settings) -> list[tuple[float, ...]]:
    """The filters to choose from. `adjusted`, (T,), is the target less its controls."""
    if settings.difference:
        if len(design.filtered_by([1.0]).rows) < MIN_ROWS:
            raise InputError(
                f"{design.target!r} has too few values in consecutive steps for --difference. "
                "Drop that option, or give the target's own step with --step."
            )
        return [(1.0,)]
    if settings.prewhiten == "off":
        return [()]
    if _must_filter(design, settings):
        return [dynamics.autoregression(adjusted, least=1)]
    if design.extras:
        return [()]  # a filter would tie the noise to the targets' competing lags
    full = dynamics.autoregression(adjusted)
    if not full or dynamics.loses_most_rows(design.filtered_by(full)):
        return [()]
    return [full, *_weaker_filters(full)]


def _weaker_filters(full: tuple[float, ...]) -> list[tuple[float, ...]]:
    """Half of the filter, and none. The target's memory may come from its predictors alone."""
    half = tuple(weight / 2 for weight in full)
    return [half, ()]


def best_filter(strongest: Mapping[Design, WorkingSet], p: int, prefer_full: bool) -> Design:
    """The design under whose filter its `strongest` series stand out most among `p`.

    The first design has the full AR filter, and another must be clearly better. With `prefer_full`
    the first also wins whenever its series stand out clearly.
    """
    designs = list(strongest)
    if len(designs) == 1:
        return designs[0]
    strengths = [
        dynamics.strength_of_best_predictors(design, strongest[design], p) for design in designs
    ]
    if prefer_full and strengths[0] > CLEAR_GAIN:
        return designs[0]
    strengths[0] += CLEAR_GAIN
    return designs[np.argmax(strengths)]


def in_words(controls: Controls) -> str:
    """The controls as a list within a sentence. It is empty if there are none."""
    parts = []
    for period, count in controls.season:
        if period == int(period) and count == period // 2:
            parts.append(f"an effect for each step of a {period:g}-step season")
        else:
            parts.append(f"{count} harmonic(s) of a {period:.4g}-step season")
    if controls.trend:
        parts.append("a linear trend")
    parts += [f"the holiday on {name}" for name in controls.holidays]
    parts += [f"a level shift at {time}" for time in controls.level_shifts]
    if len(parts) <= 1:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def describe_fits(design: Design, controls: Controls, settings: Settings, notes: Notes) -> None:
    """Note what the fits control for, and how they are filtered."""
    name = design.target
    words = in_words(controls)
    if words:
        notes.choices.append(f"{name}: controlled for {words}.")
    if settings.difference:
        return
    if design.filter:
        weights = ", ".join(f"{weight:.2f}" for weight in design.filter)
        notes.choices.append(f"{name}: all series prewhitened with the filter ({weights}).")
    elif settings.prewhiten == "auto":
        notes.choices.append(f"{name}: not prewhitened, as no filter sharpened the evidence.")
    if controls.nonstationary:
        notes.warn(
            f"{name} looks non-stationary: a unit root is not rejected. The bound assumes "
            "stationarity, so consider --difference or --trend on."
        )
