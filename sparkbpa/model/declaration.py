"""Options are dataclass fields; flags, TOML keys and keyword arguments all come from them."""

import argparse
import math
import numbers
import os
import types
import typing
from collections.abc import Iterable, Mapping
from dataclasses import field, fields
from typing import Any, Literal

from sparkbpa.errors import InputError
from sparkbpa.model.names import suggest


def option(default: Any, help: str, *, least: float | None = None) -> Any:
    """Declare an option. Its type is str, int, float, bool, a Literal or a tuple of one of them."""
    return field(default=default, metadata={"help": help, "least": least})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_flags(parser: argparse.ArgumentParser, group: type) -> None:
    """Add a group's flags. Values stay text for `build`, and absent flags leave no trace."""
    section = parser.add_argument_group((group.__doc__ or "").splitlines()[0].rstrip("."))
    hints = typing.get_type_hints(group)
    for item in fields(group):
        kind, many = _kind(hints[item.name])
        extra: dict[str, Any] = {"metavar": {int: "N", float: "X"}.get(kind, "TEXT")}
        if kind is bool:
            extra = {"action": argparse.BooleanOptionalAction}
        elif typing.get_origin(kind) is Literal:
            extra = {"metavar": "|".join(typing.get_args(kind))}
        if many:
            extra |= {"action": "extend", "nargs": "+"}
        text = item.metadata["help"]
        if item.default not in (None, ()) and kind is not bool:
            text += f" (default: {item.default})"
        section.add_argument(
            flag(item.name), default=argparse.SUPPRESS, help=text.replace("%", "%%"), **extra
        )


def build(values: Mapping[str, Any], *groups: type) -> list[Any]:
    """Check the values and return one instance of each group, in order."""
    given = {key.replace("-", "_"): value for key, value in values.items()}
    known = [item.name for group in groups for item in fields(group)]
    for key in given.keys() - known:
        hint = suggest(key, known) or " The help lists all the options."
        raise InputError(f"Unknown option {key!r}.{hint}")
    return [_instance(group, given) for group in groups]


def _instance(group: type, given: Mapping[str, Any]) -> Any:
    hints = typing.get_type_hints(group)
    chosen = {}
    for item in fields(group):
        if (value := given.get(item.name)) is None:
            continue
        kind, many = _kind(hints[item.name])
        parts = _parts(value, kind) if many else [value]
        parsed = [_parse(item.name, part, kind, item.metadata["least"]) for part in parts]
        chosen[item.name] = tuple(parsed) if many else parsed[0]
    instance = group(**chosen)
    if hasattr(instance, "check"):  # a group may refuse a combination of its options
        instance.check()
    return instance


def _kind(hint: Any) -> tuple[Any, bool]:
    """An option's element type, and whether it takes several."""
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        hint = typing.get_args(hint)[0]
    many = typing.get_origin(hint) is tuple
    return (typing.get_args(hint)[0] if many else hint), many


def _parts(value: Any, kind: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [f"{key}={item}" for key, item in value.items()]
    parts = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if kind is str:  # names and paths may hold commas
        return parts
    return [bit for part in parts for bit in (part.split(",") if isinstance(part, str) else [part])]


def _parse(name: str, value: Any, kind: Any, least: float | None) -> Any:
    def refuse(expected: str) -> InputError:
        return InputError(f"{flag(name)} takes {expected}, not {value!r}.")

    if kind is Any:
        return value
    if typing.get_origin(kind) is Literal:
        choices = typing.get_args(kind)
        value = ("on" if value else "off") if isinstance(value, bool) else value
        if value not in choices:
            raise refuse("one of " + ", ".join(choices))
        return value
    if kind is bool:
        if not isinstance(value, bool):
            raise refuse("true or false")
        return value
    if kind is str:
        if isinstance(value, (list, tuple, dict)):
            raise refuse("one value")
        return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    expected = "a whole number" if kind is int else "a number"
    try:
        number = kind(value)
    except (TypeError, ValueError, OverflowError):
        raise refuse(expected) from None
    rounded = isinstance(value, numbers.Real) and number != value
    if isinstance(value, bool) or rounded or not math.isfinite(number):
        raise refuse(expected)
    if least is not None and number < least:
        raise refuse(f"{expected} of at least {least:g}")
    return number
