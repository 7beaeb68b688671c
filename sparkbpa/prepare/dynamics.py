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
FEWEST_VALUES = 10  # a target with fewer distinct ones tells nothing of its scale or its spikes
UNIT_ROOT = -2.86  # the 5% point of the Dickey-Fuller statistic
FORWARD_STEPS = 10  # of the search by which filters are compared


def calendar_periods(steps_per_year: float | None) -> tuple[float, ...]:
    """The cycles to look for, in steps: day, week and year. Plain integers try the usual ones."""
    if steps_per_year is None:
        return (7, 12, 24, 52)
    if 250 < steps_per_year < 265:  # business days
        return (5, steps_per_year)
    steps_per_day = steps_per_year / 365.25
    periods: list[float] = []
    for steps in (steps_per_day, 7 * steps_per_day):
        is_whole_number = abs(steps - round(steps)) < 0.01 * steps
        if is_whole_number:
            periods.append(round(steps))
    periods.append(steps_per_year)
    return tuple(period for period in periods if period >= 2)


def harmonics(n_times: int, period: float, count: int) -> np.ndarray:
    """The cosines and then the sines of a period's first `count` harmonics: (terms, n_times)."""
    angles = np.outer(np.arange(1, count + 1), np.arange(n_times)) * 2 * np.pi / period
    most_sines = int(np.ceil(period / 2)) - 1  # a sine with a cycle of two steps is always zero
    return np.vstack([np.cos(angles), np.sin(angles[:most_sines])])


def adjusted(design: Design) -> np.ndarray:
    """The target less its controls, on the whole grid: (T,). Unusable rows are NaN."""
    y = np.full(len(design.y), np.nan)
    y[design.rows] = design.response(design.rows)
    return y


def information_criterion(design: Design) -> float:
    """An information criterion for the controls, which allows for the target's memory.

    A parameter costs 3, between AIC and BIC: a needless control costs a fit one row's worth,
    while a missing one lets in every series that shares it.
    """
    with_lags = with_controls(design, lag_rows(design.y, (1, 2)))
    rows = with_lags.rows
    if len(rows) < 3 * (1 + len(with_lags.controls)):
        return np.inf
    spread = float(rms(with_lags.response(rows)))
    if spread == 0:
        return np.inf
    return 2 * len(rows) * np.log(spread) + 3 * len(design.controls)


def best_harmonics(design: Design, period: float, least: int, thorough: bool) -> int:
    """How many harmonics of `period` to control for: `least` or more, given two cycles of data.

    A `thorough` search also tries twice as many, a span a little short of two cycles, such as 104
    weeks, and all the harmonics of a short cycle, which equal one effect for each month, weekday or
    hour. These cost a fit more of its rows, so they must be clearly better.
    """
    n_rows = len(design.rows)
    n_cycles = (design.rows[-1] - design.rows[0] + 1) / period
    all_harmonics = int(period // 2)

    def most_harmonics(rows_for_each: int) -> int:
        return max(1, min(MAX_HARMONICS, all_harmonics, n_rows // rows_for_each))

    usual_most = most_harmonics(40) if n_cycles >= 2 else 0
    counts = list(range(least, usual_most + 1))
    if thorough and n_cycles >= 1.9:
        counts += range(usual_most + 1, most_harmonics(20) + 1)
        if _is_short_cycle(period, n_rows):
            counts.append(all_harmonics)

    def misfit(count: int) -> float:
        trial = with_controls(design, harmonics(len(design.y), period, count))
        penalty = CLEAR_GAIN if count > usual_most else 0
        return information_criterion(trial) + penalty

    return min(counts, key=misfit, default=0)


def _complete_lags(y: np.ndarray, longest: int) -> np.ndarray:
    """y, (T,), at lags 0 to `longest`, on the n steps at which all are known: (longest + 1, n)."""
    table = lag_rows(y, range(longest + 1))
    return table[:, np.isfinite(table).all(axis=0)]


def trend_and_short_cycles(n_times: int, periods: Sequence[float]) -> np.ndarray:
    """A linear trend, and an effect for each hour, weekday or month: (terms, n_times)."""
    terms = [np.arange(n_times) / n_times]
    for period in periods:
        if _is_short_cycle(period, n_times):
            terms += [*harmonics(n_times, period, int(period // 2))]
    return np.array(terms)


def _is_short_cycle(period: float, n_rows: int) -> bool:
    """Whether the rows can afford an effect for each step of the cycle."""
    return period == int(period) and period <= LONGEST_FULL_SEASON and n_rows >= 4 * period


def gain_from_logs(y: np.ndarray, controls: np.ndarray) -> float:
    """By how much log1p lowers the deviance of an autoregression, as in a Box-Cox comparison.

    The autoregression has the `controls`, (k, T). The gain is 0 if y, (T,), has negative values,
    or too few distinct ones to tell.
    """
    table = lag_rows(y, range(3))
    is_complete = np.isfinite(table).all(axis=0)
    table = table[:, is_complete]
    controls = controls[:, is_complete]
    if len(np.unique(table[0])) < FEWEST_VALUES or np.nanmin(y) < 0:
        return 0.0
    logs = np.log1p(table)
    plain_spread = rms(residuals(table[0], basis(np.vstack([table[1:], controls]))))
    log_spread = rms(residuals(logs[0], basis(np.vstack([logs[1:], controls]))))
    if plain_spread == 0 or log_spread == 0:
        return 0.0
    log_jacobian = -logs[0].sum()
    return float(2 * table.shape[1] * np.log(plain_spread / log_spread) + 2 * log_jacobian)


def autoregression(y: np.ndarray, least: int = 0) -> tuple[float, ...]:
    """Least-squares coefficients of y, (T,), on its lags. BIC picks an order of `least` or more."""
    table = _complete_lags(y, MAX_ORDER)
    n = table.shape[1]
    if n < 5 * MAX_ORDER:
        return ()
    now = residuals(table[0])
    past = residuals(table[1:])
    fits = []
    spreads = []
    for order in range(least, MAX_ORDER + 1):
        coef = np.linalg.lstsq(past[:order].T, now, rcond=None)[0]
        fits.append(coef)
        # The small terms keep rounding errors from choosing among exact fits.
        spreads.append(rms(now - coef @ past[:order]) + 1e-9 * rms(now) + 1e-300)
    bic = 2 * n * np.log(spreads) + np.log(n) * np.arange(len(fits))
    return tuple(fits[np.argmin(bic)])


def loses_most_rows(design: Design) -> bool:
    """Whether the design's filter spreads the target's holes over most of its steps."""
    return 2 * len(design.rows) < len(design.filtered_by(()).rows)


def looks_nonstationary(y: np.ndarray) -> bool:
    """Whether an augmented Dickey-Fuller test fails to reject a unit root in y, (T,)."""
    table = _complete_lags(y, 3)
    n = table.shape[1]
    if n < 30:
        return False
    changes = table[:-1] - table[1:]
    change, last_level = standardised(np.array([changes[0], table[1]]), basis(changes[1:]))
    r = change @ last_level / n
    t_statistic = r * np.sqrt((n - 4) / max(1 - r * r, 1e-12))
    return bool(t_statistic > UNIT_ROOT)


def autocorrelations(values: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
    """The autocorrelations at lags 1 to `most`: (..., most).

    `values`, (..., n), are centred series that are observed on the n steps in `rows`.
    """
    fft_size = 1 << int(rows[-1] - rows[0] + most).bit_length()
    padded = np.zeros((*values.shape[:-1], fft_size))
    padded[..., rows - rows[0]] = values
    power = np.abs(np.fft.rfft(padded)) ** 2
    covariances = np.fft.irfft(power)[..., : most + 1]
    return covariances[..., 1:] / np.maximum(covariances[..., :1], 1e-300)


def strength_of_best_predictors(design: Design, series: WorkingSet, p: int) -> float:
    """How far the best of `series` stand above what the best of `p` useless ones would show.

    This is forward selection on all rows. Each step's likelihood ratio is deflated by Bartlett's
    factor for the memory that predictor and residual share, so filters are compared fairly.
    """
    rows = design.rows
    n = len(rows)
    z = standardised(design.columns(series, rows), design.span(rows))
    y = design.response(rows)
    strength = 0.0
    for _ in range(min(FORWARD_STEPS, len(z), n // 10)):
        # What is left of each predictor gets unit variance, or becomes zero if it is too little.
        sizes = rms(z)
        z *= np.where(sizes > 1e-5, 1 / np.maximum(sizes, 1e-5), 0)[:, None]
        best = z[np.abs(z @ y).argmax()].copy()
        residual = y - best * (best @ y) / n
        if rms(residual) <= 1e-9 * rms(y):
            return np.inf
        inflation = _inflation(np.array([best, residual]), rows)
        likelihood_ratio = 2 * n * np.log(rms(y) / rms(residual)) / inflation
        strength += max(0.0, likelihood_ratio - 2 * np.log(p))
        z = z - np.outer(z @ best / n, best)
        y = residual
    return strength


def _inflation(pair: np.ndarray, rows: np.ndarray) -> float:
    """Bartlett's factor: how many dependent rows of two series, (2, n), equal one independent."""
    memory = autocorrelations(pair, rows, int(len(rows) ** 0.5))
    bartlett = 1 + 2 * memory.prod(axis=0).sum()
    return max(1.0, bartlett, _kendall_floor(memory[:, 0], len(rows)))


def _kendall_floor(at_lag_one: np.ndarray, n_rows: int) -> float:
    """Bartlett's factor for two AR(1) series with these sample autocorrelations, (2,).

    Sample autocorrelations are too low for persistent series, so they get Kendall's correction.
    """
    corrected = at_lag_one + (1 + 3 * at_lag_one) / n_rows
    shared = np.minimum(corrected, 0.99).prod()
    return (1 + shared) / (1 - shared)


def dependence(design: Design, sample: WorkingSet, most: int, quantile: float = 0.9) -> np.ndarray:
    """The autocorrelation of target times candidate, which a fit adds up, by lag: (most,).

    The lags run from 1 to `most`. The default `quantile` takes it for the more persistent series
    of `sample`, which are the likeliest to pass as stable.
    """
    rows = design.rows[-max(16_000, 4 * most) :]  # enough to measure it
    n_series = max(8, min(200, 400_000 // len(rows)))
    series = dict(list(sample.items())[:n_series])
    at_one_lag = replace(design, lags=design.lags[:1], extras={})
    columns = residuals(at_one_lag.columns(series, rows), design.span(rows))
    of_candidates = np.quantile(autocorrelations(columns, rows, most), quantile, axis=0)
    of_target = autocorrelations(design.response(rows), rows, most)
    return of_target * of_candidates


def first_below(values: Sequence[float] | np.ndarray, level: float) -> int:
    """The first position at which the values are under the level, or their number."""
    for position, value in enumerate(values):
        if value < level:
            return position
    return len(values)


def whitened(design: Design) -> Design:
    """The design under the autoregressive filter of its residuals."""
    filtered_design = design.filtered_by(autoregression(adjusted(design)))
    return design if loses_most_rows(filtered_design) else filtered_design
