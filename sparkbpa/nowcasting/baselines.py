"""Other ways to choose predictors, for comparison. They see a shortlist of the candidates."""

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
from sparkbpa.nowcasting.rolling import Model
from sparkbpa.nowcasting.schedule import Schedule

ARGO_WINDOW = 104
FOLDS = 5


def _cross_validated(z: np.ndarray, y: np.ndarray, l1_ratio: float = 1.0) -> np.ndarray:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import ElasticNetCV

    if not (y.any() and z.any()):
        return np.zeros(z.shape[1])
    y = y / rms(y)
    top = np.abs(y @ z).max() / len(y) / l1_ratio
    alphas = top * np.geomspace(1, 1e-3 if len(y) > 2 * z.shape[1] else 1e-2, 30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return ElasticNetCV(l1_ratio=l1_ratio, alphas=alphas, cv=FOLDS).fit(z, y).coef_


def choose(name: str, problem: Problem, target: str, q: int) -> list[Predictor]:
    """The predictors that one of the paper's other methods selects from all the training rows."""
    assert problem.data is not None
    z, y = problem.data[0].T, problem.data[1]
    if name == "q-lasso":
        coef = Lasso()(problem, SelectionSize(q, z.shape[1], refine=False)).coef
    elif name == "aic":
        coef = _best_orders(problem, target)
    elif name == "adaptive-lasso":
        ridge = np.linalg.solve(z.T @ z + np.eye(z.shape[1]), z.T @ y)
        coef = _cross_validated(z * np.abs(ridge) / rms(y), y)
    else:
        coef = _cross_validated(z, y, 0.5 if name == "elastic-net" else 1.0)
    return [problem.predictors[j] for j in np.flatnonzero(coef)]


def _best_orders(problem: Problem, target: str) -> np.ndarray:
    """Every series up to one greatest lag, and the target up to another, with the lowest AIC."""
    assert problem.data is not None
    own = np.array([name == target for name, _ in problem.predictors])
    lags = np.array([lag for _, lag in problem.predictors])
    gram, variance = problem.gram(np.arange(len(lags))), rms(problem.data[1]) ** 2

    def aic(keep: np.ndarray) -> float:
        if 2 * keep.sum() > problem.n:
            return np.inf
        coef = np.linalg.lstsq(gram[keep][:, keep], problem.corr[keep], rcond=1e-10)[0]
        left = max(variance - coef @ problem.corr[keep], 1e-12 * variance)
        return problem.n * np.log(left) + 2 * keep.sum()

    orders = product(*(np.unique([-1, *lags[part]]) for part in (own, ~own)))
    return min((lags <= np.where(own, *pair) for pair in orders), key=aic)


def argo(
    schedule: Schedule, base: Model, predictors: Sequence[Predictor]
) -> tuple[int, list[Estimate]]:
    """A lasso cross-validated afresh on each window. Returns its last size and the estimates."""
    model = replace(base, terms=(*base.terms, *(Term.of(*predictor) for predictor in predictors)))
    estimates, coef = np.full(len(schedule.steps), np.nan), np.zeros(0)
    for at, (step, moment) in enumerate(zip(schedule.steps, schedule.moments, strict=True)):
        history, window = moment.published, base.window or ARGO_WINDOW
        y = history.observed[base.target]
        terms = model.terms_at(history, step)
        stop = step - base.first_lag + 1
        rows = np.flatnonzero(np.isfinite(y[:stop]))[-window:]
        rows = rows[rows >= max((term.lag for term in terms), default=0)]
        if len(rows) >= 2 * FOLDS:
            x = np.array([history.filled[t.name][np.append(rows, step) - t.lag] for t in terms])
            scale = rms(residuals(x[:, :-1]))
            z = (x.T - x[:, :-1].mean(axis=1)) / np.where(scale > 0, scale, np.inf)
            centred = residuals(y[rows])
            coef = _cross_validated(z[:-1], centred) * rms(centred)
            estimates[at] = y[rows].mean() + z[-1] @ coef
    return int(np.count_nonzero(coef)), [*map(Estimate, estimates)]
