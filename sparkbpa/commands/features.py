"""A run's stable predictors as the inputs of a model, computed from data that a user gives."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.io.selected_series import SeriesOnGrid, read_series
from sparkbpa.model.records import RunRecord
from sparkbpa.model.series import fill, lagged, transformed
from sparkbpa.model.tables import Tables
from sparkbpa.spark.features import to_spark_frame
from sparkbpa.spark.jobs import cached, releasing_caches
from sparkbpa.spark.session import is_spark_frame


class Feature(NamedTuple):
    """One column of the output."""

    series_id: str
    lag: int
    transform: str
    is_filled: bool


@releasing_caches()
def features(tables: Tables, candidates: Any) -> Any:
    """What `Result.features` returns."""
    if is_spark_frame(candidates):
        cached(candidates)
    record = RunRecord.from_manifest(tables.manifest)
    columns = _features_by_name(tables.selected, record)
    series_ids = list(dict.fromkeys(feature.series_id for feature in columns.values()))
    series = read_series(candidates, series_ids, record, {*tables.left_out["series_id"]})
    values = {name: _values(feature, series, record) for name, feature in columns.items()}
    frame = pd.DataFrame(values, index=series.index(), columns=list(columns), dtype=float)
    if is_spark_frame(candidates):
        return to_spark_frame(frame, candidates.sparkSession, series.grid.step)
    return frame


def _features_by_name(selected: pd.DataFrame, record: RunRecord) -> dict[str, Feature]:
    """The columns in the order of `selected`. Targets that agree on a predictor share one."""
    is_filled: dict[tuple[str, int, str], bool] = {}
    for target, series_id, lag in selected[["target", "series_id", "lag"]].to_numpy():
        key = (series_id, int(lag), _transform_of(target, record))
        # A run fills every series, except a target in its own regression.
        is_filled[key] = is_filled.get(key, False) or series_id != target
    n_transforms = Counter((series_id, lag) for series_id, lag, _ in is_filled)
    columns = {}
    for (series_id, lag, transform), filled in is_filled.items():
        name = f"{series_id}_lag{lag}"
        if n_transforms[series_id, lag] > 1:
            name = f"{name}_{transform}"
        columns[name] = Feature(series_id, lag, transform, filled)
    return columns


def _transform_of(target: str, record: RunRecord) -> str:
    """The transform of a target's run. Under `separate`, each target settles its own."""
    separate_run = record.targets[target].alone
    if separate_run:
        record = replace(record, method=separate_run.method)
    return str(record.transform_of_new_data)


def _values(feature: Feature, series: SeriesOnGrid, record: RunRecord) -> np.ndarray:
    """A feature's value at each step: transformed, then filled, then lagged."""
    raw = series.values[feature.series_id]
    values = transformed(raw, feature.transform)
    is_undefined = np.isfinite(raw) & ~np.isfinite(values)
    # The run never saw the steps before its start, so such values there count as missing.
    times = series.grid.times()
    refused = np.flatnonzero(is_undefined & times.since(str(record.start), "--start"))
    if len(refused):
        first = refused[0]
        raise InputError(
            f"The run's transform, {feature.transform}, is undefined for {feature.series_id!r}, "
            f"which is {raw[first]:g} at {times.show(times.wall[first])}. Correct that value or "
            "make it missing, or select again with a transform that allows it."
        )
    values = np.where(is_undefined, np.nan, values)
    if feature.is_filled:
        values = fill(values)
    return lagged(values, feature.lag)
