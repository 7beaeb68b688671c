"""From a stepwise model to the proposals that confirmation judges."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from sparkbpa.confirm.clusters import near_copy_signs
from sparkbpa.confirm.stepwise import LinearModel, common_rows, critical_t, entry_costs
from sparkbpa.model.design import Design, Predictor, WorkingSet, lag_rows, with_controls
from sparkbpa.model.panel import BATCH_VALUES
from sparkbpa.model.series import basis, residuals, rms, shifted, standardised
from sparkbpa.prepare.dynamics import (
    CLEAR_GAIN,
    dependence,
    whitened,
)

RUNNERS_UP = 3  # clusters outside the model that are judged too
MAX_FACTORS = 5
MANY_SERIES = 50  # with fewer, a factor is little more than the series that make it up
SHORT_STRETCH = 0.1  # as a share of the rows
DECISIVE_SHARE = 0.6  # of an association, if one short stretch holds it
MAX_OWN_LAGS = 3
FURTHER_LAGS = 4  # beyond the longest of --lags, that are checked for a hint
HINT_CHANCE = 0.02  # of a hint about lags where no other lag matters


def self_normalised(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """|sum(x y)| / sqrt(sum(x^2 y^2)), which stays near normal when x and y share volatility.

    x is (k, n), y is (n,) and the result is (k,).
    """
    return np.abs(x @ y) / np.sqrt(np.square(x) @ np.square(y) + 1e-300)


def one_for_each_cluster(model: LinearModel, clusters: Mapping[Predictor, int]) -> LinearModel:
    """The model without the weaker of any near-copies, which would hide each other's effect."""
    while True:
        counts = Counter(clusters[key] for key in model.predictors)
        near_copies = [key for key in model.predictors if counts[clusters[key]] > 1]
        if not near_copies:
            return model
        strengths = [abs(np.dot(*model.partial(key))) for key in near_copies]
        model = model.without(near_copies[np.argmin(strengths)])


def memory_left(design: Design, sample: WorkingSet) -> float:
    """The factor by which memory that no filter removes widens chance correlations' variance.

    This is Bartlett's formula for the target and the panel's `sample`, under the target's full
    filter. A moving average leaves such memory, at the lag of its window.
    """
    unfiltered = design.filtered_by(())
    white = whitened(unfiltered)
    if white is unfiltered:  # The filter would lose most rows.
        return 1.0
    by_lag = dependence(white, sample, len(white.rows) // 4, quantile=0.5)
    return max(1.0, 1 + 2 * float(by_lag.sum()))


def allowing_for_volatility(
    model: LinearModel, sample: WorkingSet, p: int, memory: float = 1.0
) -> LinearModel:
    """The model without the predictors that volatility shared with the panel would explain.

    If the candidates and the target are volatile at the same times, chance correlations have a
    larger variance: by the factor mean(v y^2) / mean(y^2), where v is the mean square of `sample`
    at each step. The predictors enter one by one, each gain is divided by that factor and by
    `memory`, and the first few whose gains best cover their cost of entry among `p` are kept.
    """
    design = model.design
    rows = design.rows
    at_one_lag = replace(design, lags=design.lags[:1], extras={})
    candidates = standardised(at_one_lag.columns(sample, rows), design.span(rows))
    volatility = np.square(candidates).mean(axis=0)

    keys = list(model.predictors)
    z = model.columns(rows)
    y = design.response(rows)
    entered: list[int] = []
    gains = [0.0]
    while len(entered) < len(keys) and y.any():
        best = int(np.abs(z @ y).argmax())
        residual = y - z[best] * (z[best] @ y) / len(y)
        inflation = memory * max(1.0, volatility @ y**2 / (y @ y))
        gains.append(np.log((y @ y) / (residual @ residual + 1e-300)) / inflation)
        entered.append(best)
        z = standardised(z, basis(z[[best]]))
        y = residual

    costs = entry_costs(len(rows) - 1 - len(design.controls), p)[: len(gains)]
    n_kept = np.argmax(np.cumsum(gains) - costs)
    kept = [keys[j] for j in sorted(entered[:n_kept])]
    return replace(model, predictors={key: model.predictors[key] for key in kept})


def runners_up(
    model: LinearModel, series: WorkingSet, clusters: Mapping[Predictor, int]
) -> list[Predictor]:
    """The predictors in `series` that would add most to the model, each from a cluster it lacks."""
    given = model.as_controls
    problem = given.problem(series, given.rows)
    taken = {clusters[key] for key in model.predictors}
    best: list[Predictor] = []
    for j in np.argsort(-np.abs(problem.corr).round(12), kind="stable"):
        if len(best) == RUNNERS_UP:
            break
        key = problem.predictors[j]
        if key in clusters and clusters[key] not in taken:
            taken.add(clusters[key])
            best.append(key)
    return best


def common_factors(
    design: Design, sample: WorkingSet, apart_from: WorkingSet, most: int = MAX_FACTORS
) -> np.ndarray:
    """Up to `most` leading principal components of `sample`, as unfiltered series: (components, T).

    They are taken beyond the design's controls, and the strongest comes last. The series in
    `apart_from` and their near-copies take no part.
    """
    takes_part = ~near_copy_signs(design, apart_from, sample).any(axis=0)
    values = shifted(np.array(list(sample.values()), dtype=float)[takes_part])
    if len(values) < MANY_SERIES:
        return values[:0]
    plain = design.filtered_by(())
    z = residuals(values[:, plain.rows], plain.span(plain.rows))
    # Persistent series correlate by chance, so each loses its first autocorrelation.
    memory = (z[:, 1:] * z[:, :-1]).sum(axis=1) / (np.square(z).sum(axis=1) + 1e-300)
    z = z[:, 1:] - memory[:, None] * z[:, :-1]
    scales = np.where(rms(z) > 0, rms(z), np.inf)[:, None]
    return _strong_loadings(z / scales, most).T @ (values / scales)


def _strong_loadings(z: np.ndarray, most: int) -> np.ndarray:
    """The loadings of up to `most` principal components of z, (series, n): (series, components).

    A component counts if its variance is twice the largest that independent series would show
    (the Marchenko-Pastur edge).
    """
    n_series, n_rows = z.shape
    edge = (np.sqrt(n_series) + np.sqrt(n_rows)) ** 2
    # The smaller of the two cross-product matrices has the same leading eigenvalues.
    variances, axes = np.linalg.eigh(z.T @ z if n_series > n_rows else z @ z.T)
    strong = np.flatnonzero(variances > 2 * edge)[-most:]
    if n_series > n_rows:
        return z @ axes[:, strong] / np.sqrt(variances[strong])
    return axes[:, strong]


def decisive_stretches(models: Mapping[Predictor, LinearModel]) -> dict[Predictor, tuple[int, int]]:
    """The predictors that have a `decisive_stretch` in their models, each with its end steps."""
    stretches = {key: decisive_stretch(model, key) for key, model in models.items()}
    return {key: stretch for key, stretch in stretches.items() if stretch}


def decisive_stretch(model: LinearModel, predictor: Predictor) -> tuple[int, int] | None:
    """The first and last step of a short stretch that holds most of a predictor's association.

    The association is the sum over rows of predictor times target, both given the rest.
    """
    rows = model.design.rows
    x, y = model.partial(predictor)
    products = x * y
    if products.sum() == 0:
        return None
    cumulative = np.r_[0, products.cumsum()] / products.sum()

    def shares_of_windows(length: int) -> np.ndarray:
        return cumulative[length:] - cumulative[:-length]

    longest = max(1, int(SHORT_STRETCH * len(rows)))
    largest_share = shares_of_windows(longest).max()
    if largest_share < DECISIVE_SHARE:
        return None
    # The dates are those of the shortest window that holds nearly as much.
    share_needed = max(DECISIVE_SHARE, 0.9 * largest_share)
    length = 1
    while shares_of_windows(length).max() < share_needed:
        length += 1
    first = shares_of_windows(length).argmax()
    return int(rows[first]), int(rows[first + length - 1])


def with_further_lags(model: LinearModel) -> Design | None:
    """The regression of the model's residual on a few more lags, if there are the rows for it."""
    given = model.as_controls
    wider = replace(given, lags=tuple(range(given.lags[0], given.lags[-1] + FURTHER_LAGS + 1)))
    return wider if len(wider.rows) > 3 * len(wider.controls) + 10 else None


def better_lags(model: LinearModel, series: WorkingSet, p: int) -> list[Predictor]:
    """Those of `series` that stand out most at a lag which the model lacks, strongest first.

    They must stand out among all `p` predictors, and among their further lags.
    """
    wider = with_further_lags(model)
    if wider is None:
        return []
    n_tried = p * len(wider.lags) / len(model.design.lags)
    least_score = critical_t(len(wider.rows), HINT_CHANCE / n_tried)
    strong: dict[Predictor, float] = {}
    for part in _in_parts(series, len(wider.lags) * len(wider.rows)):
        problem = wider.problem(part, wider.rows)
        assert problem.data is not None
        scores = self_normalised(*problem.data)
        strong |= {problem.predictors[j]: scores[j] for j in np.flatnonzero(scores > least_score)}
    best_lags: dict[str, int] = {}
    for name, lag in sorted(strong, key=lambda predictor: -strong[predictor]):
        if name in series:
            best_lags.setdefault(name, lag)
    return [(name, lag) for name, lag in best_lags.items() if lag not in model.design.lags]


def _in_parts(series: WorkingSet, values_per_series: int) -> Iterator[WorkingSet]:
    """The series, so few at a time that the cache can hold what is made of them."""
    names = list(series)
    size = max(1, BATCH_VALUES // 4 // values_per_series)
    for first in range(0, len(names), size):
        yield {name: series[name] for name in names[first : first + size]}


def own_lags_that_matter(model: LinearModel, first_lag: int, p: int) -> int:
    """How many of the target's lags, from `first_lag` on, clearly improve a model.

    Memory in the noise is the filter's job. The target's lags add something only where the
    effects of its predictors linger, so a model without predictors gets none.
    """
    if not model.predictors:
        return 0
    models = [model]
    for count in range(1, 1 + MAX_OWN_LAGS):
        lags = lag_rows(model.design.y, range(first_lag, first_lag + count))
        design = with_controls(model.design.filtered_by(()), lags)
        if 2 * len(design.rows) > len(model.design.rows):
            models.append(replace(model, design=design).with_refitted_filter())
    rows = common_rows([trial.design for trial in models])
    if len(rows) < 4 * len(models[-1].as_controls.controls):
        return 0
    criteria = np.array([trial.criterion(rows, p) for trial in models])
    return int(np.argmin(criteria + CLEAR_GAIN * np.arange(len(models))))
