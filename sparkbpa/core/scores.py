"""Count the fits' votes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from sparkbpa.core.clusters import cluster, exact_copies
from sparkbpa.core.design import Design, Pool, Predictor

PICK = {"pair": int, "half": int, "series_id": object, "lag": int, "coef": float}


@dataclass(frozen=True)
class Ballot:
    """One target's votes."""

    design: Design
    supports: Sequence[dict[Predictor, float]]  # pair by pair, group by group
    groups: int
    pool: Pool  # the chosen series, and any that tied with them
    clustered: bool


def count(ballots: Sequence[Ballot]) -> list[pd.DataFrame]:
    return [_scores(ballot) for ballot in ballots]


def _shares(picks: pd.DataFrame, keys: list[str], ballot: Ballot, prefix: str) -> pd.DataFrame:
    """BPA and SBS of the units named by `keys`. A fit votes once for a unit."""
    votes = picks.drop_duplicates([*keys, "pair", "half"]).groupby([*keys, "pair"]).size()
    counts = pd.DataFrame({"bpa": votes, "sbs": (votes == ballot.groups) * ballot.groups})
    return (counts.groupby(keys).sum() / len(ballot.supports)).add_prefix(prefix).reset_index()


def _scores(ballot: Ballot) -> pd.DataFrame:
    rows = [
        (*divmod(number, ballot.groups), *predictor, coef)
        for number, support in enumerate(ballot.supports)
        for predictor, coef in support.items()
    ]
    picks = pd.DataFrame(rows, columns=list(PICK)).astype(PICK)
    keys = ["series_id", "lag"]
    effects = picks.assign(up=picks["coef"] > 0).groupby(keys)[["up", "coef"]].mean()
    scores = _shares(picks, keys, ballot, "")
    scores = scores.merge(_shares(picks, keys[:1], ballot, "series_"), how="left")
    scores["sign_agreement"] = (0.5 + (effects["up"] - 0.5).abs()).to_numpy()
    scores["mean_coef"] = effects["coef"].to_numpy()
    ranked = scores.sort_values(["series_bpa", "series_id"], ascending=[False, True])["series_id"]
    chosen = {name: ballot.pool[name] for name in ranked if name in ballot.pool}
    tied = {name: values for name, values in ballot.pool.items() if name not in chosen}
    copies = exact_copies(ballot.design, chosen, tied)
    scores["aliases"] = pd.Series(
        [copies.get(name, []) for name in scores["series_id"]], dtype=object
    )
    scores = scores.sort_values(["bpa", *keys], ascending=[False, True, True])
    if ballot.clustered:
        scores = _with_clusters(scores, picks, ballot, chosen)
    scores.insert(0, "target", ballot.design.target)
    return scores.reset_index(drop=True)


def _with_clusters(
    scores: pd.DataFrame, picks: pd.DataFrame, ballot: Ballot, chosen: Pool
) -> pd.DataFrame:
    """A cluster is a group of near-copies at one lag. They are numbered from the most stable."""
    leaders = cluster(ballot.design, chosen)
    members = [leaders.get(name, (name, 1)) for name in scores["series_id"]]
    scores[["leader", "sign"]] = pd.DataFrame(members, index=scores.index, columns=[0, 1])
    keys = ["leader", "lag"]
    picks = picks.merge(scores[["series_id", "lag", "leader"]])
    scores = scores.merge(_shares(picks, keys, ballot, "cluster_"), how="left")
    order = ["cluster_bpa", *keys, "bpa", "series_id"]
    scores = scores.sort_values(order, ascending=[False, True, True, False, True])
    clusters = scores.groupby(keys, sort=False)
    direction = scores["sign"] * clusters["sign"].transform("first")
    return scores.assign(
        cluster=clusters.ngroup().astype(int),
        representative=clusters.cumcount() == 0,
        weight=(direction * scores["bpa"] / clusters["bpa"].transform("sum")).astype(float),
    ).drop(columns=["leader", "sign"])
