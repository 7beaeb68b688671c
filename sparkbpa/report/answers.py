"""What a run found, in plain sentences. The console, the report and a notebook all show these."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.model.records import Run
from sparkbpa.model.select_options import Threshold
from sparkbpa.model.separate import alone
from sparkbpa.stability.scores import units
from sparkbpa.stability.threshold import with_threshold

LISTED = 5  # near misses, open steps, parts of a change, and names in a sentence
SURENESS = {0.01: "very sure", 0.05: "sure", 0.2: "fairly sure", math.inf: "unsure"}  # by q-value
BASELINES = {  # the methods that go without candidates
    "last": "the last value",
    "seasonal": "the value a season earlier",
    "ar": "an autoregression",
    "seasonal-ar": "a seasonal autoregression",
    "own-past": "the same model without them",
}
PARTS = {
    "past": "The target's own past",
    "season": "The season",
    "other series": "All other series",
    "controls": "The controls",
    "early figure": "The figure published so far",
}


class Figures(NamedTuple):
    """One step's estimate, rounded to what its interval supports."""

    time: str
    estimate: str
    interval: str  # empty if there is none
    published: str  # likewise


class Move(NamedTuple):
    """One part of the change in an estimate."""

    name: str
    text: str
    share: float  # of the largest part, with its sign


def answers(run: Run) -> list[Answer]:
    if "q_value" not in run.tables.scores:  # it was stored without the evidence for each predictor
        run = with_threshold(run, Threshold())
    return [Answer(alone(run, target), target) for target in run.record.targets]


@dataclass(frozen=True)
class Answer:
    """One target's outcome."""

    run: Run
    target: str

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The predictors or clusters, best first, with the deciding `score` and words for each."""
        record, table = self.run.record, units(self.run.scores_of(self.target))
        deciding = "confirmation" if record.confirmation else record.method.score
        table = table.assign(score=table[deciding]).dropna(subset="score")
        if record.confirmation:  # one that was selected without being confirmed won by its votes
            by_votes = table["selected"] & (table["score"] < record.method.phi)
            table.loc[by_votes, "score"] = table[record.method.score]
        table = table.sort_values(
            ["expected_false", "score"], ascending=[True, False], kind="stable"
        )
        return table.assign(
            direction=np.where(table["mean_coef"] < 0, "opposite", "same"),
            sureness=[next(w for q, w in SURENESS.items() if own <= q) for own in table["q_value"]],
        )

    @property
    def stable(self) -> pd.DataFrame:
        return self.ranking[self.ranking["selected"]]

    @property
    def headline(self) -> str:
        """The estimate of a nowcast, or else what was selected."""
        if (now := self.newest) is None:
            return self.selection
        return f"Estimate of {self.target} for {now.time}: {now.estimate}{self.interval}"

    @property
    def interval(self) -> str:
        """The end of the headline, if that has an interval."""
        now = self.newest
        return f" ({self.level} interval {now.interval})" if now and now.interval else ""

    @property
    def selection(self) -> str:
        count, record = len(self.stable), self.run.record
        among = f"among {record.n_predictors:,} predictors"
        if not count:
            return f"Nothing {among} stably predicts {self.target}"
        noun = "cluster" if (self.stable["members"] > 1).any() else "predictor"
        found = f"1 {noun} is" if count == 1 else f"{count} {noun}s are"
        return (
            f"{found} stable for {self.target} {among}, led by {self.stable['series_id'].iloc[0]}"
        )

    @property
    def remarks(self) -> list[str]:
        """How many may be false, what null runs found, and what to try if the set is empty."""
        record, method, lines = self.run.record.targets[self.target], self.run.record.method, []
        if len(self.stable) and record.max_false is not None:
            most = evidence(record.max_false).lstrip("<")
            count = "1 selection is" if most == "1" else f"{most} selections are"
            lines.append(f"In a run like this, at most {count} expected to be false.")
        elif record.max_false_reason:
            lines.append(f"No bound on false selections applies. {record.max_false_reason}")
        if counts := [null.selected for null in record.null_runs]:
            lines.append(
                f"With the target shifted in time, {sum(counts) / len(counts):.2g} were selected "
                f"on average over {len(counts)} run(s)."
            )
        if self.stable.empty:
            ways = ["a lower --phi (`sparkbpa rethreshold` needs no refit)", "a larger --q"]
            if method.confirm:
                ways = ["a larger --max-false (`sparkbpa rethreshold` needs no refit)"]
                if not np.isfinite(self.ranking["expected_false"]).any():
                    ways = ["other candidates", "a longer history"]
            elif method.preset == "paper":
                ways.append("dropping --preset paper")
            elif method.transform == "none":
                ways.append("--transform log1p for counts")
            lines.append(f"Try {', '.join(ways)}, or more --lags.")
        return lines

    @property
    def changes(self) -> str | None:
        """What entered and left the stable set, if the output folder held an earlier run."""
        if not (changes := self.run.tables.manifest.get("changes")):
            return None
        parts = []
        for key in ("entered", "left"):
            own = (row["series_id"] for row in changes[key] if row["target"] == self.target)
            if names := [*dict.fromkeys(own)]:
                more = f" and {len(names) - LISTED} more" * (len(names) > LISTED)
                parts.append(f"{key}: {', '.join(names[:LISTED])}{more}")
        return f"Since the last run, {'; '.join(parts) or 'the stable set has not changed'}."

    @property
    def level(self) -> str:
        return f"{100 * self.run.record.nowcast.level:g}%" if self.run.record.nowcast else ""

    def estimates(self, method: str = "stable") -> pd.DataFrame:
        """A method's estimates in time order, each at the shortest horizon that reaches it."""
        if (table := self.run.tables.nowcasts) is None:
            return pd.DataFrame()
        table = table[(table["target"] == self.target) & (table["method"] == method)]
        older = {"final": table["actual"].notna(), "horizon": 0}  # stored runs may lack these
        table = table.assign(**{key: value for key, value in older.items() if key not in table})
        return table.sort_values(["time", "horizon"]).drop_duplicates("time")

    @cached_property
    def _newest(self) -> Any:
        """The row of the last step at the shortest horizon."""
        table = self.estimates()
        return table[table["horizon"] == table["horizon"].min()].iloc[-1] if len(table) else None

    @property
    def newest(self) -> Figures | None:
        return None if self._newest is None else _figures(self._newest)

    @property
    def open_steps(self) -> list[Figures]:
        """The steps that are unpublished or still being revised, unless the newest is alone."""
        table = self.estimates()
        rows = table[~table["final"]].tail(LISTED + 1) if len(table) else table
        return [_figures(row) for _, row in rows.iterrows()] if len(rows) > 1 else []

    @property
    def context(self) -> str | None:
        """What has been published of the newest step, or before it."""
        if (row := self._newest) is None or (
            known := self.estimates().dropna(subset="actual")
        ).empty:
            return None
        last = _figures(known.iloc[-1])
        if row["final"]:
            return (
                f"Nothing is left to estimate: that step is published already, as {last.published}."
            )
        state = "" if known["final"].iloc[-1] else ", and it is still being revised"
        return f"The newest published figure is {last.published}, for {last.time}{state}."

    @cached_property
    def moves(self) -> tuple[str, list[Move]] | None:
        """A sentence on the change from the step before, and its parts in the target's units."""
        parts, row, table = self.run.tables.contributions, self._newest, self.estimates()
        if parts is None or row is None or (earlier := table[table["time"] < row["time"]]).empty:
            return None
        before, parts = earlier.iloc[-1], parts[parts["target"] == self.target]
        names = parts["series_id"].fillna(parts["part"].map(PARTS))

        def at(step: pd.Series) -> pd.Series:
            own = (parts["time"] == step["time"]) & (parts["horizon"] == step["horizon"])
            return parts["value"][own].groupby(names[own]).sum()

        changes, total = at(row).sub(at(before), fill_value=0), row["estimate"] - before["estimate"]
        if not (np.isfinite(total) and changes.sum()):
            return None
        changes = (changes * total / changes.sum()).sort_values(key=abs, ascending=False)
        if len(changes) > LISTED + 1:
            changes = pd.concat([changes[:LISTED], pd.Series({"The rest": changes[LISTED:].sum()})])
        largest, unit = changes.abs().max() or 1, _uncertainty(row)
        moves = [Move(str(n), rounded(v, unit, "+"), v / largest) for n, v in changes.items()]
        sentence = f"{rounded(total, unit, '+')} from the estimate for {_time(before['time'])}"
        return sentence, [move for move in moves if move.text.strip("+-0.")] or moves[:1]

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """Each method's accuracy on the past steps, if there were any."""
        if (table := self.run.tables.metrics) is None:
            return pd.DataFrame()
        return table[(table["target"] == self.target) & (table["n_steps"] > 0)]

    @cached_property
    def best_baselines(self) -> list[pd.Series]:
        """For each horizon, the metrics of the best method that goes without candidates."""
        if "mae_ratio" not in self.metrics:
            return []
        rivals = self.metrics[self.metrics["method"].isin(BASELINES)].dropna(subset="ratio_lower")
        return [rows.loc[rows["mae_ratio"].idxmax()] for _, rows in rivals.groupby("horizon")]

    @property
    def comparisons(self) -> list[str]:
        """Whether the candidates beat each of those."""
        lines = []
        for best in self.best_baselines:
            when = f" at horizon {best['horizon']}" * (len(self.best_baselines) > 1)
            lines.append(
                f"The candidates {verdict(best)} the best baseline{when}, "
                f"{BASELINES[best['method']]}: over {best['n_steps']} past steps their mean error "
                f"was {best['mae_ratio']:.2f} times as large ({self.level} interval "
                f"{best['ratio_lower']:.2f} to {best['ratio_upper']:.2f})."
            )
        return lines

    @property
    def overview(self) -> dict[str, str]:
        """This target's row in a table of many."""
        row = {"Target": self.target}
        if now := self.newest:
            row |= {
                "Time": now.time,
                "Estimate": now.estimate,
                f"{self.level} interval": now.interval,
            }
            best = self.best_baselines[:1]
            row["Error over baseline's"] = "".join(f"{own['mae_ratio']:.2f}" for own in best)
        leader = self.stable.head(1)
        row |= {"Stable": str(len(self.stable)), "Led by": "".join(leader["series_id"])}
        return row if now else row | {"How sure": "".join(leader["sureness"])}


def verdict(metrics: pd.Series) -> str:
    if metrics["ratio_lower"] > 1:
        return "lose to"
    return "beat" if metrics["ratio_upper"] < 1 else "do not clearly beat"


def rounded(value: float, uncertainty: float, sign: str = "") -> str:
    """A number to the second significant digit of its uncertainty."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    decimals = 1 - math.floor(math.log10(uncertainty)) if 0 < uncertainty < math.inf else 0
    return f"{round(value, decimals) + 0.0:{sign},.{max(0, decimals)}f}"


def evidence(value: float, if_infinite: str = "no bound") -> str:
    """A bound or a q-value, which more digits would make look more exact than it is."""
    if value < 0.001:
        return "<0.001"
    return f"{float(f'{value:.{1 + (value >= 0.1)}g}'):g}" if value < math.inf else if_infinite


def _uncertainty(row: pd.Series) -> float:
    half = (row["upper"] - row["lower"]) / 2
    return half if 0 < half < math.inf else abs(row["estimate"]) / 10


def _figures(row: pd.Series) -> Figures:
    estimate, *ends = (
        rounded(row[key], _uncertainty(row)) for key in ("estimate", "lower", "upper")
    )
    published = f"{row['actual']:,.10g}" if row["actual"] % 1 == 0 else ""
    published = published or rounded(row["actual"], _uncertainty(row))
    return Figures(_time(row["time"]), estimate, " to ".join(ends) * all(ends), published)


def _time(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")
