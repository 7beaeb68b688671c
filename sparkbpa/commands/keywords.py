"""What makes the commands' options read well as Python keywords: in help, and in errors."""

import inspect
import re
import textwrap
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import ParamSpec, TypeVar

from sparkbpa.errors import InputError
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions

P = ParamSpec("P")
R = TypeVar("R")

OPTIONS = {
    f.name: f for group in (ReadOptions, SelectOptions, NowcastOptions) for f in fields(group)
}
_KEYWORDS = {*OPTIONS, "output", "append", "p", "iid"}
_SWITCHES = {name for name, item in OPTIONS.items() if "bool" in str(item.type)} | {"append", "iid"}
# Quoted text is the user's own and `sparkbpa ...` is a command, so neither changes.
_VERBATIM = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)|`sparkbpa[^`]*`"""
_VALUE = r"-?\d+(?:\.\d+)?(?:e-\d+)?|PT?\d\w+|on|off|zero|missing|log|log1p|paper|point|comma"
_FLAG = re.compile(rf"{_VERBATIM}|--(no-)?([a-z][a-z-]*)(?:[ =]({_VALUE})\b(?!,\d))?")


def as_keywords(text: str) -> str:
    """A message with each flag, and any value that follows it, written as a keyword."""

    def keyword(found: re.Match[str]) -> str:
        name, value = (found[2] or "").replace("-", "_"), found[3]
        if name not in _KEYWORDS:
            return found[0]
        if name in _SWITCHES:
            return f"{name}={not found[1]}"
        value = repr(value) if value and value[0].isalpha() else value
        return f"{name}={value}" if value else name

    return _FLAG.sub(keyword, text)


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Finish a function of the API.

    Its errors name keywords. The `{options}` line of its docstring becomes a description of each
    option that the docstring does not describe itself, from the text that `--help` shows.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except InputError as error:
            if (message := as_keywords(str(error))) != str(error):
                error.args, error.__notes__ = (message,), [f"On the command line: {error}"]
            raise

    text, entries = inspect.getdoc(function) or "", []
    for name, parameter in inspect.signature(function).parameters.items():
        if name in OPTIONS and f"\n{name} : " not in text:
            words = as_keywords(OPTIONS[name].metadata["help"])
            body = textwrap.indent(textwrap.fill(f"{words[0].upper()}{words[1:]}.", 88), "    ")
            entries.append(f"{name} : {parameter.annotation}\n{body}")
    call.__doc__ = text.replace("{options}", "\n".join(entries))
    return call
