"""A rule of the product, and how to switch it off."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch


@dataclass(frozen=True)
class Rule:
    """A statistical rule or a speed trick."""

    name: str
    off: Mapping[str, Any]  # the dotted name of each constant or function, and its replacement
    test: str  # the id of a test that fails without the rule


@contextmanager
def without(*rules: Rule) -> Iterator[None]:
    """Switch some rules off in this process."""
    with ExitStack() as patches:
        for rule in rules:
            for name, replacement in rule.off.items():
                patches.enter_context(patch(name, replacement))
        yield
