"""The list of left-out series, where it is too long for the driver."""

from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from sparkbpa.io.publishing.encoding import to_parquet
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import Cleaning
from sparkbpa.scan.first_scan import unusable
from sparkbpa.scan.pieces import Piece
from sparkbpa.spark.panel import SparkPanel


def left_out_parts(panel: SparkPanel, cleanings: Sequence[Cleaning]) -> Iterator[bytes]:
    """The series that some cleaning cannot use, by one more scan.

    They come as Parquet files that executors encode and the driver stores, so the two need share
    no disk.
    """

    def encoded(batches: Iterable[SeriesBatch]) -> Iterator[bytes]:
        reasons: dict[str, str] = {}
        for batch in batches:
            for cleaning in cleanings:
                reasons |= unusable(Piece(*cleaning(batch)))
        if reasons:
            yield to_parquet(pd.DataFrame([*reasons.items()], columns=["series_id", "reason"]))

    return panel.pipe(encoded).stream()
