"""Check a run's fits from the raw data, with none of the product's numerics."""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.stats import norm


def weekly(values, names=None):
    values = np.asarray(values)
    index = pd.date_range("2010-01-03", periods=len(values), freq="7D", name="week")
    if values.ndim == 1:
        return pd.Series(values, index, name="y")
    return pd.DataFrame(values, index, names or [f"s{j:04d}" for j in range(values.shape[1])])


def correlated_panel(n_series=400, n_times=200, seed=0):
    """Persistent series on common factors. s0002 matters only beside s0001; s0003 is near 1e7."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(n_times, n_series))
    x += random.normal(size=(n_times, 4)) @ random.normal(size=(4, n_series)) * 0.5
    for t in range(1, n_times):
        x[t] = 0.5 * x[t - 1] + 0.87 * x[t]
    x /= x.std(axis=0)
    signal = 3 * x[:, 1] + np.roll(x[:, 0], 1) + x[:, 3] + 0.3 * random.normal(size=n_times)
    nuisance = random.normal(size=n_times)
    nuisance -= np.polyval(np.polyfit(signal, nuisance, 1), signal)
    x[:, 1] += 0.7 * nuisance
    x[:, 2] = nuisance
    x[:, 3] += 1e7
    return weekly(x), weekly(signal)


def as_ranks(x):
    """The candidates as a run with `as_ranks` saw them, given the steps of its span."""
    median = median_filter(x, size=(5, 1), mode="mirror")
    limit = 1.8 * x.diff().abs().quantile(0.9, interpolation="lower")
    despiked = x.mask(((x - median).abs() > limit) & (limit > 0), median)
    return despiked.rank().sub(0.5).div(len(x)).apply(norm.ppf)


def matrices(x, y, rows, lags=(0,), own_lags=(), controls=None, filter=()):
    """One fit's standardised predictors, by (series, lag), and its target."""

    def on_rows(table):
        return (table - sum(w * table.shift(k) for k, w in enumerate(filter, 1))).iloc[rows]

    x = x - x.iloc[0]
    parts = [x.shift(lag).set_axis([(name, lag) for name in x], axis=1) for lag in lags]
    parts += [y.shift(lag).to_frame().set_axis([(y.name, lag)], axis=1) for lag in own_lags]
    names = [name for part in parts for name in part]
    table = np.column_stack([*map(on_rows, parts), on_rows(y)])
    table = table - table[0]
    fixed = np.column_stack(
        [np.ones(len(rows)), *([] if controls is None else [on_rows(controls)])]
    )
    table = table - fixed @ np.linalg.lstsq(fixed, table, rcond=None)[0]
    scale = table[:, :-1].std(axis=0)
    return names, table[:, :-1] / np.where(scale > 1e-11, scale, np.inf), table[:, -1]


def coefficients(names, support):
    chosen = {(item["series_id"], item["lag"]): item["coef"] for item in support}
    assert chosen.keys() <= set(names)
    return np.array([chosen.get(name, 0.0) for name in names])


def each_fit(result, x, y, **design):
    for _, fit in result.fits.iterrows():
        names, z, target = matrices(x, y, fit["rows"], **design)
        yield z, target, coefficients(names, fit["support"]), fit["lambda"]


def violation(z, y, coef, lam, ridge=0.0):
    """The largest breach of the optimality conditions, as a share of lambda."""
    gradient = z.T @ (y - z @ coef) / len(y) - ridge * coef
    breach = np.where(coef != 0, np.abs(gradient - lam * np.sign(coef)), np.abs(gradient) - lam)
    return breach.max() / lam


PLAIN = {"prewhiten": "off", "season": "off", "trend": "off"}
