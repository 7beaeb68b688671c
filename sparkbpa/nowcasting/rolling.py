"""Least squares refitted at every step, on nothing that was unknown at that step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkbpa.nowcasting.history import HistorySettings, Term
from sparkbpa.nowcasting.known import Known, Regression
from sparkbpa.nowcasting.schedule import STALE

PRIOR_ROWS = 1.0  # rows' worth of evidence that the season and the slow mean have no effect
STRONGEST = 60  # of the weak terms, the most that one fit uses
WEAK_RIDGES = (1.0, 8.0)  # a model with weak terms has a fit for each, with each half-life
LEAST_VARIANCE = 0.1  # that a weak term's ridge assumes, so one that barely varied cannot explode


@dataclass(frozen=True, eq=False)
class Model:
    """A regression of the target on some terms, refitted at every step."""

    target: str
    terms: tuple[Term, ...]
    first_lag: int  # the target is known up to this many steps back
    window: int | None = None
    since: int = 0  # the first step from which it learns
    votes: float = 1.0  # in an ensemble, each of its fits counts as this many
    # There is one fit for each of these. In it, a row's weight halves in that many steps.
    half_lives: tuple[float, ...] = (np.inf,)
    ridge: float = 0.0  # in rows' worth of evidence that a candidate's coefficient is zero
    season: int | None = None  # also use the target this many steps back, and one more
    level_weights: bool = False  # weigh rows by the level of a target that is in logs
    is_robust: bool = False  # add the target's season and slow mean, and weigh its outliers less
    # Further, standardised terms. Each has a ridge that falls with its squared t statistic.
    weak: tuple[Term, ...] = ()

    @property
    def fits_per_half_life(self) -> int:
        return len(WEAK_RIDGES) if self.weak else 1

    @property
    def n_fits(self) -> int:
        return len(self.half_lives) * self.fits_per_half_life

    def terms_at(self, known: Known) -> tuple[Term, ...]:
        """The terms known at a step: the target's lags skip holes, and ended series drop out."""
        hole = known.age(self.target, self.first_lag)
        gap = self.first_lag + hole
        terms = []
        for term in self.terms:
            if term.name == self.target:
                terms.append(term._replace(lag=term.lag + hole))
                continue
            live = [pair for pair in term.members if known.age(pair[0], term.lag) <= STALE]
            if live:
                terms.append(term._replace(members=tuple(live)))
        if self.season:
            terms += [Term.of(self.target, self.season + back) for back in (0, 1)]
        if self.is_robust and hole and _seldom_spanned(known, gap):
            # Too few rows show what such old values are worth, so last season's replaces them.
            terms = [term for term in terms if term.name != self.target]
            period = round(known.settings.period or 0)
            if period >= self.first_lag:
                terms.append(Term.of(self.target, period))
        elif self.is_robust:
            terms += known.settings.own_terms(self.target, gap)
        # A term that reaches back over half of the steps would leave too few rows.
        return tuple(term for term in dict.fromkeys(terms) if term.lag + term.span < known.step / 2)

    def usual_terms(self, settings: HistorySettings) -> tuple[Term, ...]:
        """The terms when nothing is missing."""
        if not self.is_robust:
            return self.terms
        return (*self.terms, *settings.own_terms(self.target, self.first_lag))


def _seldom_spanned(known: Known, gap: int) -> bool:
    """Whether few earlier values lie `gap` steps apart, as after a break in a seasonal record."""
    is_known = np.isfinite(known.observed(known.target)[: known.step - gap + 1])
    if len(is_known) <= gap:
        return True
    n_pairs = (is_known[gap:] & is_known[:-gap]).sum()
    return bool(4 * n_pairs < is_known.sum())


class Fits(NamedTuple):
    """A regression's estimates of one step, by each of its fits."""

    estimates: np.ndarray  # (fits,)
    spreads: np.ndarray  # (fits,): the standard deviations of the residuals
    effects: np.ndarray  # (fits, terms): each coefficient times its term's distance from the mean


class Solution(NamedTuple):
    """A regression's fits to the rows so far."""

    means: np.ndarray  # (fits, terms + 1): of the terms, and then of the target
    coef: np.ndarray  # (fits, terms)
    spreads: np.ndarray  # (fits,)


class RollingRegression:
    """One set of regressors in one vintage, whose cross-products grow as the steps advance."""

    def __init__(self, known: Known, model: Model, terms: Sequence[Term]) -> None:
        self.model = model
        self.regressors = known.regressors(
            Regression(tuple(terms), model.weak, model.level_weights, model.is_robust)
        )
        self.terms = self.regressors.terms
        self.ridge = np.array([model.ridge * (term.name != model.target) for term in self.terms])
        # This ridge keeps a season that has only begun from a wild coefficient.
        is_derived = [term.name == model.target and term.view != "value" for term in self.terms]
        self.prior = np.where(is_derived, PRIOR_ROWS * known.mean_square_change(), 0.0)
        self.decay = 0.5 ** (1 / np.array(model.half_lives))
        n_columns = len(self.terms) + 2
        self.sums = np.zeros((len(self.decay), n_columns, n_columns))
        self.n_rows = np.zeros((len(self.decay), 1))  # each row is faded, but not weighted
        self.stop = 0  # the sums hold the rows before this one
        self.origin = np.nan  # from which the rows measure the target
        self.solution = self._solve()

    def estimate(self, known: Known) -> Fits:
        """Fit to the rows that are trusted, and estimate the step."""
        if known.n_trusted != self.stop:
            self._advance(known)
            self.solution = self._solve()
        means, coef, spreads = self.solution
        effects = coef * (known.row(self.regressors) - means[:, :-1])
        return Fits(self.origin + means[:, -1] + effects.sum(axis=1), spreads, effects)

    def _advance(self, known: Known) -> None:
        """Bring the sums up to the rows that are trusted."""
        stop = known.n_trusted
        window = self.model.window
        if window or stop < self.stop:
            self.sums[:] = 0
            self.n_rows[:] = 0
            self.stop = max(0, stop - window) if window else 0
        if np.isnan(self.origin):
            self.origin = known.first_value()
        rows = known.rows(self.regressors, max(self.stop, self.model.since))
        new_fading = self.decay[:, None] ** (stop - 1 - rows.steps)
        old_fading = self.decay ** (stop - self.stop)
        self.sums *= old_fading[:, None, None]
        self.sums += (rows.table.T * (rows.weights * new_fading)[:, None, :]) @ rows.table
        self.n_rows = self.n_rows * old_fading[:, None] + new_fading.sum(axis=1, keepdims=True)
        self.stop = stop

    def _solve(self) -> Solution:
        total_weight = self.sums[:, :1, 0]
        if not total_weight.all():
            unknown = np.full((self.model.n_fits, len(self.terms) + 1), np.nan)
            return Solution(unknown, unknown[:, 1:], unknown[:, 0])
        means = self.sums[:, 0, 1:] / total_weight
        cov = self.sums[:, 1:, 1:] / total_weight[:, None] - means[:, :, None] * means[:, None, :]
        with_target = cov[:, :-1, -1]
        # This is a view of the diagonals, so adding to it adds a ridge to `cov`.
        variances = np.einsum("fii->fi", cov)[:, :-1]
        is_constant = variances <= 1e-12 * means[:, :-1] ** 2
        n_rows = self.n_rows if self.model.is_robust else total_weight
        ridge = variances * (1e-10 + self.ridge / n_rows) + self.prior / n_rows
        variances += np.where(is_constant, 1 + means[:, :-1] ** 2, ridge)
        if self.model.weak:
            pairs = zip(cov, n_rows[:, 0], strict=True)
            coef = np.vstack([_with_weak_terms(*pair, len(self.model.weak)) for pair in pairs])
        else:
            coef = np.linalg.solve(cov[:, :-1, :-1], with_target[..., None])[..., 0]
        # `coef` has a row for each fit, and the other arrays have one for each half-life.
        of_fit = np.arange(len(cov)).repeat(self.model.fits_per_half_life)
        coef = np.where(is_constant[of_fit], 0, coef)
        unexplained = cov[of_fit, -1, -1] - (coef * with_target[of_fit]).sum(axis=1)
        return Solution(means[of_fit], coef, np.maximum(unexplained, 0) ** 0.5)


def _with_weak_terms(cov: np.ndarray, n_rows: float, n_weak: int) -> np.ndarray:
    """The coefficients, (ridges, terms), of a regression whose last `n_weak` terms are weak.

    `cov` is (terms + 1, terms + 1), with the target last. Given the k ordinary terms, weak term j
    has the variance v_j and the share s_j of the STRONGEST squared t statistics. Its penalty is
    ridge * v_j / (n_rows * s_j), for each of WEAK_RIDGES.
    """
    k = len(cov) - 1 - n_weak
    # Regress the weak terms and the target on the ordinary terms, and go on with the residuals.
    slopes = np.linalg.solve(cov[:k, :k], cov[:k, k:])
    variances = np.maximum(np.diag(cov)[k:] - np.einsum("ij,ij->j", cov[:k, k:], slopes), 1e-300)
    with_target = cov[k:-1, -1] - cov[k:-1, :k] @ slopes[:, -1]
    r_squared = np.minimum(with_target**2 / variances[:-1] / variances[-1], 0.999)
    evidence = r_squared / (1 - r_squared) + 1e-12  # is proportional to t squared

    best = np.argsort(-evidence, kind="stable")[:STRONGEST]
    shares = evidence[best] / evidence[best].sum()
    penalties = np.maximum(variances[best], LEAST_VARIANCE) / (n_rows * shares)
    partial_cov = cov[np.ix_(k + best, k + best)] - cov[k + best, :k] @ slopes[:, best]
    coef = np.zeros((len(WEAK_RIDGES), k + n_weak))
    for row, ridge in zip(coef, WEAK_RIDGES, strict=True):
        row[k + best] = np.linalg.solve(partial_cov + np.diag(ridge * penalties), with_target[best])
        row[:k] = slopes[:, -1] - slopes[:, best] @ row[k + best]
    return coef
