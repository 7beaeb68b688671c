"""The stage that a run is in. The log shows it, and every Spark job takes it as its description."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("sparkbpa")

current_stage: ContextVar[str] = ContextVar("stage", default="Reading the data")


@contextmanager
def stage(description: str) -> Iterator[None]:
    """Name the work within this block, in a few words such as "Counting votes"."""
    log.info("%s", description)
    token = current_stage.set(description)
    try:
        yield
    finally:
        current_stage.reset(token)
