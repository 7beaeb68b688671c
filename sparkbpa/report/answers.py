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
from sparkbpa.model.separate import each_target
from sparkbpa.report.figures import Figures, evidence, rounded, time_text, uncertainty_of
from sparkbpa.stability.scores import predictors_in, unit_ids, units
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
    "pooled": "The other targets",
    "limits": "The target's limits",
}


class Move(NamedTuple):
    """One part of the change in an estimate."""

    name: str
    text: str
    share: float  # of the largest part, with its sign


def answers(run: Run) -> list[Answer]:
    """An answer for each of a run's targets."""
    if "q_value" not in run.tables.scores:  # It was stored without the evidence for each predictor.
        run = with_threshold(run, Threshold())
    return [Answer(its_run, target) for target, its_run in each_target(run).items()]


@dataclass(frozen=True)
class Answer:
    """One target's outcome, from a run whose tables have its rows alone."""

    run: Run
    target: str

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The predictors or clusters, best first, with the deciding `score` and words for each."""
        record = self.run.record
        table = units(self.run.tables.scores)
        deciding = "confirmation" if record.confirmation else record.method.score
        table = table.assign(score=table[deciding]).dropna(subset="score")
        if record.confirmation:  # One that was selected without being confirmed won by its votes.
            by_votes = table["selected"] & (table["score"] < record.method.phi)
            table.loc[by_votes, "score"] = table[record.method.score]
        table = table.sort_values(
            ["expected_false", "score"], ascending=[True, False], kind="stable"
        )
        return table.assign(
            direction=np.where(table["mean_coef"] < 0, "opposite", "same"),
            sureness=[_sureness(q_value) for q_value in table["q_value"]],
            activity=unit_ids(table).map(self._activity_by_unit()),
        )

    def _activity_by_unit(self) -> pd.Series:
        """The record of each cluster or predictor that has one."""
        records = self.run.record.targets[self.target].activity or ()
        by_predictor = {(each.series_id, each.lag): each for each in records}
        scores = self.run.tables.scores
        pairs = zip(unit_ids(scores), predictors_in(scores), strict=True)
        by_unit = {unit: by_predictor[key] for unit, key in pairs if key in by_predictor}
        return pd.Series(list(by_unit.values()), list(by_unit), object)

    @cached_property
    def stable(self) -> pd.DataFrame:
        return self.ranking[self.ranking["selected"]]

    @property
    def headline(self) -> str:
        """The estimate of a nowcast, or else what was selected."""
        newest = self.newest
        if newest is None:
            return self.selection
        return f"Estimate of {self.target} for {newest.time}: {newest.estimate}{self.interval}"

    @property
    def interval(self) -> str:
        """The end of the headline, if that has an interval."""
        if self.newest is None or not self.newest.interval:
            return ""
        return f" ({self.level} interval {self.newest.interval})"

    @property
    def selection(self) -> str:
        """The size of the stable set, and its leader."""
        count = len(self.stable)
        among = f"among {self.run.record.n_predictors:,} predictors"
        if not count:
            return f"Nothing {among} stably predicts {self.target}"
        noun = "cluster" if (self.stable["members"] > 1).any() else "predictor"
        subject = f"1 {noun} is" if count == 1 else f"{count} {noun}s are"
        leader = self.stable["series_id"].iloc[0]
        return f"{subject} stable for {self.target} {among}, led by {leader}"

    @property
    def remarks(self) -> list[str]:
        """How many may be false, what null runs found, and what to try if the set is empty."""
        record = self.run.record.targets[self.target]
        lines = []
        if len(self.stable) and record.max_false is not None:
            most = evidence(record.max_false).lstrip("<")
            count = "1 selection is" if most == "1" else f"{most} selections are"
            lines.append(f"In a run like this, at most {count} expected to be false.")
        elif record.max_false_reason:
            lines.append(f"No bound on false selections applies. {record.max_false_reason}")
        if len(self.stable) and self.run.record.nowcast:
            lines.append(self._state_of_stable_set())
        if record.null_runs:
            counts = [null_run.selected for null_run in record.null_runs]
            lines.append(
                f"With the target shifted in time, {sum(counts) / len(counts):.2g} were selected "
                f"on average over {len(counts)} run(s)."
            )
        if self.stable.empty:
            lines.append(f"Try {', '.join(self._remedies())}, or more --lags.")
        return lines

    def _state_of_stable_set(self) -> str:
        """How old a nowcast's stable set is, and whether it still works."""
        opening = f"The stable set was selected on the steps up to {self.run.record.selected_until}"
        active = self.stable.get("active", pd.Series()).dropna()
        if active.empty:  # It was stored without that column.
            return f"{opening}."
        if active.all():
            return f"{opening}, and shows no sign of having stopped working."
        return f"{opening}, and {'part of it' if active.any() else 'it'} has stopped working."

    def _remedies(self) -> list[str]:
        """What might fill an empty stable set."""
        settings = self.run.record.method
        if settings.confirm:
            if np.isfinite(self.ranking["expected_false"]).any():
                return ["a larger --max-false (`sparkbpa rethreshold` needs no refit)"]
            return ["other candidates", "a longer history"]
        remedies = ["a lower --phi (`sparkbpa rethreshold` needs no refit)", "a larger --q"]
        if settings.preset == "paper":
            remedies.append("dropping --preset paper")
        elif settings.transform == "none":
            remedies.append("--transform log1p for counts")
        return remedies

    @property
    def changes(self) -> str | None:
        """What entered and left the stable set, if the output folder held an earlier run."""
        changes = self.run.tables.manifest.get("changes")
        if not changes:
            return None
        parts = []
        for key in ("entered", "left"):
            names = [row["series_id"] for row in changes[key] if row["target"] == self.target]
            if names:
                distinct = list(dict.fromkeys(names))
                parts.append(f"{key}: {_listed(distinct)}")
        if not parts:
            return "Since the last run, the stable set has not changed."
        return f"Since the last run, {'; '.join(parts)}."

    @property
    def level(self) -> str:
        return f"{100 * self.run.record.nowcast.level:g}%" if self.run.record.nowcast else ""

    def estimates(self, method: str = "stable") -> pd.DataFrame:
        """A method's estimates in time order, each at the shortest horizon that reaches it."""
        return self._own_estimates if method == "stable" else self._estimates(method)

    @cached_property
    def _own_estimates(self) -> pd.DataFrame:
        return self._estimates("stable")

    def _estimates(self, method: str) -> pd.DataFrame:
        table = self.run.tables.nowcasts
        if table is None:
            return pd.DataFrame()
        table = table[table["method"] == method]
        # A stored run may lack these two columns.
        if "final" not in table:
            table = table.assign(final=table["actual"].notna())
        if "horizon" not in table:
            table = table.assign(horizon=0)
        return table.sort_values(["time", "horizon"]).drop_duplicates("time")

    @cached_property
    def _newest_row(self) -> Any:
        """The row of the last step at the shortest horizon, or None without estimates."""
        table = self.estimates()
        if table.empty:
            return None
        return table[table["horizon"] == table["horizon"].min()].iloc[-1]

    @cached_property
    def newest(self) -> Figures | None:
        return None if self._newest_row is None else Figures.of(self._newest_row)

    @property
    def open_steps(self) -> list[Figures]:
        """The steps that are unpublished or still being revised, if there are several."""
        table = self.estimates()
        if table.empty:
            return []
        rows = table[~table["final"]].tail(LISTED + 1)
        return [Figures.of(row) for _, row in rows.iterrows()] if len(rows) > 1 else []

    @property
    def context(self) -> str | None:
        """What has been published of the newest step, or before it."""
        if self._newest_row is None:
            return None
        published = self.estimates().dropna(subset="actual")
        if published.empty:
            return None
        last = Figures.of(published.iloc[-1])
        if self._newest_row["final"]:
            return (
                f"Nothing is left to estimate: that step is published already, as {last.published}."
            )
        state = "" if published["final"].iloc[-1] else ", and it is still being revised"
        return f"The newest published figure is {last.published}, for {last.time}{state}."

    @cached_property
    def moves(self) -> tuple[str, list[Move]] | None:
        """A sentence on the change from the step before, and its parts in the target's units."""
        contributions = self.run.tables.contributions
        newest = self._newest_row
        if contributions is None or newest is None:
            return None
        estimates = self.estimates()
        earlier = estimates[estimates["time"] < newest["time"]]
        if earlier.empty:
            return None
        before = earlier.iloc[-1]
        parts_before = _parts_of(before, contributions)
        changes = _parts_of(newest, contributions).sub(parts_before, fill_value=0)
        total = newest["estimate"] - before["estimate"]
        if not np.isfinite(total) or changes.sum() == 0:
            return None
        # The parts are on the transformed scale, so they are scaled to add up to the total.
        changes = changes * total / changes.sum()
        uncertainty = uncertainty_of(newest)
        change = rounded(total, uncertainty, "+")
        sentence = f"{change} from the estimate for {time_text(before['time'])}"
        return sentence, _largest_moves(changes, uncertainty)

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """Each method's accuracy on the past steps, if there were any."""
        table = self.run.tables.metrics
        if table is None:
            return pd.DataFrame()
        return table[table["n_steps"] > 0]

    @cached_property
    def best_baselines(self) -> list[pd.Series]:
        """For each horizon, the metrics of the best method that goes without candidates."""
        if "mae_ratio" not in self.metrics:
            return []
        rivals = self.metrics[self.metrics["method"].isin(BASELINES)].dropna(subset="ratio_lower")
        return [rows.loc[rows["mae_ratio"].idxmax()] for _, rows in rivals.groupby("horizon")]

    @property
    def comparisons(self) -> list[str]:
        """For each horizon, a sentence on whether the candidates beat the best baseline."""
        lines = []
        for best in self.best_baselines:
            when = f" at horizon {best['horizon']}" if len(self.best_baselines) > 1 else ""
            lines.append(
                f"The candidates {verdict(best)} the best baseline{when}, "
                f"{BASELINES[best['method']]}: over {best['n_steps']} past steps their mean error "
                f"was {best['mae_ratio']:.2f} times as large ({self.level} interval "
                f"{best['ratio_lower']:.2f} to {best['ratio_upper']:.2f})."
            )
        return lines


def verdict(metrics: pd.Series) -> str:
    """How the candidates fare against the baseline in a row of the `metrics` table."""
    if metrics["ratio_lower"] > 1:
        return "lose to"
    return "beat" if metrics["ratio_upper"] < 1 else "do not clearly beat"


def _sureness(q_value: float) -> str:
    return next(words for limit, words in SURENESS.items() if q_value <= limit)


def _listed(names: list[str]) -> str:
    text = ", ".join(names[:LISTED])
    return f"{text} and {len(names) - LISTED} more" if len(names) > LISTED else text


def _parts_of(step: pd.Series, contributions: pd.DataFrame) -> pd.Series:
    """The parts that add up to one step's estimate, indexed by their names."""
    rows = contributions[contributions["time"] == step["time"]]
    rows = rows[rows["horizon"] == step["horizon"]]
    names = rows["series_id"].fillna(rows["part"].map(PARTS))
    return rows["value"].groupby(names).sum()


def _largest_moves(changes: pd.Series, uncertainty: float) -> list[Move]:
    """The largest changes and the sum of the rest, without those that round to zero."""
    changes = changes.sort_values(key=abs, ascending=False)
    if len(changes) > LISTED + 1:
        changes = pd.concat([changes[:LISTED], pd.Series({"The rest": changes[LISTED:].sum()})])
    largest = changes.abs().max() or 1
    moves = [
        Move(str(name), rounded(change, uncertainty, "+"), change / largest)
        for name, change in changes.items()
    ]
    visible = [move for move in moves if move.text.strip("+-0.")]
    return visible or moves[:1]
