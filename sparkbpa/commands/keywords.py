"""The options as Python keywords: in signatures, in docstrings and in error messages."""

import inspect
import re
import textwrap
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from sparkbpa.errors import InputError
from sparkbpa.model.declaration import Option, options_of
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions

P = ParamSpec("P")
R = TypeVar("R")
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = options_of(ReadOptions, SelectOptions, NowcastOptions)
# Beside the options, these hold the flags that are plain parameters of `pack` and `bound`.
_KEYWORDS = {option.name for option in _OPTIONS} | {"output", "append", "p", "iid"}
_SWITCHES = {option.name for option in _OPTIONS if option.value_type is bool} | {"append", "iid"}
# Quoted text is the user's own and `sparkbpa ...` is a command, so neither changes.
_VERBATIM = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)|`sparkbpa[^`]*`"""
_VALUE = r"-?\d+(?:\.\d+)?(?:e-\d+)?|PT?\d\w+|on|off|zero|missing|log|log1p|paper|point|comma"
_FLAG = re.compile(
    rf"{_VERBATIM}|--(?P<no>no-)?(?P<name>[a-z][a-z-]*)(?:[ =](?P<value>{_VALUE})\b(?!,\d))?"
)


def as_keywords(text: str) -> str:
    """A message with each flag, and any value that follows it, written as a keyword."""
    return _FLAG.sub(_as_keyword, text)


def _as_keyword(match: re.Match[str]) -> str:
    name = (match["name"] or "").replace("-", "_")
    value = match["value"]
    if name not in _KEYWORDS:
        return match[0]
    if name in _SWITCHES:
        return f"{name}={not match['no']}"
    if value is None:
        return name
    is_text = value[0].isalpha()
    return f"{name}={value!r}" if is_text else f"{name}={value}"


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Make the errors of a function of the API name keywords in place of flags."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except InputError as error:
            with_flags = str(error)
            with_keywords = as_keywords(with_flags)
            if with_keywords != with_flags:
                error.args = (with_keywords,)
                error.__notes__ = [f"On the command line: {with_flags}"]
            raise

    return call


def takes_options(*groups: type) -> Callable[[Function], Function]:
    """Show a function's `**options` as the keywords that some groups declare.

    They replace `**options` in its signature, and the `{options}` line in its docstring. An option
    that the function names as a parameter is left for the function to describe.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        named = dict(signature.parameters)
        del named["options"]
        options = [option for option in options_of(*groups) if option.name not in named]
        parameters = [*named.values(), *map(_parameter, options)]
        function.__signature__ = signature.replace(parameters=parameters)
        entries = "\n".join(map(_docstring_entry, options))
        function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", entries)
        return function

    return decorate


def python_type(option: Option) -> str:
    """The annotation of an option's keyword."""
    if option.python_type:
        return option.python_type
    if option.choices:
        single = f"Literal[{', '.join(map(repr, option.choices))}]"
    else:
        single = option.value_type.__name__
    types = [single]
    if "on" in option.choices:  # True and False stand for "on" and "off".
        types.append("bool")
    if option.takes_several:
        types.append(f"Sequence[{single}]")
    if option.default is None:
        types.append("None")
    return " | ".join(types)


def description(option: Option) -> str:
    """An option's help as a sentence that names keywords."""
    text = as_keywords(option.help)
    return f"{text[0].upper()}{text[1:]}."


def _parameter(option: Option) -> inspect.Parameter:
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=option.default,
        annotation=python_type(option),
    )


def _docstring_entry(option: Option) -> str:
    body = textwrap.indent(textwrap.fill(description(option), 88), "    ")
    return f"{option.name} : {python_type(option)}\n{body}"
