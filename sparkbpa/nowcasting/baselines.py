"""The baselines' numerics: the last value, and other ways to choose among a shortlist."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from sparkbpa.lasso.selectors import Lasso, SelectionSize
from sparkbpa.model.design import Predictor, Problem
from sparkbpa.model.series import residuals, rms
from sparkbpa.nowcasting.ensemble import Estimate
from sparkbpa.nowcasting.history import Term
from sparkbpa.nowcasting.known import Known
from sparkbpa.nowcasting.rolling import Model

ARGO_WINDOW = 104
FOLDS = 5


def last_value(known: Known, lag: int) -> Estimate:
    """The target's newest published value that lies at least `lag` steps back."""
    values = known.as_published().filled(known.target)
    return Estimate(values[max(known.step - lag, 0)], n_predictors=1)


def choose(name: str, problem: Problem, target: str, q: int) -> list[Predictor]:
    """The predictors that one of the paper's other methods selects.

    Parameters
    ----------
    name
        `q-lasso`, `cv-lasso`, `elastic-net`, `adaptive-lasso` or `aic`.
    problem
        The standardised predictors and the target, on all the training rows.
    target
        The target's name, by which `aic` tells its lags from the candidates.
    q
        How many predictors `q-lasso` takes.
    """
    assert problem.data is not None
    z = problem.data[0].T
    y = problem.data[1]
    if name == "q-lasso":
        coef = Lasso()(problem, SelectionSize(q, z.shape[1], refine=False)).coef
    elif name == "aic":
        coef = _best_orders(problem, target)
    elif name == "adaptive-lasso":
        ridge_coef = np.linalg.solve(z.T @ z + np.eye(z.shape[1]), z.T @ y)
        coef = _cross_validated(z * np.abs(ridge_coef) / rms(y), y)
    else:
        coef = _cross_validated(z, y, l1_ratio=0.5 if name == "elastic-net" else 1.0)
    return [problem.predictors[column] for column in np.flatnonzero(coef)]


def argo(known: Known, base: Model, predictors: Sequence[Predictor]) -> Estimate:
    """A lasso on the terms of `base` and on `predictors`, cross-validated on the last window."""
    model = replace(base, terms=(*base.terms, *(Term.of(*predictor) for predictor in predictors)))
    y = known.observed(base.target)
    terms = model.terms_at(known)
    rows = np.flatnonzero(np.isfinite(y))[-(base.window or ARGO_WINDOW) :]
    rows = rows[rows >= max((term.lag for term in terms), default=0)]
    if len(rows) < 2 * FOLDS:
        return Estimate(np.nan)
    steps = np.append(rows, known.step)
    x = np.array([known.filled(term.name)[steps - term.lag] for term in terms])
    scale = rms(residuals(x[:, :-1]))
    z = (x.T - x[:, :-1].mean(axis=1)) / np.where(scale > 0, scale, np.inf)
    centred = residuals(y[rows])
    coef = _cross_validated(z[:-1], centred) * rms(centred)
    return Estimate(y[rows].mean() + z[-1] @ coef, n_predictors=int(np.count_nonzero(coef)))


def _cross_validated(z: np.ndarray, y: np.ndarray, l1_ratio: float = 1.0) -> np.ndarray:
    """Elastic-net coefficients, (predictors,), of y / rms(y), (rows,), on z, (rows, predictors)."""
    # scikit-learn is slow to import, and most runs need none of these baselines.
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import ElasticNetCV

    if not (y.any() and z.any()):
        return np.zeros(z.shape[1])
    y = y / rms(y)
    largest_penalty = np.abs(y @ z).max() / len(y) / l1_ratio
    smallest_share = 1e-3 if len(y) > 2 * z.shape[1] else 1e-2
    alphas = largest_penalty * np.geomspace(1, smallest_share, 30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return ElasticNetCV(l1_ratio=l1_ratio, alphas=alphas, cv=FOLDS).fit(z, y).coef_


def _best_orders(problem: Problem, target: str) -> np.ndarray:
    """The mask, (predictors,), with the lowest AIC.

    Each mask keeps the target up to one greatest lag, and every other series up to another.
    """
    assert problem.data is not None
    is_target = np.array([name == target for name, _ in problem.predictors])
    lags = np.array([lag for _, lag in problem.predictors])
    gram = problem.gram(np.arange(len(lags)))
    variance = rms(problem.data[1]) ** 2

    def aic(keep: np.ndarray) -> float:
        if 2 * keep.sum() > problem.n:
            return np.inf
        coef = np.linalg.lstsq(gram[keep][:, keep], problem.corr[keep], rcond=1e-10)[0]
        unexplained = max(variance - coef @ problem.corr[keep], 1e-12 * variance)
        return problem.n * np.log(unexplained) + 2 * keep.sum()

    target_orders = np.unique([-1, *lags[is_target]])
    other_orders = np.unique([-1, *lags[~is_target]])
    masks = (
        lags <= np.where(is_target, target_order, other_order)
        for target_order, other_order in product(target_orders, other_orders)
    )
    return min(masks, key=aic)
