"""The regressions that make up a nowcast's ensemble.

A member of the default model is a function from `Members` to a `Model`, listed in ROBUST_MEMBERS.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.model.records import Run
from sparkbpa.model.select_options import Threshold
from sparkbpa.model.settings import FOR_NOWCAST
from sparkbpa.nowcasting.ensemble import PAST
from sparkbpa.nowcasting.history import HistorySettings, Term, series_of
from sparkbpa.nowcasting.known import Known
from sparkbpa.nowcasting.rolling import Model
from sparkbpa.stability.scores import predictors_in, score_column
from sparkbpa.stability.threshold import with_threshold

OWN_LAGS = 3
LEADING = 40  # how many of the highest-scoring predictors count beside the stable set
HALF_LIVES = (np.inf, 50)  # search habits drift, at a rate that nobody knows
LIGHT_RIDGE = 0.01
HEAVY_RIDGE = 3.0

# These define --model plain, whose estimates must stay as they were released.
PLAIN_HALF_LIVES = (np.inf, 100, 25)
NEAR_MISS = 0.2  # the score from which a cluster is nearly stable


class Cluster(NamedTuple):
    """A stable cluster, as a part of an estimate."""

    number: int | None  # None without clustering
    leader: str


def autoregression(target: str, first_lag: int, window: int | None, count: int = OWN_LAGS) -> Model:
    """Least squares on `count` lags of the target, over the last `window` steps or all of them."""
    terms = tuple(Term.of(target, first_lag + lag) for lag in range(count))
    return Model(target, terms, first_lag, window)


def made_robust(model: Model) -> Model:
    """A model with the target's season and slow mean, Huber's weights, and a fit that forgets."""
    return replace(model, is_robust=True, half_lives=HALF_LIVES)


def promising(selection: Run, kind: str) -> pd.DataFrame:
    """The rows of `scores` for the stable set, and for each target's leading predictors.

    For the `plain` kind of model, whatever the fits find stable without confirmation counts as
    selected too.
    """
    scores = selection.tables.scores
    if kind == "plain" and selection.record.confirmation:
        keys = ["target", "series_id", "lag"]
        lenient = with_threshold(selection, Threshold(confirm=False), FOR_NOWCAST).tables.scores
        confirmed = lenient[keys].merge(scores, on=keys, how="left")["selected"]
        scores = lenient.assign(selected=lenient["selected"] | confirmed)
    rank = scores.groupby("target")["bpa"].rank(method="first", ascending=False)
    return scores[scores["selected"] | (rank <= LEADING)]


def usable(selection: Run, kind: str, target: str, settings: HistorySettings) -> pd.DataFrame:
    """One target's `promising` predictors, less any target's lags that come out too late."""
    rows = promising(selection, kind)
    is_target = rows["series_id"].isin(settings.targets)
    is_unpublished = is_target & (rows["lag"] < settings.first_lag)
    return rows[(rows["target"] == target) & ~is_unpublished]


@dataclass(frozen=True)
class Members:
    """Builds the members of one target's ensemble from one selection."""

    base: Model  # the target's autoregression
    selection: Run
    known: Known  # when the selection was made
    stop: int  # the selection saw the steps before this one
    kind: str  # the value of --model
    controls: Sequence[Term]
    seasonal_lag: int | None
    weak_names: Sequence[str]  # further candidates, beside the leading ones
    lags: Sequence[int]  # of the candidates

    @cached_property
    def rows(self) -> pd.DataFrame:
        return usable(self.selection, self.kind, self.base.target, self.known.settings)

    @cached_property
    def stable(self) -> pd.DataFrame:
        return self.rows[self.rows["selected"]]

    @property
    def is_in_logs(self) -> bool:
        return "log" in str(self.selection.record.method.transform)

    def models(self) -> list[Model]:
        """The members, by the preset and the `kind` of model."""
        is_paper = self.selection.record.method.preset == "paper"
        if self.stable.empty and (is_paper or self.kind == "plain"):
            return [replace(self.base, terms=(*self.base.terms, *self.controls))]
        if is_paper:
            return [_paper_model(self)]
        if self.kind == "plain":
            return _plain_models(self)
        built = [build(self) for build in ROBUST_MEMBERS]
        return [model for model in built if model is not None]

    def regression_on(
        self, terms: Sequence[Term], ridge: float = LIGHT_RIDGE, further: int = 1
    ) -> Model:
        """The target's lags and the controls, with each of `terms` at its lag and `further` ones.

        The selection filtered both sides of its regression, which equals adding further lags of
        each. A lone term can afford as many as the filter has.
        """
        record = self.selection.record
        if len(terms) == 1:
            further = max(further, len(record.targets[self.base.target].filter))
        all_terms = [*self.target_lags(max(record.method.target_lags or 0, OWN_LAGS))]
        all_terms += self.controls
        for term in terms:
            all_terms += [term._replace(lag=term.lag + back) for back in range(further + 1)]
        return replace(self.base, terms=tuple(dict.fromkeys(all_terms)), ridge=ridge)

    def target_lags(self, count: int) -> tuple[Term, ...]:
        return autoregression(self.base.target, self.base.first_lag, None, count).terms

    def leading(self) -> list[Term]:
        """The highest-scoring predictors, whether or not they are stable."""
        predictors = predictors_in(self.rows.nlargest(LEADING, "bpa"))
        return [Term.of(name, lag) for name, lag in predictors]

    def cluster_means(self, rows: pd.DataFrame) -> list[Term]:
        """For each cluster in some rows of `scores`, a weighted mean of its scaled series."""
        terms = []
        for _, cluster in _by_cluster(rows):
            names = cluster["series_id"].tolist()
            scales = [self.known.filled(name)[: self.stop].std() or np.inf for name in names]
            weights = cluster["weight"] / scales if len(names) > 1 else [1.0]
            terms.append(Term(tuple(zip(names, weights, strict=True)), int(cluster["lag"].iloc[0])))
        return terms

    def label(self, term: Term) -> Hashable:
        """The part of an estimate to which a term belongs."""
        if term.name == self.base.target:
            return "season" if self._is_seasonal(term) else PAST
        if term in self.controls:
            return "controls"
        clusters = {self._clusters.get(series_of(key)) for key, _ in term.members}
        if len(clusters) > 1 or None in clusters:
            return "other series"
        return clusters.pop()

    def _is_seasonal(self, term: Term) -> bool:
        if self.kind != "plain":
            return term.view == "season"
        is_paper = self.selection.record.method.preset == "paper"
        if is_paper or self.stable.empty or not self.seasonal_lag:
            return False
        return term.lag in (self.seasonal_lag, self.seasonal_lag + 1)

    @cached_property
    def _clusters(self) -> dict[str, Cluster]:
        """The stable cluster of each stable series."""
        clusters: dict[str, Cluster] = {}
        for _, rows in _by_cluster(self.stable):
            leader = rows.sort_values("bpa", ascending=False, kind="stable").iloc[0]
            for name in rows["series_id"]:
                clusters.setdefault(name, Cluster(leader.get("cluster"), leader["series_id"]))
        return clusters


def own_past(members: Members) -> Model:
    """No candidates, in case they do not help."""
    return made_robust(members.regression_on([]))


def with_weak_terms(members: Members) -> Model | None:
    """Many series, each minus what its own past predicts, and shrunk according to its evidence."""
    names = {*members.weak_names, *members.rows["series_id"]}
    names -= set(members.known.settings.targets)
    keys = sorted(key for key in members.known.names if series_of(key) in names)
    if not keys:
        return None
    lags = sorted({*members.lags, max(members.lags) + 1})
    surprises = tuple(Term.of(key, lag, "surprise") for key in keys for lag in lags)
    return replace(own_past(members), weak=surprises)


def with_stable_clusters(members: Members) -> Model | None:
    """The mean of each stable cluster."""
    if members.stable.empty:
        return None
    return _guarded(members, members.regression_on(members.cluster_means(members.stable)))


def with_leading_predictors(members: Members) -> Model | None:
    """The highest-scoring predictors one by one, under a ridge."""
    if members.stable.empty:
        return None
    return _guarded(members, members.regression_on(members.leading(), HEAVY_RIDGE, OWN_LAGS))


def _guarded(members: Members, model: Model) -> Model:
    """A robust model whose candidates' lone jumps are clipped."""
    targets = members.known.settings.targets
    terms = []
    for term in model.terms:
        is_candidate = term.name not in targets and term not in members.controls
        terms.append(term._replace(view="clipped") if is_candidate else term)
    return made_robust(replace(model, terms=tuple(terms), level_weights=members.is_in_logs))


# Each gives None where it has nothing to add.
ROBUST_MEMBERS: tuple[Callable[[Members], Model | None], ...] = (
    own_past,
    with_weak_terms,
    with_stable_clusters,
    with_leading_predictors,
)


def _paper_model(members: Members) -> Model:
    """Least squares on the stable set, with any lags of the target that were not penalised."""
    settings = members.selection.record.method
    n_lags = 0 if settings.penalize_target_lags else settings.target_lags
    target_lags = members.target_lags(n_lags or 0)
    terms = (*target_lags, *members.controls, *members.cluster_means(members.stable))
    return replace(members.base, terms=terms)


def _plain_models(members: Members) -> list[Model]:
    """Five regressions on the series as they are, each with a twin that has seasonal lags."""
    rows = members.rows
    nearly_stable = rows[rows["selected"] | (rows[score_column(rows, "bpa")] >= NEAR_MISS)]
    others = nearly_stable[nearly_stable["series_id"] != members.base.target]
    # This makes one index for each lag, weighted as the selection's fits weighted its series.
    index = others.assign(cluster=others["lag"], weight=others["bpa"] * others["mean_coef"])
    regressions = [
        members.regression_on([]),
        members.regression_on(members.leading(), HEAVY_RIDGE),
        members.regression_on(members.cluster_means(index)),
        members.regression_on(members.cluster_means(nearly_stable)),
        members.regression_on(members.cluster_means(members.stable)),
    ]
    models = [replace(model, half_lives=PLAIN_HALF_LIVES) for model in regressions]
    twins = [
        replace(model, season=members.seasonal_lag, level_weights=members.is_in_logs)
        for model in models
    ]
    return models + twins


def _by_cluster(rows: pd.DataFrame) -> pd.api.typing.DataFrameGroupBy:
    return rows.groupby("cluster" if "cluster" in rows else rows.index)
