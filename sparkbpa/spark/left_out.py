"""Name the left-out series by one more pass, when they are too many for the driver."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkbpa.core.series import Cleaning
from sparkbpa.core.survey import usable
from sparkbpa.dataset import Dataset
from sparkbpa.result import Result
from sparkbpa.spark.panel import SparkPanel

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def left_out_frame(result: Result, data: Dataset) -> tuple[Result, DataFrame | None]:
    """The result with only the readers' own rows in `left_out`, and a frame of all the others."""
    manifest, panel = result.manifest, data.panel
    if len(result.left_out) >= sum(manifest["left_out"].values()) or not isinstance(
        panel, SparkPanel
    ):
        return result, None
    observed = data.observed[data.observed < data.steps_until(manifest["selected_until"])]
    cleaning = Cleaning(manifest["settings"]["transform"], observed)
    decode = panel.decode

    def name(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for tile in decode(batches):
            if reasons := usable(cleaning, tile)[2]:
                yield pa.record_batch([[*reasons], [*reasons.values()]], ["series_id", "reason"])

    own = result.left_out[result.left_out["series_id"].isin(data.left_out)]
    frame = panel.frame.mapInArrow(name, "series_id string, reason string")
    return replace(result, left_out=own), frame
