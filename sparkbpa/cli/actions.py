"""What each command does on the command line.

An action takes the options by name, and a function that gives a Spark session if there is one. It
returns the text to print.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from sparkbpa.cli.options import BoundOptions, Printing
from sparkbpa.commands import run as commands
from sparkbpa.commands.run import Options
from sparkbpa.errors import InputError
from sparkbpa.io.inspect import describe
from sparkbpa.io.publishing.publish import is_published
from sparkbpa.model.declaration import build
from sparkbpa.model.tables import Tables
from sparkbpa.report.console import summary
from sparkbpa.report.figures import at_most
from sparkbpa.spark.session import SessionFactory
from sparkbpa.stability import bounds
from sparkbpa.synthetic import search_panel


def select(options: Options, spark: SessionFactory | None) -> str:
    return _run(commands.select, options, spark)


def nowcast(options: Options, spark: SessionFactory | None) -> str:
    return _run(commands.nowcast, options, spark)


def inspect(options: Options, spark: SessionFactory | None) -> str:
    _require(options, "candidates")
    as_json = options.pop("json", False)
    facts = commands.inspect(options)
    return json.dumps(facts, indent=2) if as_json else describe(facts)


def pack(options: Options, spark: SessionFactory | None) -> str:
    _require(options, "candidates", "output")
    output = options["output"]
    # YARN fails a job that starts no session, however small its input.
    facts = commands.pack(options | {"spark": _session(spark)})
    for warning in facts["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    return f"Packed {facts['n_series']:,} series of {facts['n_times']:,} steps in {output}"


def bound(options: Options, spark: SessionFactory | None) -> str:
    _require(options, "p")
    problem, printing = build(options, BoundOptions, Printing)
    given = {key: value for key, value in asdict(problem).items() if value is not None}
    answer = bounds.bound(**given)
    if answer["q"] == int(answer["q"]):
        answer["q"] = int(answer["q"])
    if printing.json:
        return json.dumps(answer)
    text = "q = {q:g} and phi = {phi:g} give at most {most} expected false selections."
    return text.format(**answer, most=at_most(answer["max_false"], 4))


def rethreshold(options: Options, spark: SessionFactory | None) -> str:
    return summary(commands.rethreshold(dict(options)), options.get("output"))


BY_NAME = {
    action.__name__: action for action in (select, nowcast, inspect, pack, bound, rethreshold)
}


def _run(
    command: Callable[[Options], Tables], options: Options, spark: SessionFactory | None
) -> str:
    """Select or nowcast, and summarise the run."""
    _require(options, "output")
    output = options["output"]
    skip_existing = options.pop("skip_existing", False)
    if skip_existing and is_published(output, _session(spark)):
        return f"{output} already holds a run, which is kept."
    is_demo = options.pop("demo", False)
    if is_demo:
        return _run_demo(command, options | {"spark": spark})
    _require(options, "candidates")
    return summary(command(options | {"spark": spark}), output)


def _run_demo(command: Callable[[Options], Tables], options: Options) -> str:
    if options.keys() & {"candidates", "target"}:
        raise InputError("--demo makes its own data: drop it, or --candidates and --target.")
    planted = search_panel(5000, copies=3, decoys=200, seed=1)
    result = command(options | {"candidates": planted.candidates, "target": planted.target})
    n_true, n_false = planted.grade(result.selected)
    grade = f"found {n_true} of {len(planted.drivers)} planted predictors, {n_false} false"
    return f"{summary(result, options['output'])}\nDemo: {grade}."


def _session(spark: SessionFactory | None) -> Any:
    return spark() if spark else None


def _require(options: Options, *names: str) -> None:
    for name in names:
        if options.get(name) is None:
            raise InputError(f"--{name} is required, as a flag or in the --config file.")
