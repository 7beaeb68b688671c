"""The base selectors: each turns one fit's problem into coefficients."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparkbpa.errors import InputError
from sparkbpa.lasso.paths import GroupPath, LassoPath, Path, from_guess
from sparkbpa.model.design import Predictor, Problem
from sparkbpa.model.names import suggest
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.settings import Settings


@dataclass(frozen=True)
class SelectionSize:
    """How many of the p predictors a fit should select, or else at which lambda."""

    q: int
    p: int
    lam: float | None = None  # use this lambda, whatever it selects
    refine: bool = True  # go on between grid points until q are selected
    guess: Mapping[Predictor, float] | None = None  # a similar fit's coefficients at `lam`


class Selected(NamedTuple):
    """A base selector's answer for one fit."""

    coef: np.ndarray  # (predictors,)
    lam: float
    # Solutions (coef, lambda) that the answer rests on. Each must meet the KKT condition for
    # all p predictors, which the engine checks.
    solutions_to_check: list[tuple[np.ndarray, float]]

    @classmethod
    def at(cls, coef: np.ndarray, lam: float) -> "Selected":
        """An answer that rests on no solution but itself."""
        return cls(coef, lam, [(coef, lam)])


class Selector(Protocol):
    """A base selector: it turns one fit's problem into coefficients, most of them zero.

    Scans certify only the KKT conditions of the lasso and the group lasso. Any other selector has a
    `screen`, which is a `Screen`, and chooses among what that keeps, as `AdaptiveLasso` does.
    """

    def __call__(self, problem: Problem, size: SelectionSize) -> Selected:
        """Select from the `problem`'s predictors as many as `size` asks for."""


def grid(top: float, n: int, p: int) -> np.ndarray:
    """glmnet's 100 lambdas, from `top` down."""
    lowest_share = 0.01 if n < p else 1e-4
    return top * lowest_share ** (np.arange(100) / 99)


def walk(path: Path, n: int, size: SelectionSize) -> Selected:
    """Descend glmnet's grid, and keep the last lambda before more than q predictors are active."""
    if size.lam is not None:
        return Selected.at(path.at(size.lam), size.lam)
    lam = path.top
    coef = path.at(lam)
    for lower in grid(path.top, n, size.p)[1:]:
        trial = path.at(lower)
        if np.count_nonzero(trial) > size.q:
            if size.refine:
                return _bisect(path, size.q, coef, lam, lower)
            return Selected(coef, lam, [(coef, lam), (trial, lower)])
        coef = trial
        lam = lower
    return Selected.at(coef, lam)


def _bisect(path: Path, q: int, coef: np.ndarray, lam: float, lower: float) -> Selected:
    """Look for q predictors between `lam`, which gives `coef`, and `lower`, which gives more."""
    for _ in range(10):
        if np.count_nonzero(coef) == q:
            break
        middle = lam * (lower / lam) ** 0.5
        trial = path.at(middle)
        if np.count_nonzero(trial) > q:
            lower = middle
        else:
            coef = trial
            lam = middle
    return Selected.at(coef, lam)


@dataclass(frozen=True)
class Lasso:
    """The lasso or, with a ridge, the elastic net."""

    ridge: float = 0.0

    def __call__(self, problem: Problem, size: SelectionSize) -> Selected:
        if size.guess and size.lam and not self.ridge:
            coef = from_guess(problem, size.lam, size.guess)
            if coef is not None:
                return Selected.at(coef, size.lam)
        return walk(LassoPath(problem, self.ridge), problem.n, size)


@dataclass(frozen=True)
class GroupLasso:
    """Takes all of a series' lags or none."""

    def __call__(self, problem: Problem, size: SelectionSize) -> Selected:
        return walk(GroupPath(problem), problem.n, size)


@dataclass(frozen=True)
class Screen:
    """A lasso that selects `factor` times too much, for a second stage to choose from."""

    factor: int

    def size(self, problem: Problem, size: SelectionSize) -> int:
        return max(size.q, min(self.factor * size.q, problem.n // 2))

    def __call__(self, problem: Problem, size: SelectionSize) -> Selected:
        return Lasso()(problem, SelectionSize(self.size(problem, size), size.p))


@dataclass(frozen=True)
class AdaptiveLasso:
    """A lasso whose penalties are inverse to the coefficients of a first lasso of size 2q."""

    screen: Screen = field(default=Screen(2), init=False)

    def __call__(self, problem: Problem, size: SelectionSize) -> Selected:
        first = self.screen(problem, size)
        keep = np.flatnonzero(first.coef)
        weights = np.abs(first.coef[keep]) / np.abs(first.coef).max(initial=0)
        second = Lasso()(problem.only(keep, weights), size)
        coef = np.zeros_like(first.coef)
        coef[keep] = second.coef * weights
        return Selected(coef, second.lam, first.solutions_to_check)


@dataclass(frozen=True)
class Custom:
    """A function `(X, y, q)` or a scikit-learn estimator, on what a lasso of size 5q keeps."""

    choose: Callable[[np.ndarray, np.ndarray, int], Any] | Any
    screen: Screen = field(default=Screen(5), init=False)

    def __call__(self, problem: Problem, size: SelectionSize) -> Selected:
        assert problem.data is not None
        z, y = problem.data
        first = self.screen(problem, size)
        all_fit = size.p <= self.screen.size(problem, size)
        keep = np.flatnonzero(z.any(axis=1) if all_fit else first.coef)
        coef = np.zeros(len(z))
        if len(keep) and y.any():
            weight = np.abs(self._weights(z[keep].T, y / y.std(), min(size.q, len(keep))))
            count = min(size.q, np.count_nonzero(weight))
            chosen = keep[np.argsort(-weight, kind="stable")[:count]]
            coef[chosen] = np.linalg.lstsq(z[chosen].T, y, rcond=None)[0]
        return Selected(coef, np.nan, first.solutions_to_check)

    def _weights(self, x: np.ndarray, y: np.ndarray, q: int) -> np.ndarray:
        """The user's choice as a weight for each column of `x`, which is (rows, predictors)."""
        answer = self._fit(x, y) if hasattr(self.choose, "fit") else self.choose(x, y, q)
        answer = np.asarray(answer).ravel()
        width = x.shape[1]
        if answer.dtype.kind in "bf" and len(answer) == width:
            return np.nan_to_num(answer.astype(float))
        are_columns = answer.dtype.kind in "iu" and np.isin(answer, range(width)).all()
        if are_columns or not len(answer):
            weights = np.zeros(width)
            weights[answer.astype(int)] = np.arange(len(answer), 0, -1)
            return weights
        raise InputError(
            "A selector function must return column numbers, or one float or bool for each of "
            f"X's {width} columns; an estimator needs get_support, coef_ or feature_importances_."
        )

    def _fit(self, x: np.ndarray, y: np.ndarray) -> Any:
        from sklearn.base import clone  # slow to import

        model = clone(self.choose)
        settings = model.get_params()
        seeds = [name for name in settings if name.endswith("random_state")]
        unseeded = [name for name in seeds if settings[name] is None]
        model.set_params(**dict.fromkeys(unseeded, 0)).fit(x, y)
        if hasattr(model, "get_support"):
            return model.get_support()
        return getattr(model, "coef_", getattr(model, "feature_importances_", None))


# What each name of --selector builds, given the value of --ridge.
SELECTORS: dict[str, Callable[[float], Selector]] = {
    "lasso": lambda ridge: Lasso(),
    "elastic-net": Lasso,
    "adaptive-lasso": lambda ridge: AdaptiveLasso(),
    "group-lasso": lambda ridge: GroupLasso(),
}


def base_selector(options: SelectOptions | Settings) -> Selector:
    """The selector that `options` name. One that cannot be loaded or used is refused."""
    choice = "lasso" if options.selector is None else options.selector
    if isinstance(choice, str):
        if choice in SELECTORS:
            return SELECTORS[choice](options.ridge)
        choice = _imported(choice)
    if isinstance(choice, type):
        choice = choice()
    if not (callable(choice) or hasattr(choice, "fit")):
        raise InputError(f"The selector {options.selector!r} must be a function or an estimator.")
    return Custom(choice)


def _imported(path: str) -> Any:
    module, _, name = path.partition(":")
    if not (module and name):
        raise InputError(
            f"--selector takes {', '.join(SELECTORS)} or module:name, not {path!r}."
            + suggest(path, SELECTORS)
        )
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"Cannot load the selector {path!r}: {error}. Put its module on PYTHONPATH, "
            "or ship it with --py-files."
        ) from None
