"""The series that a model may use, and the regressors that are derived from them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.model.series import fill, lagged

FORM = (
    "\0"  # in a key, sets off a series' name from the rule by which its finer values were combined
)
CYCLES, CYCLE_WEIGHT = 14, 0.75  # how many earlier cycles make a season, and how fast they fade
SLOW_HALF_LIFE = 6
MAX_SURPRISE = 4.0  # in standard deviations
HUBER = 2.0

View = Literal["value", "season", "slow mean", "surprise", "clipped", "clipped in hindsight"]


class Term(NamedTuple):
    """One regressor: a weighted sum of series at a lag, or its change over `span` steps."""

    members: tuple[tuple[str, float], ...]
    lag: int
    view: View = "value"
    span: int = 0

    @classmethod
    def of(cls, name: str, lag: int, view: View = "value", span: int = 0) -> Term:
        return cls(((name, 1.0),), lag, view, span)

    @property
    def name(self) -> str:
        """Of its first series."""
        return self.members[0][0]


@dataclass(frozen=True)
class Setting:
    """What the derived regressors depend on, beside the series."""

    calibration: int  # scales and filters are estimated on the steps before this one
    first_lag: int = 1
    period: float | None = None  # of the season, in steps
    witnesses: Sequence[str] = ()  # the candidates whose jumps can vouch for one another


class History:
    """Transformed series on the whole grid. Whatever is derived for a step looks back only."""

    def __init__(self, series: Mapping[str, np.ndarray], setting: Setting) -> None:
        self.setting = setting
        self.observed, self.filled, self.age = (dict[str, np.ndarray]() for _ in range(3))
        self._derived: dict[str, dict[str, np.ndarray]] = {FORM: {}}  # FORM has what all share
        for name, values in series.items():
            self._set(name, values)

    def _set(self, name: str, values: np.ndarray) -> None:
        steps = np.arange(len(values))
        newest = np.maximum.accumulate(np.where(np.isfinite(values), steps, -len(values)))
        self.observed[name], self.filled[name], self.age[name] = (
            values,
            fill(values),
            steps - newest,
        )
        self._derived[name] = {"value": self.filled[name]}

    def with_series(self, series: Mapping[str, np.ndarray]) -> History:
        """Another history in which these differ. The two share what they derive from the rest."""
        other = copy(self)
        for table in ("observed", "filled", "age", "_derived"):
            setattr(other, table, dict(getattr(self, table)))
        for name, values in series.items():
            other._set(name, values)
        if not {*series}.isdisjoint(self.setting.witnesses):  # on whom all clipping depends
            other._derived = {name: {"value": values} for name, values in other.filled.items()}
        return other

    def column(self, term: Term) -> np.ndarray:
        parts = [weight * self.view(name, term.view) for name, weight in term.members]
        total = np.sum(parts, axis=0) if len(parts) > 1 else parts[0]
        return lagged(total - lagged(total, term.span) if term.span else total, term.lag)

    def view(self, name: str, view: View) -> np.ndarray:
        if view not in (derived := self._derived[name]):
            match view:
                case "season":
                    derived[view] = self._season(name)
                case "slow mean":
                    derived[view] = self._slow_mean(name)
                case "surprise":
                    most = MAX_SURPRISE * self._common_jump()
                    derived[view] = self._surprise(name).clip(-most, most)
                case _:
                    derived[view] = self._clipped(name, view != "clipped")
        return derived[view]

    def own_terms(self, name: str, gap: int) -> list[Term]:
        """What a series' past tells beside its lags, when it is known up to `gap` steps back."""
        season = [(0, gap), (gap, 1), (gap + 1, 1)] if self.setting.period else []
        changes = [Term.of(name, lag, "season", span) for lag, span in season]
        return [Term.of(name, gap, "slow mean"), *changes]

    def huber_weights(self, name: str) -> np.ndarray:
        """A weight below 1 for each step at which a series took its own past by surprise."""
        if "weights" not in (derived := self._derived[name]):
            size = np.abs(self._surprise(name))
            seen = size[: self.setting.calibration][size[: self.setting.calibration] > 0]
            limit = HUBER * np.quantile(seen, 0.8) / 1.28 if len(seen) else np.inf
            derived["weights"] = np.minimum(1, limit / np.maximum(size, 1e-300))
        return derived["weights"]

    def _season(self, name: str) -> np.ndarray:
        """The running sum of the mean change at the same point of earlier cycles."""
        changes, period = np.diff(self.observed[name], prepend=np.nan), self.setting.period
        assert period
        total, weight = np.zeros(len(changes)), np.full(len(changes), 0.25)  # shrinks a lone cycle
        first = math.ceil(self.setting.first_lag / period)
        for number, cycle in enumerate(
            range(first, min(first + CYCLES, int(len(total) / period) + 1))
        ):
            seen = np.isfinite(earlier := lagged(changes, round(cycle * period)))
            total += CYCLE_WEIGHT ** (number + 1) * np.where(seen, earlier, 0)
            weight += CYCLE_WEIGHT ** (number + 1) * seen
        return np.cumsum(total / weight)

    def _slow_mean(self, name: str) -> np.ndarray:
        means = pd.Series(self.observed[name]).ewm(halflife=SLOW_HALF_LIFE, ignore_na=True).mean()
        return fill(means.to_numpy())

    def _surprise(self, name: str) -> np.ndarray:
        """What a series' three lags and season leave unexplained, standardised. 0 where unknown."""
        values, stop = self.observed[name], self.setting.calibration
        past = [lagged(values, lag) for lag in (1, 2, 3)]
        if self.setting.period:
            past += [self.column(Term.of(name, lag, "season", 1)) for lag in (0, 1)]
        table = np.array([*past, values]).T
        known = np.isfinite(table).all(axis=1)
        if known[:stop].sum() < 2 * table.shape[1]:
            return np.zeros(len(values))
        table -= table[:stop][known[:stop]].mean(axis=0)
        fitted = table[:stop][known[:stop]]
        gram = fitted.T @ fitted
        ridge = np.diag(1e-3 * np.diag(gram)[:-1] + 1e-4 * gram[-1, -1] / len(fitted) + 1e-300)
        rest = np.where(
            known, table @ np.r_[-np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1]), 1], 0
        )
        scale = rest[:stop][known[:stop]].std()
        return rest / scale if scale > 1e-9 * np.abs(fitted[:, -1]).max() else np.zeros(len(values))

    def _clipped(self, name: str, in_hindsight: bool) -> np.ndarray:
        """A series whose lone jumps are cut to its usual size.

        A jump stands if it lasts, or as far as three witnesses make one at the same step.
        """
        low, high, usual = self._range(name, in_hindsight)
        room = usual * self._common_jump()
        return np.fmin(np.fmax(self.filled[name], low - room), high + room) + 0 * self.filled[name]

    def _common_jump(self) -> np.ndarray:
        """For each step, by what factor three witnesses exceed their usual changes, or 1."""
        if "common jump" not in (derived := self._derived.setdefault(FORM, {})):
            jumps = [np.zeros(len(next(iter(self.filled.values()))))] * 3
            for witness in self.setting.witnesses:
                (low, high, usual), values = self._range(witness, False), self.filled[witness]
                jumps.append(np.nan_to_num(np.maximum(low - values, values - high) / usual))
            derived["common jump"] = np.maximum(1, 1.5 * np.sort(jumps, axis=0)[-3])
        return derived["common jump"]

    def _range(self, name: str, with_next: bool) -> tuple[np.ndarray, np.ndarray, float]:
        """The lowest and highest of each value's neighbours, and the size of a large change."""
        values = self.filled[name]
        near = [lagged(values, 1), lagged(values, 2), *[np.r_[values[1:], np.nan]] * with_next]
        changes = np.abs(np.diff(self.observed[name][: self.setting.calibration]))
        changes = changes[changes > 0]
        usual = 1.5 * np.quantile(changes, 0.98) if len(changes) else np.inf
        return np.fmin.reduce(near), np.fmax.reduce(near), usual
