"""The `sparkbpa` command and the Spark jobs: from flags and a TOML file to `commands`."""

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any, NoReturn

from sparkbpa.commands import run as commands
from sparkbpa.errors import InputError
from sparkbpa.io.filesystems import is_local
from sparkbpa.io.inspect import describe
from sparkbpa.io.publishing.publish import is_published
from sparkbpa.io.publishing.storage import read_text
from sparkbpa.model.declaration import add_flags, build, option
from sparkbpa.model.names import suggest
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import Budget, SelectOptions, Threshold
from sparkbpa.model.tables import Tables
from sparkbpa.report.console import summary
from sparkbpa.report.progress import showing_progress
from sparkbpa.spark.session import job_session
from sparkbpa.stability.bounds import bound
from sparkbpa.synthetic import search_panel
from sparkbpa.version import __version__

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Values = dict[str, Any]


@dataclass(frozen=True)
class Output:
    """Output."""

    output: str | None = option(None, "the folder to write to")


@dataclass(frozen=True)
class Scheduling:
    """Scheduling."""

    skip_existing: bool = option(False, "do nothing if --output already holds a finished run")


@dataclass(frozen=True)
class Demo:
    """Demo."""

    demo: bool = option(False, "run on a generated panel with five planted predictors")


@dataclass(frozen=True)
class Printing:
    """Printing."""

    json: bool = option(False, "print JSON")


@dataclass(frozen=True)
class Packing:
    """Packing."""

    append: bool = option(False, "add new time steps to the packed panel in --output")


@dataclass(frozen=True)
class Size(Budget):
    """Problem."""

    p: int | None = option(None, "the number of predictors", least=1)
    q: float | None = option(None, "predictors that each fit selects")
    pairs: int = option(50, "B, the number of draws", least=1)
    groups: int = option(2, "the d of d-BPA", least=2)
    iid: bool = option(False, "leave out the factor 2 that pays for dependence")


def _run(function: Callable[[Values], Tables], values: Values, spark: Any) -> str:
    _require(values, "output")
    if values.pop("skip_existing", False) and is_published(values["output"], spark and spark()):
        return f"{values['output']} already holds a run, which is kept."
    planted = None
    if values.pop("demo", False):
        if values.keys() & {"candidates", "target"}:
            raise InputError("--demo makes its own data: drop it, or --candidates and --target.")
        planted = search_panel(5000, copies=3, decoys=200, seed=1)
        values |= {"candidates": planted.candidates, "target": planted.target}
    _require(values, "candidates")
    text = summary(result := function(values | {"spark": spark}), values["output"])
    if planted:
        found, false = planted.grade(result.selected)
        planted_ones = f"{found} of {len(planted.drivers)} planted predictors"
        text += f"\nDemo: found {planted_ones}, {false} false."
    return text


def _inspect(values: Values, spark: Any) -> str:
    _require(values, "candidates")
    as_json, facts = values.pop("json", False), commands.inspect(values)
    return json.dumps(facts, indent=2) if as_json else describe(facts)


def _pack(values: Values, spark: Any) -> str:
    _require(values, "candidates", "output")
    # YARN fails a job that starts no session, however small its input.
    output, facts = values["output"], commands.pack(values | {"spark": spark and spark()})
    for warning in facts["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    return f"Packed {facts['n_series']:,} series of {facts['n_times']:,} steps in {output}"


def _bound(values: Values, spark: Any) -> str:
    _require(values, "p")
    size, printing = build(values, Size, Printing)
    answer = bound(**{key: value for key, value in asdict(size).items() if value is not None})
    answer["q"] = int(answer["q"]) if answer["q"] == int(answer["q"]) else answer["q"]
    text = "q = {q:g} and phi = {phi:g} give at most {max_false:.4g} expected false selections."
    return json.dumps(answer) if printing.json else text.format(**answer)


def _rethreshold(values: Values, spark: Any) -> str:
    return summary(commands.rethreshold(dict(values)), values.get("output"))


@dataclass(frozen=True)
class Command:
    help: str
    act: Callable[[Values, Any], str]
    groups: tuple[type, ...]


RUN = (Output, ReadOptions, SelectOptions, Scheduling, Demo)
NOWCAST = (*RUN, NowcastOptions)
COMMANDS = {
    "select": Command("find the stable predictors", partial(_run, commands.select), RUN),
    "nowcast": Command("select, then estimate", partial(_run, commands.nowcast), NOWCAST),
    "inspect": Command("show how files are understood", _inspect, (ReadOptions, Printing)),
    "pack": Command("store a panel for fast scans", _pack, (Output, ReadOptions, Packing)),
    "bound": Command("relate q, phi and false selections", _bound, (Size, Printing)),
    "rethreshold": Command("apply a new threshold to a run", _rethreshold, (Output, Threshold)),
}


def main(argv: Sequence[str] | None = None, spark: Any = None, as_job: bool = False) -> int:
    """Run a command and return its exit code.

    `spark` is a function that gives a session. With `as_job` the command finds one for itself.
    """
    try:
        flags = vars(_parser().parse_args(argv))
        spark = job_session() if as_job else spark
        name, config = flags.pop("command"), flags.pop("config")
        if flags.get("files") == [] and "candidates" not in flags and not config:
            targets = flags.get("target", [])  # in `--target y.csv FILE` it takes FILE as well
            flags |= {"target": targets[:1], "files": targets[1:]}
        if files := flags.pop("files", None):
            flags["candidates"] = [*files, *flags.get("candidates", ())]
        values = (read_config(config, name, spark) if config else {}) | flags
        with showing_progress():
            print(COMMANDS[name].act(values, spark))
    except InputError as error:
        print(f"sparkbpa: {error}", file=sys.stderr)
        return 2
    except CancelledError as error:
        print(f"sparkbpa: {error} Nothing was published.", file=sys.stderr)
        return 1
    except OSError as error:  # such as a full disk
        print(f"sparkbpa: {error}. Nothing was published.", file=sys.stderr)
        return 1
    return 0


def job(name: str) -> NoReturn:
    """The body of a script in jobs/. Its work always runs on Spark."""
    raise SystemExit(main([name, *sys.argv[1:]], as_job=True))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: "):
            known = {f"--{key.replace('_', '-')}" for key in _keys(*COMMANDS.values())}
            word = message.split()[2].partition("=")[0]
            message += "." + suggest(word, known - {word}).rstrip("?")
        raise InputError(f"{message.rstrip('.')}. Run with --help for the options.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser("sparkbpa", description="Find the time series that stably predict a target.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        first = {"rethreshold": "DIR ", "inspect": "FILE... "}.get(name, "")
        usage = f"%(prog)s {first}[options]"
        sub = subparsers.add_parser(name, help=command.help, usage=usage, allow_abbrev=False)
        sub.add_argument("--config", metavar="FILE", help="options in TOML; flags override them")
        if name == "rethreshold":
            sub.add_argument("run", metavar="DIR", help="the --output of an earlier run")
        elif name in ("inspect", "pack"):
            sub.add_argument("files", metavar="FILE", nargs="*", help="the same as --candidates")
        for group in command.groups:
            add_flags(sub, group)
    return parser


def _keys(*some: Command) -> set[str]:
    return {item.name for command in some for group in command.groups for item in fields(group)}


def read_config(path: str, name: str, spark: Any = None) -> Values:
    """One file can serve every command: each takes the keys that it knows."""
    command = COMMANDS[name]
    try:
        table = tomllib.loads(read_text(path, spark() if spark and not is_local(path) else None))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Put text in quotes.") from None
    values = {key.replace("-", "_"): value for key, value in table.items()}
    known = _keys(*COMMANDS.values())
    for key in values.keys() - known:
        hint = suggest(key, known) or " Keys are the flags that --help lists, with no [sections]."
        raise InputError(f"{path} has the unknown key {key!r}.{hint}")
    values = {key: value for key, value in values.items() if key in _keys(command)}
    build(values, *command.groups)
    return values


def _require(values: Values, *keys: str) -> None:
    for key in keys:
        if values.get(key) is None:
            raise InputError(f"--{key} is required, as a flag or in the --config file.")
