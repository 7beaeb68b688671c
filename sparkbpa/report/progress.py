"""Show a command's progress: a line for each step, and a bar for each long scan."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

BAR_WIDTH = 30
BAR_AFTER = 1  # seconds of a scan before its progress is shown
LINE_EVERY = 30  # seconds between a scan's lines in a log


class ProgressHandler(logging.Handler):
    """Records with a `share` redraw a bar on a terminal. In a log, a few of them become lines."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self.stream = stream
        self.is_terminal = stream.isatty()
        self.started = time.monotonic()
        self.last_line = self.started

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        share = getattr(record, "share", None)
        if share is None:
            self._write(text)
            return
        seconds = getattr(record, "seconds", 0)
        if seconds < BAR_AFTER:
            return
        progress = f"{share:.0%}"
        if share:
            progress += f", about {_duration(seconds * (1 - share) / share)} left"
        if self.is_terminal:
            bar = ("#" * round(share * BAR_WIDTH)).ljust(BAR_WIDTH, "-")
            self._write(f"{text} [{bar}] {progress}", end="")
        elif time.monotonic() - self.last_line >= LINE_EVERY:
            self._write(f"{text} {progress}")

    def clear(self) -> None:
        """Erase any bar."""
        if self.is_terminal:
            print("\r\x1b[K", end="", file=self.stream, flush=True)

    def _write(self, text: str, end: str = "\n") -> None:
        self.last_line = time.monotonic()
        self.clear()
        elapsed = self.last_line - self.started
        print(f"[{elapsed:5.1f} s] {text}", end=end, file=self.stream, flush=True)


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within this block, the package's log goes to standard error."""
    handler = ProgressHandler(sys.stderr)
    log = logging.getLogger("sparkbpa")
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        handler.clear()
        log.removeHandler(handler)
        log.setLevel(level)
