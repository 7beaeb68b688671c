"""Which stable predictors are still active: the column, and the warning about the others."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from sparkbpa.model.records import Activity, Run, RunRecord, Time
from sparkbpa.stability.scores import predictors_in, unit_ids

NAMED = 5  # in a warning
OPENING = "Stable predictors for"  # of that warning


def with_activity(run: Run) -> Run:
    """The run with `active` in its scores, and a warning for each target that lost a predictor."""
    record = run.record
    scores = run.tables.scores
    active = pd.Series(pd.NA, scores.index, "boolean")
    for name, target in record.targets.items():
        if target.activity is None:  # The run was stored without it.
            continue
        stable = scores[scores["selected"] & (scores["target"] == name)]
        stopped = {(each.series_id, each.lag) for each in target.activity if each.has_stopped}
        units = unit_ids(stable)
        stopped_units = units[[key in stopped for key in predictors_in(stable)]]
        active[stable.index] = ~units.isin(stopped_units)
    scores = scores.assign(active=active)

    warnings = [text for text in record.warnings if not text.startswith(OPENING)]
    warnings += _stop_warnings(record, scores)
    return Run(replace(record, warnings=tuple(warnings)), replace(run.tables, scores=scores))


def with_stopped_set(run: Run, target: str, time: Time) -> Run:
    """The run in which all of a target's stable predictors had stopped by about that `time`."""
    record = run.record
    scores = run.scores_of(target)
    stable = scores[scores["selected"]]
    activity = {(each.series_id, each.lag): each for each in record.targets[target].activity or ()}
    for _, unit in stable.groupby(unit_ids(stable)):
        keys = predictors_in(unit)
        key = next((key for key in keys if key in activity), keys[0])
        before = activity.get(key, Activity(*key, strength=(), stopped=None))
        activity[key] = before if before.has_stopped else before._replace(stopped=time)
    targets = record.targets | {
        target: replace(record.targets[target], activity=tuple(activity.values()))
    }
    return with_activity(Run(replace(record, targets=targets), run.tables))


def _stop_warnings(record: RunRecord, scores: pd.DataFrame) -> Iterator[str]:
    """One warning for each target that has a stable predictor which is not `active`."""
    inactive = scores[scores["active"].eq(False).fillna(False)]
    for name, target in record.targets.items():
        keys = predictors_in(inactive[inactive["target"] == name])
        stops = [
            f"{each.series_id!r} about {each.stopped}"
            for each in target.activity or ()
            if each.has_stopped and (each.series_id, each.lag) in keys
        ]
        if stops:
            more = " and more" if len(stops) > NAMED else ""
            yield (
                f"{OPENING} {name} have stopped working: {'; '.join(stops[:NAMED])}"
                f"{more}. To find what predicts it now, select again with that date as --start."
            )
