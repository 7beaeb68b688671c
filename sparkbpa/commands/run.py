"""What each command does, from a mapping of options to a result. The API and the CLI call these."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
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
from sparkbpa.model.dataset import Dataset, TargetData
from sparkbpa.model.declaration import build
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.records import Run, RunRecord
from sparkbpa.model.refusals import Refusals
from sparkbpa.model.select_options import SelectOptions, Threshold
from sparkbpa.model.separate import joined, on_grid, with_left_out_warnings
from sparkbpa.model.series import CONSTANT, SPARSE, UNDEFINED, Cleaning
from sparkbpa.model.stages import stage
from sparkbpa.model.tables import Tables
from sparkbpa.model.workers import call_each
from sparkbpa.nowcasting import run as nowcasts
from sparkbpa.nowcasting.horizon import training_targets
from sparkbpa.nowcasting.stored import check_training_share, inherited
from sparkbpa.report.html import render
from sparkbpa.spark.checked import CheckedPanel
from sparkbpa.spark.jobs import cached, releasing_caches
from sparkbpa.spark.session import SessionFactory, is_spark_frame, session, session_for
from sparkbpa.stability import algorithm
from sparkbpa.stability.plan import PLANNING, plan_each_group
from sparkbpa.stability.threshold import with_threshold

log = logging.getLogger("sparkbpa")

Options = dict[str, Any]  # every option of a command, with `candidates`, `output` and `spark`


@releasing_caches()
def select(options: Options) -> Tables:
    job, (selecting,) = Job.of(options, SelectOptions)
    _check_selector(selecting)
    history = max(selecting.lags, default=0)
    data = job.read(selecting.separate, history=history)
    parts = data.parts(selecting.separate, history)
    refusals = Refusals()
    calls = [partial(plan_each_group, part, replace(selecting, separate=False)) for part in parts]
    plans = refusals.sift(chain(*call_each(data.panel.workers, PLANNING, calls)))
    outcomes = algorithm.select(data.panel, plans)
    runs = refusals.sift(zip([plan.targets for plan in plans], outcomes, strict=True))
    return job.finish(runs, parts, data, refusals, selecting.separate)


@releasing_caches()
def nowcast(options: Options) -> Tables:
    earlier = options.get("selection")
    if isinstance(earlier, Tables):
        options["selection"] = "a Result"  # The manifest records this in place of a path.
    job, (selecting, nowcasting) = Job.of(options, SelectOptions, NowcastOptions)
    _check_selector(selecting)
    shortest = nowcasting.horizons[0]
    longest = nowcasting.horizons[-1]
    stored = None
    if nowcasting.selection:
        if not isinstance(earlier, Tables):
            earlier = load(nowcasting.selection, job.session())
        stored = Run.of(earlier)
        check_training_share(nowcasting, stored.record)
        selecting = inherited(selecting, stored.record, shortest)
        job = job.with_delays_of(stored.record)
    # The lags are those of the shortest horizon, and each longer horizon looks further back.
    history = max(selecting.lags, default=shortest) + longest - shortest
    data = job.read(
        selecting.separate,
        history=history,
        ahead=longest,
        with_begun_step=True,
        in_training=partial(
            training_targets, options=nowcasting, stored=stored, separate=selecting.separate
        ),
    )
    if stored:
        data = data.without_targets(stored.record.targets_left_out)
    parts = data.parts(selecting.separate, history)
    refusals = Refusals()
    for_each_part = replace(selecting, separate=False)
    runs = nowcasts.nowcast(data, parts, for_each_part, nowcasting, stored, refusals)
    return job.finish(runs, parts, data, refusals, selecting.separate)


def rethreshold(options: Options) -> Tables:
    result_or_path = options.pop("run", None)
    output = options.pop("output", None)
    spark = options.pop("spark", None)
    (threshold,) = build(options, Threshold)
    if threshold == Threshold():
        raise InputError("Say what to change, such as --phi, --max-false, --score or --confirm.")
    if threshold.phi and threshold.has_budget and not threshold.confirm:
        raise InputError("The run has fixed q, so give --phi or --max-false, not both.")
    earlier = result_or_path if isinstance(result_or_path, Tables) else load(result_or_path, spark)
    record, tables = with_threshold(Run.of(earlier), threshold)
    # The nowcasts and the changes since the last run both rest on the earlier stable set.
    tables = replace(tables, nowcasts=None, metrics=None, quantiles=None, contributions=None)
    tables.manifest.pop("changes", None)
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


def _check_paths(key: str, items: Sequence[Any]) -> None:
    if not all(isinstance(item, (str, os.PathLike)) for item in items):
        raise InputError(f"--{key} takes several paths, but only one DataFrame. Join them first.")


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
        output = options.pop("output", None)
        given_spark = options.pop("spark", None)
        frames = {}
        for key in ("candidates", "target"):
            given = options.get(key)
            if isinstance(given, (list, tuple)):
                _check_paths(key, given)
            elif not isinstance(given, (str, os.PathLike, type(None))):
                frames[key] = options.pop(key)
        # The candidates are cached first, so that a target that is made of them uses their cache.
        for frame in filter(is_spark_frame, frames.values()):
            cached(frame)
        reading, *rest = build(options, ReadOptions, *groups)
        reading = replace(reading, delays=spelt_out(reading.delays, read_text))
        spark = session_for(given_spark, *frames.values())
        if spark is None and needs_spark(reading):
            spark = cache(session)
        folder = None if output is None else os.fspath(output)
        return Job(reading, frames, folder, spark), rest

    def with_delays_of(self, stored: RunRecord) -> "Job":
        """A stored selection's series stay as late as they were, unless this job says otherwise."""
        if self.reading.delays or not stored.reading:
            return self
        return replace(self, reading=replace(self.reading, delays=stored.reading.delays))

    def session(self) -> Any:
        return self.spark() if self.spark else None

    def read(self, all_targets: bool, **details: Any) -> Dataset:
        """The data, with the `details` that `io.read` takes. A bad output is refused here too."""
        data = read(self.reading, self.spark, **self.frames, **details, all_targets=all_targets)
        if self.output is not None:
            check_output(self.output, self.session())
        log.info("Read %d steps, from %s to %s", len(data.times), data.label(0), data.label(-1))
        return data

    def finish(
        self,
        runs: Sequence[Run],
        parts: Sequence[TargetData],
        data: Dataset,
        refusals: Refusals,
        separate: bool,
    ) -> Tables:
        """The runs on the parts of the data as one result, published if there is an output."""
        record, tables = _as_one(runs, data, refusals, separate)
        result = Run(replace(record, reading=self.reading), tables).result()
        if self.output is None:
            return result
        more_left_out = None
        has_unlisted = len(result.left_out) < sum(record.left_out.values())
        if has_unlisted and isinstance(data.panel, CheckedPanel):
            # The driver holds only some of the unusable series' names, so the executors list them.
            cleanings = _cleanings(runs, parts)
            more_left_out = left_out_parts(data.panel.unchecked(), cleanings)
            is_listed_again = result.left_out["reason"].isin([CONSTANT, SPARSE, UNDEFINED])
            result = replace(result, left_out=result.left_out[~is_listed_again])
        with stage("Publishing"):
            return publish(result, self.output, render, self.session(), more_left_out=more_left_out)


def _as_one(runs: Sequence[Run], data: Dataset, refusals: Refusals, separate: bool) -> Run:
    """The selections' runs as one, which lists the targets that are left out."""
    left_out = data.targets_left_out | dict(sorted(refusals.reasons.items()))
    runs = [Run(replace(record, targets_left_out=left_out), tables) for record, tables in runs]
    if len(runs) == 1 and not (separate and left_out):
        return with_left_out_warnings(runs[0])
    return joined([on_grid(run, data) for run in runs], data.target_names, separate)


def _cleanings(runs: Sequence[Run], parts: Sequence[TargetData]) -> list[Cleaning]:
    """How the runs transformed the candidates, and on which steps they judged them usable."""
    part_of = {name: part for part in parts for name in part.target_names}
    cleanings = set()
    for record, _ in runs:
        part = part_of[next(iter(record.targets))]
        n_steps = part.steps_until(record.selected_until, "")
        cleanings.add(part.cleaning(str(record.method.transform), n_steps))
    return list(cleanings)
