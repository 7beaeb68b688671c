"""The product's models and the plain baselines."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.model.records import Run
from sparkbpa.model.select_options import Threshold
from sparkbpa.model.settings import FOR_NOWCAST
from sparkbpa.nowcasting.ensemble import PAST, Estimate
from sparkbpa.nowcasting.history import FORM, History, Term
from sparkbpa.nowcasting.rolling import Model
from sparkbpa.nowcasting.schedule import Schedule
from sparkbpa.stability.scores import predictors_in, score_column
from sparkbpa.stability.threshold import with_threshold

OWN_LAGS = 3
RUNNERS_UP = 40
NEAR_MISS = 0.2
HALF_LIVES = (np.inf, 50)  # search habits drift, at a rate that nobody knows
PLAIN_HALF_LIVES = (np.inf, 100, 25)
LIGHT_RIDGE, HEAVY_RIDGE, WEAK_RIDGES = 0.01, 3.0, (1.0, 8.0)


class Cluster(NamedTuple):
    """A stable cluster, as a part of an estimate."""

    number: int | None  # None without clustering
    leader: str


def autoregression(target: str, first_lag: int, window: int | None, count: int = OWN_LAGS) -> Model:
    terms = tuple(Term.of(target, first_lag + lag) for lag in range(count))
    return Model(target, terms, first_lag, window)


def own_past(base: Model) -> Model:
    """The best that the target's past alone can do: the autoregression, with a season."""
    return replace(base, is_robust=True, half_lives=HALF_LIVES)


def last_values(schedule: Schedule, target: str, lag: int) -> list[Estimate]:
    """The newest value known `lag` steps before each step."""
    pairs = zip(schedule.moments, np.maximum(schedule.steps - lag, 0), strict=True)
    return [Estimate(moment.published.filled[target][step]) for moment, step in pairs]


def promising(selection: Run) -> pd.DataFrame:
    """The rows of `scores` for the stable set, and for each target's runners-up.

    An estimate loses more by a missed predictor than by a false one, so beside confirmation
    whatever the fits find stable at a nowcast's lenient threshold counts as selected too.
    """
    scores, keys = selection.tables.scores, ["target", "series_id", "lag"]
    if selection.record.confirmation:
        lenient = with_threshold(selection, Threshold(confirm=False), FOR_NOWCAST).tables.scores
        confirmed = lenient[keys].merge(scores, on=keys, how="left")["selected"]
        scores = lenient.assign(selected=lenient["selected"] | confirmed)
    rank = scores.groupby("target")["bpa"].rank(method="first", ascending=False)
    return scores[scores["selected"] | (rank <= RUNNERS_UP)]


class Chosen:
    """What a selection made before `stop` offers the target of `base`, the autoregression."""

    def __init__(self, base: Model, selection: Run, controls: Sequence[Term], stop: int) -> None:
        self.base, self.record, self.controls, self.stop = base, selection.record, controls, stop
        rows = promising(selection)
        unpublished = rows["series_id"].isin(self.record.targets) & (rows["lag"] < base.first_lag)
        self.rows = rows[(rows["target"] == base.target) & ~unpublished]
        self.stable = self.rows[self.rows["selected"]]
        self.clusters, self.seasonal_lags = dict[str, Cluster](), range(0)
        for _, members in _by_cluster(self.stable):
            leader = members.sort_values("bpa", ascending=False, kind="stable").iloc[0]
            for name in members["series_id"]:
                self.clusters.setdefault(name, Cluster(leader.get("cluster"), leader["series_id"]))

    def label(self, term: Term) -> Hashable:
        """The part of an estimate to which a term belongs."""
        if term.name == self.base.target:
            a_season_ago = term.view == "value" and term.lag in self.seasonal_lags
            return "season" if term.view == "season" or a_season_ago else PAST
        if term in self.controls:
            return "controls"
        owners = {self.clusters.get(name.partition(FORM)[0]) for name, _ in term.members}
        return (len(owners) == 1 and owners.pop()) or "other series"

    def ensemble(
        self,
        history: History,
        kind: str,
        season: int | None,
        weak: Sequence[str],
        lags: Sequence[int],
    ) -> list[Model]:
        """The models of one `kind`. `weak` names further candidates, and `lags` are theirs."""
        base, method = self.base, self.record.method
        if self.stable.empty and (kind == "plain" or method.preset == "paper"):
            return [replace(base, terms=(*base.terms, *self.controls))]
        if method.preset == "paper":
            kept = 0 if method.penalize_target_lags else method.target_lags or 0
            own = autoregression(base.target, base.first_lag, None, kept).terms
            return [replace(base, terms=(*own, *self.controls, *self._means(self.stable, history)))]
        return (
            self._plain(history, season) if kind == "plain" else self._robust(history, weak, lags)
        )

    def _robust(self, history: History, weak: Sequence[str], lags: Sequence[int]) -> list[Model]:
        """The target's own past, alone and with each of three views of the candidates.

        These are the surprises in many series, shrunk by their evidence; the mean of each stable
        cluster; and the leading series one by one, shrunk alike.
        """
        own, wanted = (
            own_past(self._member([])),
            {*weak, *self.rows["series_id"]} - {*self.record.targets},
        )
        names = sorted(key for key in history.observed if key.partition(FORM)[0] in wanted)
        spread = sorted({*lags, max(lags) + 1})
        surprises = tuple(Term.of(name, lag, "surprise") for name in names for lag in spread)
        members = [own, replace(own, weak=surprises, weak_ridges=WEAK_RIDGES)][: 1 + bool(names)]
        if self.stable.empty:
            return members
        in_logs = "log" in str(self.record.method.transform)
        for model in (self._member(self._means(self.stable, history)), self._leading(OWN_LAGS)):
            terms = tuple(self._clipped(term, lags[0]) for term in model.terms)
            members.append(own_past(replace(model, terms=terms, level_weights=in_logs)))
        return members

    def _clipped(self, term: Term, newest: int) -> Term:
        if term.name in self.record.targets or term in self.controls:
            return term
        return term._replace(view="clipped" if term.lag <= newest else "clipped in hindsight")

    def _plain(self, history: History, season: int | None) -> list[Model]:
        """Thirty fits on the selected series as they are.

        The members add to the target's lags: nothing; the leading series one by one; one index,
        weighted as the fits weighted its parts; the mean of each cluster that is stable or nearly
        so; the mean of each stable cluster. Each has a twin that uses the target a season earlier.
        """
        rows, self.seasonal_lags = self.rows, range(season, season + 2) if season else range(0)
        near = rows[rows["selected"] | (rows[score_column(rows, "bpa")] >= NEAR_MISS)]
        others = near[near["series_id"] != self.base.target]
        index = others.assign(cluster=others["lag"], weight=others["bpa"] * others["mean_coef"])
        means = (self._member(self._means(own, history)) for own in (index, near, self.stable))
        members = [
            replace(m, half_lives=PLAIN_HALF_LIVES)
            for m in (self._member([]), self._leading(), *means)
        ]
        in_logs = "log" in str(self.record.method.transform)
        return members + [replace(model, season=season, level_weights=in_logs) for model in members]

    @property
    def _own(self) -> tuple[Term, ...]:
        count = max(self.record.method.target_lags or 0, OWN_LAGS)
        return autoregression(self.base.target, self.base.first_lag, None, count).terms

    def _leading(self, reach: int = 1) -> Model:
        keys = predictors_in(self.rows.nlargest(RUNNERS_UP, "bpa"))
        return self._member([Term.of(*key) for key in keys], HEAVY_RIDGE, reach)

    def _member(self, terms: Sequence[Term], ridge: float = LIGHT_RIDGE, reach: int = 1) -> Model:
        """A common filter on both sides of a regression equals further lags of each.

        One term can afford them all, and many only `reach` of them.
        """
        if len(terms) == 1:
            reach = max(reach, len(self.record.targets[self.base.target].filter))
        spread = [term._replace(lag=term.lag + k) for term in terms for k in range(reach + 1)]
        distinct = tuple(dict.fromkeys([*self._own, *self.controls, *spread]))
        return replace(self.base, terms=distinct, ridge=ridge)

    def _means(self, rows: pd.DataFrame, history: History) -> list[Term]:
        """Each cluster's weighted mean of standardised members."""
        terms = []
        for _, members in _by_cluster(rows):
            names, lag = members["series_id"].tolist(), int(members["lag"].iloc[0])
            scales = [history.filled[name][: self.stop].std() or np.inf for name in names]
            weights = members["weight"] / scales if len(names) > 1 else [1.0]
            terms.append(Term(tuple(zip(names, weights, strict=True)), lag))
        return terms


def _by_cluster(rows: pd.DataFrame) -> "pd.api.typing.DataFrameGroupBy":
    return rows.groupby("cluster" if "cluster" in rows else rows.index)
