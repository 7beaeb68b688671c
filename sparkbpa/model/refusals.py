"""A target that cannot be used does not fail the others. It is left out, with the reason."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

from sparkbpa.errors import InputError

T = TypeVar("T")

Attempt = tuple[Collection[str], T | InputError]  # some targets, and how their work came out


def or_refusal(function: Callable[..., T], *arguments: Any) -> T | InputError:
    """The function's result, or else the InputError that it raised."""
    try:
        return function(*arguments)
    except InputError as error:
        return error


class Refusals:
    """The targets that a run has had to leave out so far."""

    def __init__(self) -> None:
        self.reasons: dict[str, str] = {}

    def sift(self, attempts: Iterable[Attempt[T]]) -> list[T]:
        """The results of the targets that were never refused.

        If there are none, the fault is likely to lie with the options, and is raised.
        """
        attempts = list(attempts)
        errors = []
        for targets, outcome in attempts:
            if isinstance(outcome, InputError):
                errors.append(outcome)
                self.reasons = dict.fromkeys(targets, str(outcome)) | self.reasons
        results = [
            outcome
            for targets, outcome in attempts
            if not isinstance(outcome, InputError) and self.reasons.keys().isdisjoint(targets)
        ]
        if not results:
            raise errors[0]
        return results
