"""Show a command's progress: a line for each step, and a bar for each long scan."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

BAR_WIDTH = 30
BAR_AFTER, LINE_EVERY = 1, 30  # seconds of a scan before a bar, and between plain lines in a log


class ProgressHandler(logging.Handler):
    """Records with a `share` redraw a bar on a terminal. In a log, a few of them become lines."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self.stream, self.is_terminal = stream, stream.isatty()
        self.started = self.last_line = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        now, text, end = time.monotonic(), record.getMessage(), "\n"
        if (share := getattr(record, "share", None)) is not None:
            seconds = getattr(record, "seconds", 0)
            if seconds < BAR_AFTER or not (self.is_terminal or now - self.last_line >= LINE_EVERY):
                return
            if self.is_terminal:
                text, end = f"{text} [{'#' * round(share * BAR_WIDTH):-<{BAR_WIDTH}}]", ""
            text += f" {share:.0%}"
            text += f", about {_duration(seconds * (1 - share) / share)} left" if share else ""
        self.last_line = now
        self.clear()
        print(f"[{now - self.started:5.1f} s] {text}", end=end, file=self.stream, flush=True)

    def clear(self) -> None:
        """Erase any bar."""
        print("\r\x1b[K" * self.is_terminal, end="", file=self.stream, flush=True)


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within this block, the package's log goes to standard error."""
    handler, log = ProgressHandler(sys.stderr), logging.getLogger("sparkbpa")
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        handler.clear()
        log.removeHandler(handler)
        log.setLevel(level)
