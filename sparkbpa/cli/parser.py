"""The flags and `--help`, both made from the declared options."""

import argparse
import re
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn

from sparkbpa.cli.catalog import COMMANDS, Command, option_names
from sparkbpa.errors import InputError
from sparkbpa.model.declaration import Option, flag, options_of
from sparkbpa.model.names import suggest
from sparkbpa.version import __version__


def parse_flags(argv: Sequence[str] | None) -> tuple[str, str | None, dict[str, Any]]:
    """The command's name, any config file, and the options given. Their values are still text."""
    flags = vars(_parser().parse_args(_with_negatives_attached(argv)))
    name = flags.pop("command")
    config = flags.pop("config")
    if flags.get("files") == [] and "candidates" not in flags and not config:
        # In `--target y.csv FILE`, argparse gives FILE to --target as well.
        targets = flags.get("target", [])
        flags |= {"target": targets[:1], "files": targets[1:]}
    files = flags.pop("files", None)
    if files:
        flags["candidates"] = [*files, *flags.get("candidates", ())]
    return name, config, flags


def _with_negatives_attached(argv: Sequence[str] | None) -> list[str]:
    """Turn `--limits -5,5` into `--limits=-5,5`, since argparse takes `-5,5` for a flag."""
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else argv:
        if words and words[-1].startswith("--") and re.match(r"-(inf|[\d.e]+),", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: "):
            known = {flag(name) for name in option_names(*COMMANDS.values())}
            unknown = message.split()[2].partition("=")[0]
            message += "." + suggest(unknown, known - {unknown}).rstrip("?")
        raise InputError(f"{message.rstrip('.')}. Run with --help for the options.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "sparkbpa",
        description=_opening("find the time series that stably predict a target", "select"),
        epilog="`sparkbpa COMMAND --help` lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        positional = {"rethreshold": "DIR ", "inspect": "FILE... ", "pack": "FILE... "}
        subparser = subparsers.add_parser(
            name,
            help=command.help,
            usage=f"%(prog)s {positional.get(name, '')}[options]",
            description=_opening(command.help, name),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            add_help=False,
        )
        _add_arguments(subparser, name, command)
    return parser


def _opening(purpose: str, name: str) -> str:
    return f"{purpose.capitalize()}.\n\nExample:\n  sparkbpa {name} {COMMANDS[name].example}"


def _add_arguments(parser: argparse.ArgumentParser, name: str, command: Command) -> None:
    """Add the common options first, and then the rest under their groups' headings."""
    section = cache(parser.add_argument_group)  # Each heading makes one section.
    common = section("Common options")
    if name == "rethreshold":
        common.add_argument("run", metavar="DIR", help="the --output of an earlier run")
    elif name in ("inspect", "pack"):
        common.add_argument("files", metavar="FILE", nargs="*", help="the same as --candidates")
    options = {option.name: option for option in options_of(*command.groups)}
    for option_name in command.common:
        _add_flag(common, options.pop(option_name))
    for option in options.values():
        _add_flag(section(option.heading), option)
    other = section("Other options")
    other.add_argument("--config", metavar="FILE", help="options in TOML; flags override them")
    other.add_argument("-h", "--help", action="help", help="show this help")


def _add_flag(section: Any, option: Option) -> None:
    """Add a flag whose value stays text, and which leaves no key behind if it is not given."""
    text = option.help
    settings: dict[str, Any] = {"default": argparse.SUPPRESS}
    if option.value_type is bool:
        settings["action"] = argparse.BooleanOptionalAction
    else:
        settings["metavar"] = _placeholder(option)
        if option.has_default:
            text += f" (default: {option.default})"
    if option.takes_several:
        settings |= {"action": "extend", "nargs": "+"}
    section.add_argument(flag(option.name), help=text.replace("%", "%%"), **settings)


def _placeholder(option: Option) -> str:
    if option.choices:
        return "|".join(option.choices)
    return {int: "N", float: "X"}.get(option.value_type, "TEXT")
