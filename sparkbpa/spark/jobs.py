"""Being a good guest in a Spark session: named jobs, plain failures, and no cache left behind."""

from __future__ import annotations

import re
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

from sparkbpa.errors import InputError, changed_during_run
from sparkbpa.model.stages import current_stage
from sparkbpa.spark.tasks import is_classic

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

DESCRIPTION = "spark.job.description"
_FILE_IS_GONE = re.compile(r"FILE_NOT_EXIST|underlying files have been updated")
_CANCELLED = re.compile(r"SPARK_JOB_CANCELLED|OPERATION_CANCELED|Job \d+ cancelled")

_releases: ContextVar[ExitStack | None] = ContextVar("releases", default=None)


@contextmanager
def running_jobs(spark: SparkSession) -> Iterator[None]:
    """Every call that can start a Spark job belongs in this block.

    The job takes the current stage as its description. It stays in the caller's job group, so
    cancelling that group cancels the run.
    """
    stage = current_stage.get()
    try:
        with _described(spark, f"sparkbpa: {stage}"):
            yield
    except (InputError, CancelledError):
        raise
    except Exception as error:
        if _CANCELLED.search(str(error)):
            raise CancelledError(f'The run was cancelled, at the stage "{stage}".') from None
        if _FILE_IS_GONE.search(str(error)):
            raise changed_during_run("A file of the input") from None
        raise


@contextmanager
def _described(spark: SparkSession, description: str) -> Iterator[None]:
    """Spark Connect has no job descriptions, so there the description becomes a tag."""
    with ExitStack() as restore:
        if is_classic(spark):
            context = spark.sparkContext
            callers = context.getLocalProperty(DESCRIPTION)
            restore.callback(context.setLocalProperty, DESCRIPTION, callers)  # type: ignore[arg-type]
            context.setLocalProperty(DESCRIPTION, description)
        else:
            tag = description.replace(",", "")
            with suppress(Exception):  # a restricted session may refuse
                spark.addTag(tag)
                restore.callback(spark.removeTag, tag)
        yield


@contextmanager
def releasing_caches() -> Iterator[None]:
    """One run. Whatever is `cached` within it is released at its end, even after a failure."""
    with ExitStack() as releases:
        token = _releases.set(releases)
        try:
            yield
        finally:
            _releases.reset(token)


def cached(frame: DataFrame) -> DataFrame:
    """The same rows, computed only once in this run if the session allows.

    A DataFrame is a recipe, which each pass would follow again. One that the caller has cached
    stays as it is.
    """
    releases = _releases.get()
    with suppress(Exception):  # serverless sessions refuse, each in its own way
        level = frame.storageLevel
        if releases is not None and not (level.useMemory or level.useDisk):
            frame.persist()
            releases.callback(_release, frame)
    return frame


def _release(frame: DataFrame) -> None:
    with suppress(Exception):  # the session may have stopped
        frame.unpersist()
