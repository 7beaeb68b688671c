"""From a stepwise model to the proposals that confirmation judges."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparkbpa.confirm.clusters import near_copy_signs
from sparkbpa.confirm.stepwise import LinearModel, common_rows, critical_t, entry_costs
from sparkbpa.model.design import Design, Predictor, WorkingSet, lag_rows, with_controls
from sparkbpa.model.series import basis, residuals, rms, shifted, standardised
from sparkbpa.prepare.dynamics import CLEAR_GAIN

RUNNERS_UP = 3  # clusters outside the model that are judged too
MAX_FACTORS = 5
MANY_SERIES = 50  # with fewer, a factor is little more than the series that make it up
SHORT_STRETCH, DECISIVE_SHARE = 0.1, 0.6  # of the rows, and of an association
MAX_OWN_LAGS = 3
FURTHER_LAGS = 4  # beyond the longest of --lags, that are checked for a hint
HINT_CHANCE = 0.02  # of a hint about lags where no other lag matters


def self_normalised(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """|sum(x y)| / sqrt(sum(x^2 y^2)), which stays near normal when x and y share volatility."""
    return np.abs(x @ y) / np.sqrt(np.square(x) @ np.square(y) + 1e-300)


def one_for_each_cluster(model: LinearModel, clusters: Mapping[Predictor, int]) -> LinearModel:
    """The model without the weaker of any near-copies, which would hide each other's effect."""
    while True:
        held = [clusters[key] for key in model.predictors]
        twins = [key for key in model.predictors if held.count(clusters[key]) > 1]
        if not twins:
            return model
        strengths = [abs(np.dot(*model.partial(key))) for key in twins]
        model = model.without(twins[np.argmin(strengths)])


def allowing_for_volatility(model: LinearModel, sample: WorkingSet, p: int) -> LinearModel:
    """The model without the predictors that volatility shared with the panel would explain.

    If the candidates and the target are volatile at the same times, chance correlations have a
    larger variance: by the factor mean(v y^2) / mean(y^2), where v is the candidates' mean square
    at each step. The predictors enter one by one, each gain is divided by that factor, and the
    first few whose gains best cover their cost are kept.
    """
    design, rows = model.design, model.design.rows
    others = replace(design, lags=design.lags[:1]).columns(sample, rows)[: len(sample)]
    volatility = np.square(standardised(others, design.span(rows))).mean(axis=0)
    z, y = model.columns(rows), design.response(rows)
    names, order, gains = list(model.predictors), list[int](), [0.0]
    while len(order) < len(names) and y.any():
        z = standardised(z, basis(np.array([z[order[-1]]]))) if order else z
        order.append(best := int(np.abs(z @ y).argmax()))
        inflation = max(1.0, volatility @ y**2 / (y @ y))
        before, y = y, y - z[best] * (z[best] @ y) / len(y)
        gains.append(np.log((before @ before) / (y @ y + 1e-300)) / inflation)
    costs = entry_costs(len(rows) - 1 - len(design.controls), p)[: len(gains)]
    kept = order[: np.argmax(np.cumsum(gains) - costs)]
    return replace(model, predictors={names[j]: model.predictors[names[j]] for j in sorted(kept)})


def runners_up(
    model: LinearModel, series: WorkingSet, clusters: Mapping[Predictor, int]
) -> list[Predictor]:
    """The predictors that would add most to the model, each from a cluster that it lacks."""
    given = model.as_controls
    problem = given.problem(series, given.rows)
    best = {clusters[key]: key for key in model.predictors}
    for j in np.argsort(-np.abs(problem.corr).round(12), kind="stable"):
        key = problem.predictors[j]
        if key in clusters and len(best) < len(model.predictors) + RUNNERS_UP:
            best.setdefault(clusters[key], key)
    return list(best.values())[len(model.predictors) :]


def common_factors(
    design: Design, sample: WorkingSet, apart_from: WorkingSet, most: int = MAX_FACTORS
) -> np.ndarray:
    """The sample's leading principal components, as unfiltered series: (components, T).

    A component counts if its variance is twice the largest that independent series would show
    (the Marchenko-Pastur edge). The series in `apart_from` and their near-copies take no part.
    """
    alike = np.count_nonzero(near_copy_signs(design, apart_from, sample), axis=0)
    values = shifted(np.array(list(sample.values()), dtype=float)[alike == 0])
    if len(values) < MANY_SERIES:
        return values[:0]
    plain = design.filtered_by(())
    z = residuals(values[:, plain.rows], plain.span(plain.rows))
    # Persistent series correlate by chance, so each loses its first autocorrelation.
    memory = (z[:, 1:] * z[:, :-1]).sum(axis=1) / (np.square(z).sum(axis=1) + 1e-300)
    z = z[:, 1:] - memory[:, None] * z[:, :-1]
    scales = np.where(rms(z) > 0, rms(z), np.inf)[:, None]
    z /= scales
    # The smaller of the two cross-product matrices has the same leading eigenvalues.
    variances, axes = np.linalg.eigh(z.T @ z if len(z) > z.shape[1] else z @ z.T)
    strong = np.flatnonzero(variances > 2 * np.sqrt(z.shape).sum() ** 2)[-most:]
    loadings = axes[:, strong]
    if len(z) > z.shape[1]:
        loadings = z @ loadings / np.sqrt(variances[strong])
    return loadings.T @ (values / scales)


def decisive_stretch(model: LinearModel, predictor: Predictor) -> tuple[int, int] | None:
    """The first and last step of a short stretch that holds most of a predictor's association.

    The association is the sum over rows of predictor times target, both given the rest.
    """
    rows, products = model.design.rows, np.multiply(*model.partial(predictor))
    if not products.sum():
        return None
    shares = np.r_[0, products.cumsum()] / products.sum()

    def best_window(length: int) -> tuple[float, int]:
        sums = shares[length:] - shares[:-length]
        return sums.max(), int(sums.argmax())

    longest = max(1, int(SHORT_STRETCH * len(rows)))
    if best_window(longest)[0] < DECISIVE_SHARE:
        return None
    needed = max(DECISIVE_SHARE, 0.9 * best_window(longest)[0])
    length = next(n for n in range(1, longest + 1) if best_window(n)[0] >= needed)
    first = best_window(length)[1]
    return int(rows[first]), int(rows[first + length - 1])


def with_further_lags(model: LinearModel) -> Design | None:
    """The regression of the model's residual on a few more lags, if there are the rows for it."""
    given = model.as_controls
    wider = replace(given, lags=tuple(range(given.lags[0], given.lags[-1] + FURTHER_LAGS + 1)))
    return wider if len(wider.rows) > 3 * len(wider.controls) + 10 else None


def better_lags(model: LinearModel, series: WorkingSet, p: int) -> list[Predictor]:
    """The series that stand out most at a lag which the model's design lacks, strongest first."""
    if (wider := with_further_lags(model)) is None:
        return []
    problem = wider.problem(series, wider.rows)
    assert problem.data is not None
    scores, tried = self_normalised(*problem.data), p * len(wider.lags) / len(model.design.lags)
    count = np.count_nonzero(scores > critical_t(problem.n, HINT_CHANCE / tried))
    strong = [problem.predictors[j] for j in np.argsort(-scores, kind="stable")[:count]]
    best = {name: lag for name, lag in reversed(strong) if name in series}
    return [key for key in strong if key in best.items() and key[1] not in model.design.lags]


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
    rows = common_rows([model.design for model in models])
    if len(rows) < 4 * len(models[-1].as_controls.controls):
        return 0
    criteria = np.array([model.criterion(rows, p) for model in models])
    return int(np.argmin(criteria + CLEAR_GAIN * np.arange(len(models))))
