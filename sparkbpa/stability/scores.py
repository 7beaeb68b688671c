"""From the fits' votes to a table of scores. The workers do the counting."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkbpa.confirm.clusters import cluster, exact_copies
from sparkbpa.model.design import Design, Predictor
from sparkbpa.model.series import Cleaning
from sparkbpa.model.workers import LEVELS, VOTES, RawSeries

CLUSTER_KEYS = ["leader", "lag", "upward"]


@dataclass(frozen=True)
class Votes:
    """What each of one target's fits selected."""

    design: Design
    cleaning: Cleaning
    supports: Sequence[dict[Predictor, float]]  # pair by pair, and group by group within a pair
    groups: int
    series_ids: Sequence[str]  # the chosen series, and any that tied with them
    clustered: bool
    proposed: dict[Predictor, float]  # are listed without a vote too; with coefficients on all rows


def list_predictors(votes: Votes, raw: RawSeries) -> pd.DataFrame:
    """On a worker: a row for each predictor, with its aliases and its unit at each level.

    A cluster is a group of near-copies at one lag that push the target the same way.
    """
    predictors = sorted(set().union(*votes.supports, votes.proposed))
    names = [name for name, _ in predictors]
    series = votes.cleaning.named(votes.series_ids, raw)
    n_fits = Counter(name for support in votes.supports for name in {name for name, _ in support})
    ranked = sorted({*names} & {*series}, key=lambda name: (-n_fits[name], name))
    chosen = {name: series[name] for name in ranked}
    tied = {name: values for name, values in series.items() if name not in chosen}
    copies = exact_copies(votes.design, chosen, tied)
    leaders = cluster(votes.design, chosen) if votes.clustered else {}
    members = [leaders.get(name, (name, 1)) for name in names]

    totals: dict[Predictor, float] = defaultdict(float)
    for support in votes.supports:
        for predictor, coef in support.items():
            totals[predictor] += coef
    directions = votes.proposed | totals
    table = pd.DataFrame(
        {
            "series_id": pd.Series(names, dtype=object),
            "lag": np.array([lag for _, lag in predictors], int),
            "aliases": pd.Series([copies.get(name, []) for name in names], dtype=object),
            "leader": pd.Series([leader for leader, _ in members], dtype=object),
            "sign": np.array([sign for _, sign in members], int),
        }
    )
    table["upward"] = table["sign"] * np.array([directions[key] for key in predictors]) >= 0
    return table.assign(
        predictor=table.index,
        series=table.groupby("series_id").ngroup(),
        cluster=table.groupby(CLUSTER_KEYS).ngroup(),
    )


def vote_rows(target: int, votes: Votes, predictors: pd.DataFrame) -> pa.Table:
    """One target's rows of VOTES, given the table that `list_predictors` made."""
    place = {key: row for row, key in enumerate(predictors_in(predictors))}
    rows = [place[key] for support in votes.supports for key in support]
    fits = np.repeat(np.arange(len(votes.supports)), [len(each) for each in votes.supports])
    columns = {
        "target": np.full(len(fits), target),
        "pair": fits // votes.groups,
        "half": fits % votes.groups,
        "coef": [coef for support in votes.supports for coef in support.values()],
        **{level: predictors[level].to_numpy(int)[rows] for level in LEVELS},
    }
    return pa.table(columns, VOTES)


def score_table(votes: Votes, predictors: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """A target's scores, from its `predictors` and the workers' `counts` of its votes."""

    def counted(level: str) -> pd.DataFrame:
        units = counts[counts["level"] == level].set_index("unit").drop(columns="level")
        return units.reindex(predictors[level], fill_value=0).reset_index(drop=True).astype(float)

    def shares(level: str, prefix: str) -> dict[str, pd.Series]:
        n_fits = len(votes.supports)
        units = counted(level)
        return {
            f"{prefix}bpa": units["fits"] / n_fits,
            f"{prefix}sbs": units["pairs"] / (n_fits // votes.groups),
        }

    single = counted("predictor")
    voters = single["fits"].where(single["fits"] > 0)
    majority = np.maximum(single["positive"], single["fits"] - single["positive"])
    on_all_rows = [votes.proposed.get(key, np.nan) for key in predictors_in(predictors)]
    scores = predictors[["series_id", "lag"]].assign(
        **shares("predictor", ""),
        **shares("series", "series_"),
        sign_agreement=majority / voters,
        mean_coef=np.where(voters.notna(), single["coef"] / voters, on_all_rows),
        aliases=predictors["aliases"],
    )
    scores.insert(0, "target", votes.design.target)
    if not votes.clustered:
        return scores.sort_values("bpa", ascending=False, kind="stable", ignore_index=True)
    scores = scores.join(predictors[["leader", "sign", "upward"]])
    return _with_clusters(scores.assign(**shares("cluster", "cluster_")))


def _with_clusters(scores: pd.DataFrame) -> pd.DataFrame:
    """Number the clusters from the most stable, and weigh their members."""
    ascending = {"cluster_bpa": False, **dict.fromkeys(CLUSTER_KEYS, True)}
    ascending |= {"bpa": False, "series_id": True}
    scores = scores.sort_values([*ascending], ascending=[*ascending.values()], ignore_index=True)
    clusters = scores.groupby(CLUSTER_KEYS, sort=False)
    direction = scores["sign"] * clusters["sign"].transform("first")
    share = scores["bpa"] / clusters["bpa"].transform("sum")
    return scores.assign(
        cluster=clusters.ngroup().astype(int),
        representative=clusters.cumcount() == 0,
        weight=(direction * share.fillna(1 / clusters["bpa"].transform("size"))).astype(float),
    ).drop(columns=["leader", "sign", "upward"])


def score_column(scores: pd.DataFrame, score: str) -> str:
    """The column that decides: the cluster's score where there are clusters."""
    return f"cluster_{score}" if "cluster" in scores else score


def unit_ids(scores: pd.DataFrame) -> pd.Series:
    """For each row of one target's scores, a number for its unit: its cluster, or else itself."""
    return scores["cluster"] if "cluster" in scores else scores.index.to_series()


def predictors_in(scores: pd.DataFrame) -> list[Predictor]:
    return list(zip(scores["series_id"], scores["lag"], strict=True))


def units(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each unit that is selected or not: a cluster's representative, or a predictor."""
    if "cluster" not in scores:
        return scores.assign(members=1)
    members = scores.groupby(["target", "cluster"])["lag"].transform("size")
    table = scores.assign(bpa=scores["cluster_bpa"], sbs=scores["cluster_sbs"], members=members)
    return table[table["representative"]]
