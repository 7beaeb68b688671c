"""Least squares refitted at every step, on nothing that was unknown at that step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkbpa.model.series import lagged
from sparkbpa.nowcasting.history import History, Term

STALE = 2  # steps for which a candidate's last value may stand in for a missing one
STRONGEST = 60  # of the weak terms, the most that one fit uses
LEAST_VARIANCE = 0.1  # that a weak term's ridge assumes, so one that barely varied cannot explode


@dataclass(frozen=True, eq=False)
class Model:
    """A regression of the target on some terms, refitted at every step."""

    target: str
    terms: tuple[Term, ...]
    first_lag: int  # the target is known up to this many steps back
    window: int | None = None
    # One fit for each: a row's weight halves in this many steps.
    half_lives: tuple[float, ...] = (np.inf,)
    ridge: float = 0.0  # in rows' worth of evidence that a candidate's coefficient is zero
    season: int | None = None  # also use the target this many steps back, and one more
    level_weights: bool = False  # weigh rows by the target's level, which suits a target in logs
    is_robust: bool = False  # add the target's season and slow mean, and weigh its outliers less
    weak: tuple[
        Term, ...
    ] = ()  # standardised terms that share a ridge by their squared t statistics
    weak_ridges: tuple[float, ...] = ()  # one fit for each, with each half-life

    def terms_at(self, history: History, step: int) -> tuple[Term, ...]:
        """The terms known at a step: the target's lags skip holes, and ended series drop out."""
        hole, terms = int(history.age[self.target][step - self.first_lag]), []
        for term in self.terms:
            if term.name == self.target:
                terms.append(term._replace(lag=term.lag + hole))
            elif live := [m for m in term.members if history.age[m[0]][step - term.lag] <= STALE]:
                terms.append(term._replace(members=tuple(live)))
        if self.season:
            terms += [Term.of(self.target, self.season + back) for back in (0, 1)]
        if (
            self.is_robust
            and hole
            and _seldom_spanned(history, self.target, step, self.first_lag + hole)
        ):
            terms = [term for term in terms if term.name != self.target]
            period = round(history.setting.period or 0)
            terms += [Term.of(self.target, period)] * (period >= self.first_lag)
        elif self.is_robust:
            terms += history.own_terms(self.target, self.first_lag + hole)
        return tuple(term for term in dict.fromkeys(terms) if term.lag + term.span < step / 2)

    def usual_terms(self, history: History) -> tuple[Term, ...]:
        """The terms when nothing is missing."""
        return (*self.terms, *history.own_terms(self.target, self.first_lag) * self.is_robust)


def _seldom_spanned(history: History, target: str, step: int, gap: int) -> bool:
    """Whether few earlier values lie `gap` steps apart, as after a break in a seasonal record."""
    known = history.age[target][: step - gap + 1] == 0
    return bool(4 * (known[gap:] & known[:-gap]).sum() < known.sum()) if len(known) > gap else True


class Fits(NamedTuple):
    """A regression's estimates of one step. Each array has a row for each of its fits."""

    estimates: np.ndarray
    spreads: np.ndarray  # of the residuals
    effects: np.ndarray  # (fits, terms): each coefficient times its term's distance from the mean


class RollingRegression:
    """One set of regressors, whose cross-products grow as the steps advance."""

    def __init__(self, history: History, model: Model, terms: Sequence[Term]) -> None:
        self.model, self.history, self.terms = model, history, (*terms, *model.weak)
        y = history.observed[model.target]
        weak = (np.nan_to_num(history.column(term)) for term in model.weak)
        table = np.array([np.zeros(len(y)), *map(history.column, terms), *weak, y]).T
        self.own = [k for k, term in enumerate(self.terms) if term.name == model.target]
        self.ridge = np.array([model.ridge * (term.name != model.target) for term in self.terms])
        self.known = np.isfinite(table).all(axis=1)
        for term in (terms[k] for k in self.own if terms[k].view == "value"):
            self.known &= np.isfinite(lagged(y, term.lag))  # a carried-forward value would flatter
        self.origin = np.nan_to_num(table[self.known.argmax()])
        self.table = np.nan_to_num(table - self.origin)
        self.table[:, 0] = 1
        level = lagged(history.filled[model.target], model.first_lag)
        level = np.nan_to_num(level - level[self.known.argmax()])
        self.weights = np.exp(level.clip(-5, 5) * model.level_weights)
        # One row's worth of evidence keeps a season that has only begun from a wild coefficient.
        changes = np.diff(history.filled[model.target][: history.setting.calibration])
        derived = [k in self.own and term.view != "value" for k, term in enumerate(self.terms)]
        self.prior = np.array(derived) * (changes @ changes / max(1, len(changes)))
        if model.is_robust:
            self.weights *= history.huber_weights(model.target)
        self.decay = 0.5 ** (1 / np.array(model.half_lives))
        self.sums = np.zeros((len(self.decay), table.shape[1], table.shape[1]))
        self.rows = np.zeros((len(self.decay), 1))  # their number, each faded but not weighted
        self.seen, self.fitted = 0, self._fit()

    def estimate(self, step: int, stop: int, history: History) -> Fits:
        """From the rows before `stop`. `history` may have better values of the target's lags."""
        if stop != self.seen:
            self._advance(stop)
            self.fitted = self._fit()
        mean, coef, spreads = self.fitted
        row = self.table[step, 1:-1].copy()
        for k in self.own if history is not self.history else ():
            row[k] = history.column(self.terms[k])[step] - self.origin[1 + k]
        effects = coef * (row - mean[:, :-1])
        return Fits(self.origin[-1] + mean[:, -1] + effects.sum(axis=1), spreads, effects)

    def _advance(self, stop: int) -> None:
        if self.model.window or stop < self.seen:
            self.sums[:], self.rows[:] = 0, 0
            self.seen = max(0, stop - (self.model.window or stop))
        rows = self.seen + np.flatnonzero(self.known[self.seen : stop])
        faded, fading = self.decay[:, None] ** (stop - 1 - rows), self.decay ** (stop - self.seen)
        new = self.table[rows]
        self.sums *= fading[:, None, None]
        self.sums += (new.T * (self.weights[rows] * faded)[:, None, :]) @ new
        self.rows = self.rows * fading[:, None] + faded.sum(axis=1, keepdims=True)
        self.seen = stop

    def _fit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each fit: the means of the terms and target, the coefficients and residual spread."""
        total, repeats = self.sums[:, :1, 0], len(self.model.weak_ridges) or 1
        if not total.all():
            unknown = np.full((repeats * len(total), len(self.terms) + 1), np.nan)
            return unknown, unknown[:, 1:], unknown[:, 0]
        mean = self.sums[:, 0, 1:] / total
        cov = self.sums[:, 1:, 1:] / total[:, None] - mean[:, :, None] * mean[:, None, :]
        variance = np.einsum("fii->fi", cov)[:, :-1]  # a view, so adding to it adds a ridge
        flat, links = variance <= 1e-12 * mean[:, :-1] ** 2, cov[:, :-1, -1]
        count = self.rows if self.model.is_robust else total
        ridge = variance * (1e-10 + self.ridge / count) + self.prior / count
        variance += np.where(flat, 1 + mean[:, :-1] ** 2, ridge)
        if self.model.weak:
            coef = np.vstack(
                [self._with_weak_terms(*one) for one in zip(cov, count[:, 0], strict=True)]
            )
        else:
            coef = np.linalg.solve(cov[:, :-1, :-1], links[..., None])[..., 0]
        mean, flat, links = (part.repeat(repeats, axis=0) for part in (mean, flat, links))
        coef = np.where(flat, 0, coef)
        unexplained = cov[:, -1, -1].repeat(repeats) - (coef * links).sum(axis=1)
        return mean, coef, np.maximum(unexplained, 0) ** 0.5

    def _with_weak_terms(self, cov: np.ndarray, count: float) -> np.ndarray:
        """Coefficients under each ridge, from the (terms + 1)^2 covariances of terms and target.

        Given the other terms, weak term j has the variance v_j and the share s_j of all squared t
        statistics. Its penalty is ridge * v_j / (count * s_j).
        """
        k = len(self.terms) - len(self.model.weak)
        given = np.linalg.solve(cov[:k, :k], cov[:k, k:])
        left = np.maximum(np.diag(cov)[k:] - np.einsum("ij,ij->j", cov[:k, k:], given), 1e-300)
        links = cov[k:-1, -1] - cov[k:-1, :k] @ given[:, -1]
        explained = np.minimum(links**2 / left[:-1] / left[-1], 0.999)
        evidence = explained / (1 - explained) + 1e-12
        best = np.argsort(-evidence, kind="stable")[:STRONGEST]
        partial = cov[np.ix_(k + best, k + best)] - cov[k + best, :k] @ given[:, best]
        unit = np.diag(
            np.maximum(left[best], LEAST_VARIANCE) * evidence[best].sum() / evidence[best] / count
        )
        coef = np.zeros((len(self.model.weak_ridges), len(self.terms)))
        for own, ridge in zip(coef, self.model.weak_ridges, strict=True):
            own[k + best] = np.linalg.solve(partial + ridge * unit, links[best])
            own[:k] = given[:, -1] - given[:, best] @ own[k + best]
        return coef
