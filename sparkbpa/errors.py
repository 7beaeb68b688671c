"""How the package tells users about their input: one exception, and notes on a run that goes on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


class InputError(ValueError):
    """Bad data or options. The message names the cause and the remedy; commands exit 2 on it."""


@dataclass
class Notes:
    """What a run decided, what it warns of, and which series and targets it left out and why."""

    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    targets_left_out: dict[str, str] = field(default_factory=dict)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


@contextmanager
def errors_in(name: str) -> Iterator[None]:
    """Start the message of any fault with the name of the file or table that is being read."""
    import pyarrow as pa  # slow to import, and scripts/submit.sh does without it

    try:
        yield
    except InputError as error:
        if str(error).startswith(name):
            raise
        raise InputError(f"{name}: {error}") from None
    except (OSError, pa.ArrowException) as error:
        cause = str(error).splitlines()[0]
        absent = isinstance(error, FileNotFoundError)
        remedy = "Every node needs it at that path" if absent else "Check it, or write it again"
        raise InputError(f"{name} cannot be read ({cause}). {remedy}.") from None


def changed_during_run(name: str) -> InputError:
    return InputError(
        f"{name} changed during the run. Run again once its writer has finished, or on a copy."
    )
