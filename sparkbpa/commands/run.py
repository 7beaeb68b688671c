"""What each command does, from a mapping of options to a result. The API and the CLI call these."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from sparkbpa.errors import InputError
from sparkbpa.io import inspect as inspection
from sparkbpa.io.formats.open import needs_spark
from sparkbpa.io.packing import pack as packing
from sparkbpa.io.publishing.left_out import left_out_parts
from sparkbpa.io.publishing.publish import check_output, load, publish
from sparkbpa.io.publishing.storage import read_text
from sparkbpa.io.read import read
from sparkbpa.io.time.delays import spelt_out
from sparkbpa.lasso.selectors import Custom, base_selector
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.declaration import build
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.records import Run
from sparkbpa.model.select_options import SelectOptions, Threshold
from sparkbpa.model.separate import joined, on_grid
from sparkbpa.model.series import CONSTANT, SPARSE, UNDEFINED
from sparkbpa.model.stages import stage
from sparkbpa.model.tables import Tables
from sparkbpa.nowcasting import run as nowcasts
from sparkbpa.nowcasting.stored import inherited
from sparkbpa.report.html import render
from sparkbpa.spark.checked import CheckedPanel
from sparkbpa.spark.jobs import cached, releasing_caches
from sparkbpa.spark.session import SessionFactory, is_spark_frame, session, session_for
from sparkbpa.stability import algorithm
from sparkbpa.stability.plan import Plan
from sparkbpa.stability.threshold import with_threshold

log = logging.getLogger("sparkbpa")

Options = dict[str, Any]  # every option of a command, with `candidates`, `output` and `spark`


@releasing_caches()
def select(options: Options) -> Tables:
    job, (method,) = Job.of(options, SelectOptions)
    _check_selector(method)
    data = job.read(method.separate, history=(history := max(method.lags, default=0)))
    parts = data.for_each_target(history) if method.separate else [data]
    plans = [Plan(part, replace(method, separate=False)) for part in parts]
    runs = algorithm.select(data.panel, plans)
    return job.finish(runs, parts, data)


@releasing_caches()
def nowcast(options: Options) -> Tables:
    job, (method, nowcasting) = Job.of(options, SelectOptions, NowcastOptions)
    _check_selector(method)
    stored = Run.of(load(nowcasting.selection, job.session())) if nowcasting.selection else None
    method = inherited(method, stored.record) if stored else method
    longest, shortest = nowcasting.ahead, nowcasting.horizons[0]
    history = max(method.lags, default=shortest) + longest - shortest
    data = job.read(method.separate, history=history, ahead=longest, with_begun_step=True)
    parts = data.for_each_target(history) if method.separate else [data]
    runs = nowcasts.nowcast(parts, replace(method, separate=False), nowcasting, stored)
    return job.finish(runs, parts, data)


def rethreshold(options: Options) -> Tables:
    old, output, spark = (options.pop(key, None) for key in ("run", "output", "spark"))
    (rule,) = build(options, Threshold)
    if rule == Threshold():
        raise InputError("Say what to change, such as --phi, --max-false, --score or --confirm.")
    if rule.phi and rule.has_budget and not rule.confirm:
        raise InputError("The run has fixed q, so give --phi or --max-false, not both.")
    old = old if isinstance(old, Tables) else load(old, spark)
    record, tables = with_threshold(Run.of(old), rule)
    tables = replace(tables, nowcasts=None, metrics=None, quantiles=None, contributions=None)
    tables.manifest.pop("changes", None)  # they were those of the old stable set
    result = Run(replace(record, job="select"), tables).result()
    return result if output is None else publish(result, os.fspath(output), render, spark)


@releasing_caches()
def inspect(options: Options) -> dict[str, Any]:
    job, _ = Job.of(options)
    return inspection.inspect(job.reading, job.spark, candidates=job.frames.get("candidates"))


@releasing_caches()
def pack(options: Options) -> dict[str, Any]:
    append = options.pop("append", False)
    job, _ = Job.of(options)
    frame = job.frames.get("candidates")
    with stage("Packing"):
        return packing.pack(job.reading, str(job.output), job.spark, append, candidates=frame)


def _check_selector(options: SelectOptions) -> None:
    """Refuse an unusable selector before any data are read."""
    if isinstance(base_selector(options), Custom) and options.lambda_rule == "shared":
        raise InputError("Your own selector has no lambda to share. Use --lambda-rule per-fit.")


@dataclass(frozen=True)
class Job:
    """Where a command's input is, where its output goes, and which Spark session it runs on."""

    reading: ReadOptions
    frames: dict[str, Any]  # the candidates or the target, if they were given as data frames
    output: str | None
    spark: SessionFactory | None  # None if this process does all the work

    @staticmethod
    def of(options: Options, *groups: type) -> "tuple[Job, list[Any]]":
        """The job, and an instance of each further group of options."""
        output, spark = options.pop("output", None), options.pop("spark", None)
        paths = (str, os.PathLike, list, tuple, type(None))
        given = [key for key in ("candidates", "target") if not isinstance(options.get(key), paths)]
        frames = {key: options.pop(key) for key in given}
        # The candidates are cached first, so that a target that is made of them uses their cache.
        for frame in filter(is_spark_frame, frames.values()):
            cached(frame)
        reading, *rest = build(options, ReadOptions, *groups)
        reading = replace(reading, delays=spelt_out(reading.delays, read_text))
        spark = session_for(spark, *frames.values()) or (needs_spark(reading) and cache(session))
        return Job(reading, frames, output and os.fspath(output), spark or None), rest

    def session(self) -> Any:
        return self.spark() if self.spark else None

    def read(self, all_targets: bool, **margins: Any) -> Dataset:
        data = read(self.reading, self.spark, **self.frames, **margins, all_targets=all_targets)
        if self.output is not None:
            check_output(self.output, self.session())
        log.info("Read %d steps, from %s to %s", len(data.times), data.label(0), data.label(-1))
        return data

    def finish(self, runs: Sequence[Run], parts: Sequence[Dataset], data: Dataset) -> Tables:
        """The runs on the parts of the data as one result, published if there is an output."""
        record, tables = joined([on_grid(run, data) for run in runs]) if len(runs) > 1 else runs[0]
        result, more = Run(replace(record, reading=self.reading), tables).result(), None
        if self.output is None:
            return result
        unlisted = len(result.left_out) < sum(record.left_out.values())
        if unlisted and isinstance(data.panel, CheckedPanel):
            cleanings = {
                part.cleaning(str(own.method.transform), part.steps_until(own.selected_until, ""))
                for (own, _), part in zip(runs, parts, strict=True)
            }
            more = left_out_parts(data.panel.unchecked(), [*cleanings])
            listed = result.left_out[~result.left_out["reason"].isin([CONSTANT, SPARSE, UNDEFINED])]
            result = replace(result, left_out=listed)
        with stage("Publishing"):
            return publish(result, self.output, render, self.session(), more_left_out=more)
