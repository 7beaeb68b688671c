"""Many targets at a glance: a row for each, and the predictors that most of them share."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from sparkbpa.model.own_names import OwnNames, shown
from sparkbpa.model.records import Run
from sparkbpa.model.separate import is_about
from sparkbpa.report.answers import Answer

MOST_SHARED = 10  # predictors that are listed


@dataclass(frozen=True)
class Overview:
    """A run, with an answer for each of its targets."""

    run: Run
    answers: Sequence[Answer]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The targets' rows as text, and then one for each that was left out."""
        rows = [self._row(answer) for answer in self.answers]
        for name in self.run.record.targets_left_out:
            rows.append({"Target": name, "Warnings": "left out"})
        return pd.DataFrame(rows).fillna("")

    def _row(self, answer: Answer) -> dict[str, str]:
        row = {"Target": answer.target}
        newest = answer.newest
        if newest:
            row["Time"] = newest.time
            row["Estimate"] = newest.estimate
            row[f"{answer.level} interval"] = newest.interval
            baselines = answer.best_baselines
            row["Error over baseline's"] = f"{baselines[0]['mae_ratio']:.2f}" if baselines else ""
        stable = answer.stable
        row["Stable"] = str(len(stable))
        row["Led by"] = stable["series_id"].iloc[0] if len(stable) else ""
        if not newest:
            row["How sure"] = stable["sureness"].iloc[0] if len(stable) else ""
        row["Warnings"] = str(len(self.own_warnings[answer.target]))
        return row

    @cached_property
    def own_warnings(self) -> dict[str, list[str]]:
        """For each target, the warnings that do not hold for all."""
        is_separate = self.run.record.method.separate
        counts = Counter(
            text for answer in self.answers for text in set(answer.run.record.warnings)
        )
        return {
            answer.target: [
                text
                for text in answer.run.record.warnings
                if is_about(text, answer.target)
                or (is_separate and counts[text] < len(self.answers))
            ]
            for answer in self.answers
        }

    @property
    def other_warnings(self) -> list[str]:
        """The run's warnings that are no single target's."""
        own: set[str] = set()
        for target, texts in self.own_warnings.items():
            own.update(texts, (f"{target}: {text}" for text in texts))
        return [text for text in self.run.record.warnings if text not in own]

    @cached_property
    def shared(self) -> pd.DataFrame:
        """The series that are stable for the most targets. Each one's own copy counts as one."""
        names = OwnNames(list(self.run.record.targets))
        targets_by_series = defaultdict(set)
        for target, series_id in self.run.tables.selected[["target", "series_id"]].to_numpy():
            targets_by_series[series_id].add(target)
            for owner, query in names.queries(series_id):
                if owner == target:
                    targets_by_series[shown(query)].add(target)
        rows = [(name, len(targets)) for name, targets in targets_by_series.items()]
        rows = sorted((row for row in rows if row[1] > 1), key=lambda row: (-row[1], row[0]))
        return pd.DataFrame(rows[:MOST_SHARED], columns=["Shared predictor", "Stable for targets"])


def overview(run: Run, answers: Sequence[Answer]) -> Overview | None:
    """None for a run that was asked about one target."""
    n_targets = len(answers) + len(run.record.targets_left_out)
    return Overview(run, answers) if n_targets > 1 else None
