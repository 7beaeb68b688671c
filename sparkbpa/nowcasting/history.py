"""The series that a model may use, and the regressors that are derived from them.

Every array here is (steps,) unless its docstring says otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.model.series import fill, lagged

CYCLES = 14  # how many earlier cycles make a season
CYCLE_WEIGHT = 0.75  # the factor by which each older cycle counts less
SLOW_HALF_LIFE = 6
MAX_SURPRISE = 4.0  # in standard deviations
HUBER = 2.0  # in standard deviations: a step with a larger surprise gets less weight
WITNESSES = 3  # how many series must jump at one step for jumps there to be believed
FORM_SEPARATOR = "\0"

# A "surprise" is a value minus what the series' own past predicts, in standard deviations.
View = Literal["value", "season", "slow mean", "surprise", "clipped"]


def form_key(name: str, rule: str) -> str:
    """The key of a finer series whose values were combined by another rule than the run's."""
    return f"{name}{FORM_SEPARATOR}{rule}"


def series_of(key: str) -> str:
    """The name of the series behind a key."""
    return key.partition(FORM_SEPARATOR)[0]


class Term(NamedTuple):
    """One regressor: a weighted sum of series at a lag, or its change over `span` steps."""

    members: tuple[tuple[str, float], ...]  # each series' name and weight
    lag: int
    view: View = "value"
    span: int = 0

    @classmethod
    def of(cls, name: str, lag: int, view: View = "value", span: int = 0) -> Term:
        """The term of a single series."""
        return cls(((name, 1.0),), lag, view, span)

    @property
    def name(self) -> str:
        """The name of its first series."""
        return self.members[0][0]


@dataclass(frozen=True)
class HistorySettings:
    """What the derived regressors depend on, beside the series."""

    calibration: int  # scales and filters are estimated on the steps before this one
    first_lag: int = 1  # the targets are known up to this many steps back
    period: float | None = None  # of the season, in steps
    witnesses: Sequence[str] = ()  # the candidates whose jumps can vouch for one another
    targets: Collection[str] = ()
    ahead: int = 0  # the other series are known up to this many steps back

    def least_lag(self, name: str) -> int:
        return self.first_lag if name in self.targets else self.ahead

    def own_terms(self, name: str, gap: int) -> list[Term]:
        """What a series' past tells beside its lags, when it is known up to `gap` steps back."""
        terms = _slow_mean_terms(name, gap)
        if self.period:
            # The season's change over the gap, and at each of the two newest known steps.
            terms.append(Term.of(name, 0, "season", span=gap))
            terms.append(Term.of(name, gap, "season", span=1))
            terms.append(Term.of(name, gap + 1, "season", span=1))
        return terms


class History:
    """Transformed series on the whole grid. Whatever is derived for a step looks back only."""

    def __init__(self, series: Mapping[str, np.ndarray], settings: HistorySettings) -> None:
        self.settings = settings
        self.observed: dict[str, np.ndarray] = {}  # NaN where missing
        self.filled: dict[str, np.ndarray] = {}  # with the last value carried forward
        self.age: dict[str, np.ndarray] = {}  # the steps since the last observed value
        self._derived: dict[str, dict[str, np.ndarray]] = {}  # a cache for each series
        self._derived_from_witnesses: dict[str, np.ndarray] = {}
        for name, values in series.items():
            self._set(name, values)

    @property
    def n_steps(self) -> int:
        return len(next(iter(self.observed.values())))

    def with_series(self, series: Mapping[str, np.ndarray]) -> History:
        """Another history in which these differ. The two share what they derive from the rest."""
        other = copy(self)
        other.observed = dict(self.observed)
        other.filled = dict(self.filled)
        other.age = dict(self.age)
        other._derived = dict(self._derived)
        for name, values in series.items():
            other._set(name, values)
        if not set(series).isdisjoint(self.settings.witnesses):
            # The clipping of every series depends on the witnesses.
            other._derived = {name: {"value": values} for name, values in other.filled.items()}
            other._derived_from_witnesses = {}
        return other

    def column(self, term: Term) -> np.ndarray:
        """A term's value at each step."""
        parts = [weight * self.view(name, term.view) for name, weight in term.members]
        total = np.sum(parts, axis=0) if len(parts) > 1 else parts[0]
        if term.span:
            total = total - lagged(total, term.span)
        return lagged(total, term.lag)

    def view(self, name: str, view: View) -> np.ndarray:
        """A series' values, or something that is derived from them."""
        derived = self._derived[name]
        if view not in derived:
            derive = {
                "season": self._season,
                "slow mean": self._slow_mean,
                "surprise": self._clipped_surprise,
                "clipped": self._clipped,
            }
            derived[view] = derive[view](name)
        return derived[view]

    def huber_weights(self, name: str) -> np.ndarray:
        """A weight for each step, which is below 1 where a series has a large surprise."""
        derived = self._derived[name]
        if "weights" not in derived:
            sizes = np.abs(self._surprise(name))
            early = sizes[: self.settings.calibration]
            early = early[early > 0]
            # For a normal variable, 80% of sizes lie within 1.28 standard deviations.
            limit = HUBER * np.quantile(early, 0.8) / 1.28 if len(early) else np.inf
            derived["weights"] = np.minimum(1, limit / np.maximum(sizes, 1e-300))
        return derived["weights"]

    def _set(self, name: str, values: np.ndarray) -> None:
        steps = np.arange(len(values))
        newest = np.maximum.accumulate(np.where(np.isfinite(values), steps, -len(values)))
        self.observed[name] = values
        self.filled[name] = fill(values)
        self.age[name] = steps - newest
        self._derived[name] = {"value": self.filled[name]}

    def _season(self, name: str) -> np.ndarray:
        """The running sum of the mean change at the same point of earlier cycles."""
        period = self.settings.period
        assert period
        changes = np.diff(self.observed[name], prepend=np.nan)
        total = np.zeros(len(changes))
        total_weight = np.full(len(changes), 0.25)  # starting above 0 shrinks a lone cycle
        first = math.ceil(self.settings.first_lag / period)
        stop = min(first + CYCLES, int(len(changes) / period) + 1)
        for number, cycle in enumerate(range(first, stop), start=1):
            earlier = lagged(changes, round(cycle * period))
            is_known = np.isfinite(earlier)
            total += CYCLE_WEIGHT**number * np.where(is_known, earlier, 0)
            total_weight += CYCLE_WEIGHT**number * is_known
        return np.cumsum(total / total_weight)

    def _slow_mean(self, name: str) -> np.ndarray:
        means = pd.Series(self.observed[name]).ewm(halflife=SLOW_HALF_LIFE, ignore_na=True).mean()
        return fill(means.to_numpy())

    def _surprise(self, name: str) -> np.ndarray:
        """What a series' three lags and season leave unexplained, standardised. 0 where unknown."""
        values = self.observed[name]
        regressors = [lagged(values, lag) for lag in (1, 2, 3)]
        if self.settings.period:
            regressors += [self.column(Term.of(name, lag, "season", span=1)) for lag in (0, 1)]
        table = np.array([*regressors, values]).T
        is_known = np.isfinite(table).all(axis=1)
        rows = np.flatnonzero(is_known[: self.settings.calibration])
        if len(rows) < 2 * table.shape[1]:
            return np.zeros(len(values))
        table -= table[rows].mean(axis=0)
        fitted = table[rows]
        gram = fitted.T @ fitted
        # A faint ridge keeps the fit defined when a regressor is constant or repeats another.
        ridge = np.diag(1e-3 * np.diag(gram)[:-1] + 1e-4 * gram[-1, -1] / len(rows) + 1e-300)
        coef = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
        residuals = np.where(is_known, table @ np.r_[-coef, 1], 0)
        scale = residuals[rows].std()
        if scale <= 1e-9 * np.abs(fitted[:, -1]).max():
            return np.zeros(len(values))
        return residuals / scale

    def _clipped_surprise(self, name: str) -> np.ndarray:
        limit = MAX_SURPRISE * self._common_jump()
        return self._surprise(name).clip(-limit, limit)

    def _clipped(self, name: str) -> np.ndarray:
        """A series whose values stay within a large change of the two before them.

        So a jump stands from its second step on, or at once if the witnesses jump too.
        """
        values = self.filled[name]
        low, high = self._recent_range(name)
        room = self._large_change(name) * self._common_jump()
        clipped = np.fmin(np.fmax(values, low - room), high + room)
        return np.where(np.isnan(values), np.nan, clipped)

    def _common_jump(self) -> np.ndarray:
        """The factor, at least 1, by which limits widen at steps where several witnesses jump."""
        derived = self._derived_from_witnesses
        if "common jump" not in derived:
            jumps = [np.zeros(self.n_steps)] * WITNESSES
            for witness in self.settings.witnesses:
                values = self.filled[witness]
                low, high = self._recent_range(witness)
                beyond = np.maximum(low - values, values - high)
                jumps.append(np.nan_to_num(beyond / self._large_change(witness)))
            derived["common jump"] = np.maximum(1, 1.5 * np.sort(jumps, axis=0)[-WITNESSES])
        return derived["common jump"]

    def _recent_range(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the higher of the two values before each step."""
        last = lagged(self.filled[name], 1)
        last_but_one = lagged(self.filled[name], 2)
        return np.fmin(last, last_but_one), np.fmax(last, last_but_one)

    def _large_change(self, name: str) -> float:
        """A size that a series' changes from step to step hardly ever reach."""
        changes = np.abs(np.diff(self.observed[name][: self.settings.calibration]))
        changes = changes[changes > 0]
        return 1.5 * np.quantile(changes, 0.98) if len(changes) else np.inf


def _slow_mean_terms(name: str, gap: int) -> list[Term]:
    return [Term.of(name, gap, "slow mean")]
