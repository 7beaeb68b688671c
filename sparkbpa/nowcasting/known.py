"""All that a model or a baseline can reach: what was known, and allowed, for one estimate.

Series are held on the whole grid, so that what is derived from them is computed once. A model never
gets those arrays. It gets a `Known`, which cuts each of them at the newest step that was published.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sparkbpa.model.records import Run
from sparkbpa.model.series import lagged
from sparkbpa.nowcasting.history import History, HistorySettings, Term
from sparkbpa.nowcasting.schedule import Moment

LEVEL_RANGE = 5  # in logs: how far a row's level may raise or lower its weight


@dataclass(frozen=True, eq=False)
class Selection:
    """A stable set, with what was known when it was made."""

    run: Run
    stop: int  # it saw the steps before this one
    known: Known
    weak_names: Sequence[str]  # further candidates for the ensemble's weak terms
    baseline_names: Sequence[str]  # the candidates among which baselines choose
    since: int = 0  # after a change, it saw the steps from this one on


class Regression(NamedTuple):
    """What goes into a table of regressors."""

    terms: tuple[Term, ...]  # a row counts only if all of these are known
    weak: tuple[Term, ...] = ()  # these are 0 where unknown
    weighs_by_level: bool = False  # of a target that is in logs
    weighs_outliers_less: bool = False


class Rows(NamedTuple):
    """Some complete rows of a regression. Columns are measured from a value of their own."""

    steps: np.ndarray  # (rows,)
    table: np.ndarray  # (rows, terms + 2): ones, the terms, and the target minus its first value
    weights: np.ndarray  # (rows,)


class EarlyFigure(NamedTuple):
    """A published value of the target that will still be revised."""

    value: float  # corrected for the usual revisions
    variance: float


class Regressors:
    """A regression's table on the whole grid, which only a `Known` reads."""

    def __init__(self, history: History, target: str, regression: Regression) -> None:
        self.terms = (*regression.terms, *regression.weak)
        self.target_terms = [k for k, term in enumerate(self.terms) if term.name == target]
        y = history.observed[target]
        columns = [history.column(term) for term in regression.terms]
        columns += [np.nan_to_num(history.column(term)) for term in regression.weak]
        table = np.array([np.zeros(len(y)), *columns, y]).T
        self._is_complete = np.isfinite(table).all(axis=1)
        for term in regression.terms:
            if term.name == target and term.view == "value":
                # A value that was carried forward would flatter its lag.
                self._is_complete &= np.isfinite(lagged(y, term.lag))
        first_complete = self._is_complete.argmax()
        # Measuring each column from a value of its own keeps the cross-products accurate.
        self._origin = np.nan_to_num(np.r_[table[first_complete, :-1], _first_value(y)])
        self._table = np.nan_to_num(table - self._origin)
        self._table[:, 0] = 1

        self._weights = np.ones(len(y))
        if regression.weighs_by_level:
            level = lagged(history.filled[target], history.settings.first_lag)
            level = np.nan_to_num(level - level[first_complete])
            self._weights = np.exp(level.clip(-LEVEL_RANGE, LEVEL_RANGE))
        if regression.weighs_outliers_less:
            self._weights *= history.huber_weights(target)


@dataclass(frozen=True, eq=False)
class Known:
    """What was known when one step of one target was estimated, on the transformed scale."""

    target: str
    step: int
    _moment: Moment
    number: int = 0  # of this estimate in its schedule
    outcomes: np.ndarray = field(default_factory=lambda: np.empty(0))  # of the first estimates
    selections: tuple[Selection, ...] = ()  # those made so far; the last one is in force
    _with_better_lags: History | None = None

    @property
    def settings(self) -> HistorySettings:
        return self._history.settings

    @property
    def names(self) -> Collection[str]:
        """The series that may be used."""
        return self._history.observed.keys()

    @property
    def vintage_date(self) -> int | None:
        """None without vintages, or before the first."""
        return self._moment.date

    @property
    def n_trusted(self) -> int:
        """The target's values before this step are out, and good enough to learn from."""
        return min(self._stop(self.target), self._moment.trusted)

    def observed(self, name: str) -> np.ndarray:
        """A series up to its newest known step, with NaN where it is missing."""
        return self._history.observed[name][: self._stop(name)]

    def filled(self, name: str) -> np.ndarray:
        """The same, with the last value carried forward."""
        return self._history.filled[name][: self._stop(name)]

    def age(self, name: str, lag: int) -> int:
        """How many steps old a series' last value was, `lag` steps before this one."""
        self._refuse_if_unknown(name, lag)
        return int(self._history.age[name][self.step - lag])

    def mean_square_change(self) -> float:
        """Of the target from step to step, early in the training span."""
        changes = np.diff(self._moment.history.filled[self.target][: self.settings.calibration])
        return changes @ changes / max(1, len(changes))

    def published_range(self) -> tuple[float, float]:
        """The target's lowest and highest published value, early figures included."""
        has_vintages = self._moment.figure_variance is not None
        stop = self.step + 1 if has_vintages else self._stop(self.target)
        values = self._moment.published.observed[self.target][:stop]
        return np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)

    def early_figures(self) -> dict[int, EarlyFigure]:
        """The figures up to this step that its vintage holds but does not trust, by step.

        Only vintages can show that this step's own figure was out, so without them there are none.
        """
        variances = self._moment.figure_variance
        if variances is None:
            return {}
        values = self._moment.history.observed[self.target]
        steps = [*range(self._moment.trusted, self.step), self.step]
        return {
            step: EarlyFigure(values[step], variances[step])
            for step in steps
            if np.isfinite(values[step])
        }

    def as_published(self) -> Known:
        """For a method that knows nothing of revisions."""
        return replace(self, _moment=self._moment.as_published, _with_better_lags=None)

    def at(self, step: int) -> Known:
        """The same vintage, for an estimate of this step or an earlier one."""
        if step > self.step:
            raise LookupError(f"Step {step} comes after step {self.step}.")
        return self if step == self.step else replace(self, step=step)

    def with_lag(self, step: int, value: float) -> Known:
        """With a better value of the target at an earlier step. Fits do not learn from it."""
        values = self._history.observed[self.target].copy()
        values[step] = value
        return replace(self, _with_better_lags=self._history.with_series({self.target: values}))

    def has_vintage_of(self, other: Known) -> bool:
        """Whether the two can share `Regressors`."""
        return self._moment.history is other._moment.history

    def regressors(self, regression: Regression) -> Regressors:
        """A handle for `rows` and `row`, which serves every step of this vintage."""
        for term in (*regression.terms, *regression.weak):
            # A season is made of earlier cycles, so it is known at every lag.
            if term.view != "season":
                for name, _ in term.members:
                    self._refuse_if_unknown(name, term.lag)
        return Regressors(self._moment.history, self.target, regression)

    def rows(self, regressors: Regressors, first: int) -> Rows:
        """The complete rows from step `first` on from which a model may learn."""
        steps = first + np.flatnonzero(regressors._is_complete[first : self.n_trusted])
        return Rows(steps, regressors._table[steps], regressors._weights[steps])

    def row(self, regressors: Regressors) -> np.ndarray:
        """The terms at this step, (terms,), measured as in `rows`."""
        row = regressors._table[self.step, 1:-1].copy()
        if self._with_better_lags:
            for k in regressors.target_terms:
                column = self._with_better_lags.column(regressors.terms[k])
                row[k] = column[self.step] - regressors._origin[1 + k]
        return row

    def first_value(self) -> float:
        """The value of the target from which `rows` measures it."""
        return _first_value(self._moment.history.observed[self.target][: self._stop(self.target)])

    @property
    def _history(self) -> History:
        return self._with_better_lags or self._moment.history

    def _stop(self, name: str) -> int:
        return max(0, self.step - self.settings.least_lag(name) + 1)

    def _refuse_if_unknown(self, name: str, lag: int) -> None:
        if lag < self.settings.least_lag(name):
            raise LookupError(f"{name} is not known at lag {lag}.")


def _first_value(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known[0]) if len(known) else np.nan
