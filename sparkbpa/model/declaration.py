"""How an option is declared and checked.

An option is a field of a dataclass, which is called its group. Its flag, config key, Python keyword
and entry in the reference all follow from that field. A group's `HEADING` is the title under which
`--help` lists its options, and its `check` method, if it has one, refuses bad combinations.
"""

import inspect
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from sparkbpa.errors import InputError
from sparkbpa.model.names import suggest


def option(
    default: Any, help: str, *, least: float | None = None, python_type: str | None = None
) -> Any:
    """Declare an option. Its type is str, int, float, bool, a Literal or a tuple of one of them.

    Parameters
    ----------
    default : object
        The value if the user gives none.
    help : str
        What it does, as `--help` shows it: in lower case, with no full stop.
    least : float, optional
        The smallest number allowed.
    python_type : str, optional
        The type that Python's help shows, if the keyword takes more than the field's type implies.
    """
    metadata = {"help": help, "least": least, "python_type": python_type}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Option:
    """Everything that one field declares. See `option` for the last three attributes."""

    name: str
    default: Any
    value_type: Any  # of one value: without `| None`, and without the tuple around several
    takes_several: bool
    heading: str
    help: str
    least: float | None
    python_type: str | None

    @property
    def choices(self) -> tuple[str, ...]:
        """The values of a Literal, or else nothing."""
        return get_args(self.value_type) if get_origin(self.value_type) is Literal else ()

    @property
    def has_default(self) -> bool:
        return self.default not in (None, ())


@cache
def options_of(*groups: type) -> tuple[Option, ...]:
    """The options of some groups, inherited ones included, in the order of their fields."""
    options = []
    for group in groups:
        hints = get_type_hints(group)
        for item in fields(group):
            value_type, takes_several = _value_type(hints[item.name])
            heading = _declaring_class(group, item.name).HEADING
            options.append(
                Option(item.name, item.default, value_type, takes_several, heading, **item.metadata)
            )
    return tuple(options)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def build(values: Mapping[str, Any], *groups: type) -> list[Any]:
    """Check the values and return one instance of each group, in order.

    Parameters
    ----------
    values : mapping
        The options by name, as text from flags or as Python values. None stands for the default.
    *groups : type
        The dataclasses that between them declare every one of those names.
    """
    given = {key.replace("-", "_"): value for key, value in values.items()}
    known = [declared.name for declared in options_of(*groups)]
    for key in given.keys() - known:
        hint = suggest(key, known) or " The help lists all the options."
        raise InputError(f"Unknown option {key!r}.{hint}")
    return [_instance(group, given) for group in groups]


def _value_type(hint: Any) -> tuple[Any, bool]:
    """The type of one of an option's values, and whether it takes several."""
    if get_origin(hint) in (Union, UnionType):
        hint = get_args(hint)[0]
    if get_origin(hint) is tuple:
        return get_args(hint)[0], True
    return hint, False


def _declaring_class(group: type, name: str) -> Any:
    return next(base for base in group.__mro__ if name in inspect.get_annotations(base))


def _instance(group: type, given: Mapping[str, Any]) -> Any:
    parsed = {}
    for declared in options_of(group):
        value = given.get(declared.name)
        if value is None:
            continue
        if declared.takes_several:
            parts = _split(declared, value)
            parsed[declared.name] = tuple(_parse(declared, part) for part in parts)
        else:
            parsed[declared.name] = _parse(declared, value)
    instance = group(**parsed)
    if hasattr(instance, "check"):
        instance.check()
    return instance


def _split(declared: Option, value: Any) -> list[Any]:
    """The single values in a mapping, a list, or text with commas."""
    if isinstance(value, Mapping):
        return [f"{key}={item}" for key, item in value.items()]
    is_collection = isinstance(value, Iterable) and not isinstance(value, str)
    items = list(value) if is_collection else [value]
    if declared.value_type is str:  # Names and paths may hold commas.
        return items
    parts: list[Any] = []
    for item in items:
        parts += item.split(",") if isinstance(item, str) else [item]
    return parts


def _parse(declared: Option, value: Any) -> Any:
    """One value, as the option's type."""
    if declared.value_type is Any:
        return value
    if declared.value_type == float | None:
        return _parse_limit(declared, value)
    if declared.choices:
        return _parse_choice(declared, value)
    if declared.value_type is bool:
        if not isinstance(value, bool):
            raise _refusal(declared, value, "true or false")
        return value
    if declared.value_type is str:
        if isinstance(value, (list, tuple, dict)):
            raise _refusal(declared, value, "one value")
        return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    return _parse_number(declared, value)


def _parse_choice(declared: Option, value: Any) -> str:
    if isinstance(value, bool):
        value = "on" if value else "off"
    if value not in declared.choices:
        raise _refusal(declared, value, "one of " + ", ".join(declared.choices))
    return value


def _parse_limit(declared: Option, value: Any) -> float | None:
    """A number that may be empty or infinite."""
    text = "" if value is None else str(value).strip()
    if text.lstrip("+-") == "inf":
        return float(text)
    return _parse_number(replace(declared, value_type=float), value) if text else None


def _parse_number(declared: Option, value: Any) -> float:
    expected = "a whole number" if declared.value_type is int else "a number"
    try:
        number = declared.value_type(value)
    except (TypeError, ValueError, OverflowError):
        raise _refusal(declared, value, expected) from None
    was_rounded = isinstance(value, numbers.Real) and number != value
    if isinstance(value, bool) or was_rounded or not math.isfinite(number):
        raise _refusal(declared, value, expected)
    if declared.least is not None and number < declared.least:
        raise _refusal(declared, value, f"{expected} of at least {declared.least:g}")
    return number


def _refusal(declared: Option, value: Any, expected: str) -> InputError:
    return InputError(f"{flag(declared.name)} takes {expected}, not {value!r}.")
