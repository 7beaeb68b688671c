"""What a target's own history says about its season, trend and memory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkbpa.model.design import Design, WorkingSet, lag_rows, with_controls
from sparkbpa.model.series import basis, residuals, rms, standardised

MAX_ORDER = 4  # of the prewhitening filter
MAX_HARMONICS = 6  # of each period
LONGEST_FULL_SEASON = 24  # steps in the longest cycle that may get an effect for each of them
CLEAR_GAIN = 10  # in deviance, which is twice the log likelihood
UNIT_ROOT = -2.86  # the 5% point of the Dickey-Fuller statistic


def calendar_periods(steps_per_year: float | None) -> tuple[float, ...]:
    """The cycles to look for, in steps: day, week and year. Plain integers try the usual ones."""
    if steps_per_year is None:
        return (7, 12, 24, 52)
    if 250 < steps_per_year < 265:  # business days
        return (5, steps_per_year)
    day = steps_per_year / 365.25
    short = [round(steps) for steps in (day, 7 * day) if abs(steps - round(steps)) < 0.01 * steps]
    return tuple(period for period in (*short, steps_per_year) if period >= 2)


def harmonics(n_times: int, period: float, count: int) -> np.ndarray:
    angles = np.outer(np.arange(1, count + 1), np.arange(n_times)) * 2 * np.pi / period
    return np.vstack([np.cos(angles), np.sin(angles[: int(np.ceil(period / 2)) - 1])])


def adjusted(design: Design) -> np.ndarray:
    """The target less its controls, on the whole grid; NaN off the usable rows."""
    y = np.full(len(design.y), np.nan)
    y[design.rows] = design.response(design.rows)
    return y


def information_criterion(design: Design) -> float:
    """An information criterion for the controls, which allows for the target's memory.

    A parameter costs 3, between AIC and BIC: a needless control costs a fit one row's worth,
    while a missing one lets in every series that shares it.
    """
    memory = with_controls(design, lag_rows(design.y, (1, 2)))
    rows = memory.rows
    if len(rows) < 3 * (1 + len(memory.controls)):
        return np.inf
    spread = float(rms(memory.response(rows)))
    return 2 * len(rows) * np.log(spread) + 3 * len(design.controls) if spread else np.inf


def best_harmonics(design: Design, period: float, least: int, thorough: bool) -> int:
    """How many harmonics of the period to control for. It takes two cycles to show any.

    A `thorough` search also tries twice as many, a span a little short of two cycles, such as 104
    weeks, and all the harmonics of a short cycle, which equal one effect for each month, weekday or
    hour. These cost a fit more of its rows, so they must be clearly better.
    """
    n, full = len(design.rows), int(period // 2)
    cycles = (design.rows[-1] - design.rows[0] + 1) / period
    usual = max(1, min(MAX_HARMONICS, full, n // 40)) if cycles >= 2 else 0
    counts = [*range(least, usual + 1)]
    if thorough and cycles >= 1.9:
        counts += range(usual + 1, max(1, min(MAX_HARMONICS, full, n // 20)) + 1)
        if period == int(period) <= LONGEST_FULL_SEASON and n >= 4 * period:
            counts.append(full)

    def misfit(count: int) -> float:
        trial = with_controls(design, harmonics(len(design.y), period, count))
        return information_criterion(trial) + CLEAR_GAIN * (count > usual)

    return min(counts, key=misfit, default=0)


def gain_from_logs(y: np.ndarray) -> float:
    """By how much log1p lowers the deviance of an autoregression, as in a Box-Cox comparison.

    It is 0 for a series with negative values, or with too few distinct ones to tell.
    """
    table = lag_rows(y, range(3))
    table = table[:, np.isfinite(table).all(axis=0)]
    if len(np.unique(table[0])) < 10 or np.nanmin(y) < 0:
        return 0.0
    plain, logged = (rms(residuals(t[0], basis(t[1:]))) for t in (table, np.log1p(table)))
    if not (plain and logged):
        return 0.0
    return float(2 * table.shape[1] * np.log(plain / logged) - 2 * np.log1p(table[0]).sum())


def autoregression(y: np.ndarray, least: int = 0) -> tuple[float, ...]:
    """Least-squares coefficients of y on its own lags, with the order chosen by BIC."""
    table = lag_rows(y, range(MAX_ORDER + 1))
    table = table[:, np.isfinite(table).all(axis=0)]
    n = table.shape[1]
    if n < 5 * MAX_ORDER:
        return ()
    now, past = residuals(table[0]), residuals(table[1:])
    fits = [np.linalg.lstsq(past[:k].T, now, rcond=None)[0] for k in range(least, MAX_ORDER + 1)]
    spreads = [rms(now - coef @ past[: len(coef)]) + 1e-9 * rms(now) + 1e-300 for coef in fits]
    return tuple(fits[np.argmin(2 * n * np.log(spreads) + np.log(n) * np.arange(len(fits)))])


def looks_nonstationary(y: np.ndarray) -> bool:
    """Whether an augmented Dickey-Fuller test fails to reject a unit root."""
    table = lag_rows(y, range(4))
    table = table[:, np.isfinite(table).all(axis=0)]
    n = table.shape[1]
    if n < 30:
        return False
    changes = table[:-1] - table[1:]
    change, level = standardised(np.array([changes[0], table[1]]), basis(changes[1:]))
    r = change @ level / n
    return bool(r * np.sqrt((n - 4) / max(1 - r * r, 1e-12)) > UNIT_ROOT)


def autocorrelations(values: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
    """At lags 1..most, of centred series that are observed on `rows` of the calendar."""
    size = 1 << int(rows[-1] - rows[0] + most).bit_length()
    spread = np.zeros((*values.shape[:-1], size))
    spread[..., rows - rows[0]] = values
    sums = np.fft.irfft(np.abs(np.fft.rfft(spread)) ** 2)[..., : most + 1]
    return sums[..., 1:] / np.maximum(sums[..., :1], 1e-300)


def strength_of_best_predictors(
    design: Design, series: WorkingSet, p: int, steps: int = 10
) -> float:
    """How far the best predictors stand above what the best of p useless ones would show.

    Forward selection on all rows. Each step's likelihood ratio is deflated by Bartlett's factor
    for the memory that predictor and residual share, so filters are compared fairly.
    """
    rows = design.rows
    z, y = standardised(design.columns(series, rows), design.span(rows)), design.response(rows)
    n, total = len(rows), 0.0
    for _ in range(min(steps, len(z), n // 10)):
        size = rms(z)
        z *= ((size > 1e-5) / np.maximum(size, 1e-5))[:, None]
        best = z[np.abs(z @ y).argmax()].copy()
        rest = y - best * (best @ y) / n
        if rms(rest) <= 1e-9 * rms(y):
            return np.inf
        ratio = 2 * n * np.log(rms(y) / rms(rest)) / _inflation(np.array([best, rest]), rows)
        total += max(0.0, ratio - 2 * np.log(p))
        z, y = z - np.outer(z @ best / n, best), rest
    return total


def _inflation(pair: np.ndarray, rows: np.ndarray) -> float:
    """How many dependent rows of two series are worth one independent row.

    Sample autocorrelations are too low for persistent series, so an AR(1) with Kendall's
    correction sets a floor.
    """
    memory = autocorrelations(pair, rows, int(len(rows) ** 0.5))
    shared = np.minimum(memory[:, 0] + (1 + 3 * memory[:, 0]) / len(rows), 0.99).prod()
    return max(1.0, 1 + 2 * memory.prod(axis=0).sum(), (1 + shared) / (1 - shared))


def dependence(design: Design, sample: WorkingSet, most: int) -> np.ndarray:
    """At lags 1..most, the autocorrelation of target times candidate: what a fit adds up.

    It is taken for the more persistent candidates, which are the likeliest to pass as stable.
    """
    rows = design.rows[-max(16_000, 4 * most) :]  # enough to measure it
    plain = replace(design, lags=design.lags[:1], extras={})
    some = dict(list(sample.items())[: max(8, min(200, 400_000 // len(rows)))])
    columns = residuals(plain.columns(some, rows), design.span(rows))
    candidates = np.quantile(autocorrelations(columns, rows, most), 0.9, axis=0)
    return autocorrelations(design.response(rows), rows, most) * candidates


def first_below(values: Sequence[float] | np.ndarray, level: float) -> int:
    """The first position at which the values are under the level, or their number."""
    return next((at for at, value in enumerate(values) if value < level), len(values))
