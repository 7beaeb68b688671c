"""Penalised least squares as a function of lambda, with exact zeros.

Stability scores count zeros, and coordinate descent is slowest to settle them where search data
lives: among near-copies. It also shares a coefficient between exact copies. Hence these solvers.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from sparkbpa.model.design import Predictor, Problem


class Path(Protocol):
    """The coefficients of one problem as a function of lambda."""

    top: float  # the smallest lambda that selects nothing

    def at(self, lam: float) -> np.ndarray:
        """The coefficients at `lam`, as (predictors,)."""


class _Segment(NamedTuple):
    """The lasso between two knots, where the active coefficients are `ols - lam * slope`."""

    lower_knot: float
    active: list[int]
    ols: np.ndarray  # (active,)
    slope: np.ndarray  # (active,)


class LassoPath:
    """Penalty lam |b|_1 + (ridge / 2) |b|^2, by homotopy, followed only as far as it is asked.

    Without a ridge, the first of several identical columns stands for them all.
    """

    def __init__(self, problem: Problem, ridge: float = 0.0) -> None:
        self.problem = problem
        self.ridge = ridge
        self.top = float(np.abs(problem.corr).max(initial=0))
        self._active: list[int] = []
        self._signs: list[float] = []
        self._gram: list[np.ndarray] = []  # a row, (predictors,), for each active column
        self._free = np.ones(len(problem.corr), dtype=bool)  # the columns that may enter
        self._knot = self.top
        self._segments: list[_Segment] = []

    def at(self, lam: float) -> np.ndarray:
        coef = np.zeros(len(self._free))
        if lam >= self.top:
            return coef
        while self._knot > lam:
            self._extend()
        segment = next(each for each in self._segments if each.lower_knot <= lam)
        coef[segment.active] = segment.ols - lam * segment.slope
        coef[np.abs(coef) < 1e-11 * self.top] = 0  # a column that enters at this very lambda
        return coef

    def _extend(self) -> None:
        """Record the segment below the current knot, and move to the knot that ends it."""
        if len(self._segments) > 200 + 50 * min(len(self._free), self.problem.n):
            raise RuntimeError("The lasso path cycles between tied predictors.")
        active = self._active
        corr = self.problem.corr
        gram = np.array(self._gram).reshape(len(active), len(corr))
        solved = np.linalg.solve(gram[:, active], np.array([corr[active], self._signs]).T)
        ols, slope = solved.T
        explained, tilt = solved.T @ gram
        rest = corr - explained  # the gradient is rest + lam * tilt
        enters_at = self._entry_lambdas(rest, tilt)
        crosses_zero = ols * self._signs < -1e-11 * self.top
        leaves_at = np.divide(ols, slope, out=np.zeros(len(active)), where=crosses_zero)
        next_entry = enters_at.max(initial=0)
        next_exit = leaves_at.max(initial=0)
        self._knot = min(self._knot, max(next_entry, next_exit))
        self._segments.append(_Segment(self._knot, active.copy(), ols, slope))
        if next_exit > 0 and next_exit >= self._knot * (1 - 1e-12):
            self._leave(int(leaves_at.argmax()))
        elif next_entry > 0:
            first_of_tied = int((enters_at >= next_entry * (1 - 1e-10)).argmax())
            self._enter(first_of_tied, np.sign(rest))

    def _entry_lambdas(self, rest: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Where each gradient, `rest + lam * tilt`, reaches lambda, or 0. All are (predictors,)."""
        size = np.abs(rest)
        # A column in the span of the active ones has no rest, and must not enter.
        may_enter = self._free & (size > 1e-6 * self._knot)
        approach = np.maximum(1 - np.sign(rest) * tilt, size / self._knot + 1e-300)
        return np.where(may_enter, size / approach, 0)

    def _leave(self, place: int) -> None:
        column = self._active.pop(place)
        self._free[column] = True
        del self._signs[place]
        del self._gram[place]

    def _enter(self, column: int, sign: np.ndarray) -> None:
        row = self.problem.gram(column).copy()
        if not self.ridge:
            near = np.flatnonzero(self._free & (np.abs(np.abs(row) / row[column] - 1) < 1e-5))
            if len(near) > 1:
                squares = self.problem.gram(near)[:, near].diagonal()
                copies = near[row[near] ** 2 > (1 - 1e-11) * row[column] * squares]
                self._free[copies] = False
                column = int(copies[0])
                row = self.problem.gram(column).copy()
        row[column] += self.ridge
        self._free[column] = False
        self._active.append(column)
        self._signs.append(sign[column])
        self._gram.append(row)


def from_guess(problem: Problem, lam: float, guess: Mapping[Predictor, float]) -> np.ndarray | None:
    """The lasso at one lambda, by correcting a similar fit's signs one at a time.

    Returns None unless that soon reaches a solution free of ties, which is then the only one.
    """
    signs = np.sign([guess.get(predictor, 0.0) for predictor in problem.predictors])
    for _ in range(len(guess)):
        (active,) = signs.nonzero()
        gram = problem.gram(active)
        try:
            values = np.linalg.solve(gram[:, active], problem.corr[active] - lam * signs[active])
        except np.linalg.LinAlgError:
            return None
        wrong = values * signs[active] <= 0
        if wrong.any():
            signs[active[wrong]] = 0
            continue
        gradient = problem.corr - values @ gram
        abs_gradient = np.abs(gradient - lam * signs)
        if abs_gradient[active].max(initial=0) > 1e-9 * lam:
            return None
        if abs_gradient.max() < lam * (1 - 1e-5):
            coef = np.zeros(len(signs))
            coef[active] = values
            return coef
        strongest = abs_gradient.argmax()
        signs[strongest] = np.sign(gradient[strongest])
    return None


class GroupPath:
    """Penalty lam * sum over series of sqrt(its number of lags) * |its coefficients|_2.

    The solution is b = H (I + G H)^-1 c, where H is diagonal with one weight h >= 0 per series.
    The best weights minimise a smooth convex function, so a bounded solver gives exact zeros.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        _, self._group = np.unique([name for name, _ in problem.predictors], return_inverse=True)
        self._sizes = np.bincount(self._group)
        self._weights = np.zeros(len(self._sizes))
        self.top = float(self._group_norms(problem.corr).max(initial=0))

    def _group_norms(self, gradient: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self._group, gradient**2) / self._sizes)

    def at(self, lam: float) -> np.ndarray:
        coef = np.zeros(len(self._group))
        if lam >= self.top:
            return coef
        tried = self._weights > 0
        while True:
            if tried.any():
                coef = self._solve(tried, lam)
            abs_gradient = self._group_norms(self.problem.gradient(coef)) * ~tried
            if abs_gradient.max() <= lam * (1 + 1e-5):
                return coef
            # Groups enter one at a time, so that exact copies stay out.
            tried[(abs_gradient >= abs_gradient.max() * (1 - 1e-6)).argmax()] = True

    def _solve(self, tried: np.ndarray, lam: float) -> np.ndarray:
        """Projected Newton steps on the weights of the groups that the mask `tried` picks."""
        columns = np.flatnonzero(tried[self._group])
        member = self._group[columns] == np.flatnonzero(tried)[:, None]  # (groups, columns)
        gram = self.problem.gram(columns)[:, columns]
        corr = self.problem.corr[columns] / lam
        sizes = self._sizes[tried]
        identity = np.eye(len(columns))

        def evaluate(weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            """The objective, the gradients u of the least squares over lambda, and (I + G H)^-1."""
            inverse = np.linalg.inv(identity + gram * (weights @ member))
            u = inverse @ corr
            return sizes @ weights - corr @ (weights @ member * u), u, inverse

        weights = self._weights[tried]
        value, u, inverse = evaluate(weights)
        for _ in range(1000):
            slope = sizes - member @ u**2
            free = (weights > 0) | (slope < 0)
            if np.abs(slope[free]).max(initial=0) < 1e-8:
                break
            blocks = member[free] * u
            curvature = 2 * blocks @ inverse @ gram @ blocks.T
            # Damping, as in Levenberg's method, turns a step that fails toward the gradient.
            for damping in 1e-12 * 10.0 ** np.r_[0, 6:20]:
                damped = curvature + damping * np.eye(len(curvature))
                trial = weights.copy()
                trial[free] = np.maximum(weights[free] - np.linalg.solve(damped, slope[free]), 0)
                trial_value, trial_u, trial_inverse = evaluate(trial)
                if trial_value <= value + 1e-13 * abs(sizes @ weights - value):
                    break
            else:
                break  # rounding leaves nothing to gain
            weights = trial
            value = trial_value
            u = trial_u
            inverse = trial_inverse
        self._weights[tried] = weights
        coef = np.zeros(len(self._group))
        coef[columns] = lam * (weights @ member) * u
        return coef
