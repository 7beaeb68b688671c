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


@dataclass(frozen=True)
class Regression:
    """One target's regression, before the filter is chosen."""

    design: Design
    controls: Controls
    filters: list[tuple[float, ...]]  # to choose from

    @cached_property
    def options(self) -> list[Design]:
        """The design under each of the filters."""
        return [self.design.filtered_by(filter) for filter in self.filters]


def choose_transform(data: TargetData, stop: int) -> TransformName:
    """Logs if they clearly suit every target on the steps before `stop`, and else none.

    The signed logarithm is defined for every value, so no candidate is lost to it.
    """
    targets = [column.to_numpy(float)[:stop] for _, column in data.targets.items()]
    suited = (
        dynamics.gain_from_logs(y) > max(CLEAR_GAIN, np.isfinite(y).sum() / 20) for y in targets
    )
    return "signed-log1p" if all(suited) else "none"


def known_series(data: TargetData, transform: str, stop: int) -> dict[str, np.ndarray]:
    """Targets and named controls up to `stop`, transformed."""
    series = {}
    for name, column in (*data.targets.items(), *data.controls.items()):
        raw = column.to_numpy(float)[:stop]
        values = transformed(raw, transform)
        if len(bad := np.flatnonzero(np.isfinite(raw) & ~np.isfinite(values))):
            raise InputError(
                f"--transform {transform} is undefined for {name!r}, which is "
                f"{raw[bad[0]]:g} at {data.label(int(bad[0]))}. Choose another transform, or list "
                "the value in --na-values if it is a code."
            )
        series[str(name)] = np.where(np.isfinite(values), values, np.nan)
    return series


def plain_design(
    target: str, series: WorkingSet, targets: Sequence[str], settings: Settings, first_lag: int
) -> Design:
    """The target on its own lags, the other targets' lags and the named controls."""
    y, count = series[target], settings.target_lags or 0
    own = range(first_lag, first_lag + count)
    extras = {
        (name, lag): lagged(fill(series[name]), lag)
        for name in sorted(targets)
        for lag in range(first_lag, first_lag + max(1, count))
        if name != target
    }
    named = [lagged(fill(series[n]), settings.lags[0]) for n in series if n not in targets]
    if settings.penalize_target_lags:
        extras |= {(target, lag): lagged(y, lag) for lag in own}
        own = range(0)
    design = Design(target, y, np.vstack([lag_rows(y, own), *named]), settings.lags, extras)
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
    """Add the trend, seasons and events that the target has, and list the filters worth trying."""
    n_times = len(design.y)
    thorough, trend, seasons = bool(settings.extra_controls), False, []
    holidays, shifts = list[str](), list[int]()
    if settings.trend != "off":
        sloped = with_controls(design, np.arange(n_times) / n_times)
        criterion = dynamics.information_criterion
        if trend := bool(settings.trend == "on" or criterion(sloped) < criterion(design)):
            design = sloped
    for period in periods if settings.season != "off" else ():
        if count := dynamics.best_harmonics(design, period, settings.season == "on", thorough):
            design = with_controls(design, dynamics.harmonics(n_times, period, count))
            seasons.append(Season(period, count))
    if settings.season == "on" and not seasons:
        raise InputError("--season on needs two full cycles of data. Give a shorter --period.")
    if thorough and settings.season != "off" and (days := DAYS_PER_STEP.get(data.step)):
        design, holidays = events.with_holidays(design, data.times[:n_times], days)
    if thorough and settings.trend != "off":
        design, shifts = events.with_shifts(design)
    own_lags = 0 if settings.penalize_target_lags else settings.target_lags or 0
    level = dynamics.adjusted(replace(design, controls=design.controls[own_lags:]))
    controls = Controls(season=tuple(seasons), trend=trend, holidays=tuple(holidays))
    controls = replace(controls, level_shifts=tuple(map(data.label, shifts)))
    controls = replace(controls, nonstationary=dynamics.looks_nonstationary(level))
    return Regression(design, controls, _filters(design, level, settings))


def least_filter_order(design: Design, settings: Settings) -> int | None:
    """The fewest terms of a filter that is refitted, or None where the options fix the filter."""
    if settings.difference or settings.prewhiten == "off":
        return None
    return 1 if settings.prewhiten == "on" else None if design.extras else 0


def _filters(design: Design, level: np.ndarray, settings: Settings) -> list[tuple[float, ...]]:
    if settings.difference:
        if len(design.filtered_by([1.0]).rows) < MIN_ROWS:
            raise InputError(
                f"{design.target!r} has too few values in consecutive steps for --difference. "
                "Drop that option, or give the target's own step with --step."
            )
        return [(1.0,)]
    if settings.prewhiten == "off" or (settings.prewhiten == "auto" and design.extras):
        return [()]  # a filter would tie the noise to the targets' competing lags
    full = dynamics.autoregression(level, least=settings.prewhiten == "on")
    if settings.prewhiten == "on" or not full:
        return [full]
    if 2 * len(design.filtered_by(full).rows) < len(design.rows):
        return [()]  # the filter would spread the target's holes over most of its steps
    return [full, tuple(weight / 2 for weight in full), ()]


def best_filter(strongest: Mapping[Design, WorkingSet], p: int, prefer_full: bool) -> Design:
    """The design under whose filter its strongest series stand out most.

    Ties go to the first, which has the full AR filter. With `prefer_full` so does any clear result.
    """
    designs = list(strongest)
    if len(designs) == 1:
        return designs[0]
    gains = [dynamics.strength_of_best_predictors(d, series, p) for d, series in strongest.items()]
    if prefer_full and gains[0] > CLEAR_GAIN:
        return designs[0]
    return designs[np.argmax([gains[0] + CLEAR_GAIN, *gains[1:]])]


def in_words(controls: Controls) -> str:
    parts = [
        f"an effect for each step of a {period:g}-step season"
        if count == period // 2 and period == int(period)
        else f"{count} harmonic(s) of a {period:.4g}-step season"
        for period, count in controls.season
    ]
    parts += ["a linear trend"] * controls.trend
    parts += [f"the holiday on {name}" for name in controls.holidays]
    parts += [f"a level shift at {time}" for time in controls.level_shifts]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def describe_fits(design: Design, controls: Controls, settings: Settings, notes: Notes) -> None:
    """Note what the fits control for, and how they are filtered."""
    name, weights = design.target, ", ".join(f"{weight:.2f}" for weight in design.filter)
    if words := in_words(controls):
        notes.choices.append(f"{name}: controlled for {words}.")
    if settings.difference:
        return
    if design.filter:
        notes.choices.append(f"{name}: all series prewhitened with the filter ({weights}).")
    elif settings.prewhiten == "auto":
        notes.choices.append(f"{name}: not prewhitened, as no filter sharpened the evidence.")
    if controls.nonstationary:
        notes.warn(
            f"{name} looks non-stationary: a unit root is not rejected. The bound assumes "
            "stationarity, so consider --difference or --trend on."
        )
