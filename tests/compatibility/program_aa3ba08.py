"""A user's program, written for release aa3ba08. It uses every option that `program.py` lacks.

It gives that release's names, signatures, flags, columns and manifest keys, but no numbers.
The folder `aa3ba08` holds what it printed there, as `released.json`, and its data and two runs. To
record them again, run it in an empty folder with that commit on the path.
"""

import contextlib
import inspect
import io
import json
import re
from dataclasses import fields
from pathlib import Path

import pandas as pd

import sparkbpa
from sparkbpa.cli import main, read_config

COMMANDS = ("select", "nowcast", "inspect", "pack", "bound", "rethreshold")
DATA = {"candidates": "queries.csv", "target": "targets.csv"}
READING = {
    "as_of": "2012-12-31",
    "as_of_col": "published",
    "delays": ["query 00=1"],
    "week_ending": "none",
    "time_format": ["%Y-%m-%d"],
    "header_row": ["1"],
}
SELECT = {"target_col": ["y", "z"], "separate": True, "lags": [1], "pairs": 6}
NOWCAST = {
    "target_col": ["y"],
    "pairs": 6,
    "null_runs": 1,
    "confirm": True,
    "extra_controls": True,
    "lags": [1],
    "horizon": [0, 1],
    "train": 0.9,
    "distrust": 1,
    "quantiles": True,
    "model": "robust",
}


def command(*words):
    """What a command prints. Asking for help exits, and any other command returns its code."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        assert main(words) == 0
    return printed.getvalue()


def flags(options):
    for key, value in options.items():
        flag = "--" + key.replace("_", "-")
        if value is True:
            yield flag
        else:
            values = value if isinstance(value, list) else [value]
            yield from (f"{flag}={part}" for part in values)


def write_data():
    planted = sparkbpa.search_panel(12, 140, drivers=2, copies=1, effect=2, persistence=0.5, seed=1)
    queries = (planted.candidates + 20).round(2)
    queries.assign(flat=1).to_csv("queries.csv")
    y = planted.target.shift(1) + 30
    z = queries["query 05"].shift(1) + planted.target / 10
    wide = pd.DataFrame({"y": y, "z": z})[1:-1].round(2)
    long = wide.melt(var_name="series_id", ignore_index=False)
    long.assign(published=long.index + pd.Timedelta(days=7)).to_csv("targets.csv")


def signature(function):
    """The parameters that can be given by position, and the default of each that has one."""
    positional = []
    defaults = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            positional.append(name)
        if parameter.default is not parameter.empty:
            defaults[name] = repr(parameter.default)
    return {"positional": positional, "defaults": defaults}


def flags_and_choices(name):
    """Each flag in a command's help, and each choice of a flag as `--flag=choice`."""
    found = set()
    for usage in re.findall(r"^  (-\S+(?: \S+)*)", command(name, "--help"), re.M):
        found.update(re.findall(r"--[\w-]+", usage))
        flag, *placeholders = usage.split()
        if placeholders and "|" in placeholders[0]:
            found.update(f"{flag}={choice}" for choice in placeholders[0].split("|"))
    return sorted(found)


def key_paths(mapping):
    """Every key of nested dictionaries, such as `targets/y/filter`."""
    for key, value in mapping.items():
        yield key
        if isinstance(value, dict):
            yield from (f"{key}/{path}" for path in key_paths(value))


def shape(result):
    """A result's columns, as `table/column`, and its manifest's keys."""
    columns = []
    for name in ("selected", *(item.name for item in fields(result))):
        table = getattr(result, name)
        if isinstance(table, pd.DataFrame):
            columns += [f"{name}/{column}" for column in table]
    manifest = result.manifest | {"sources": result.manifest["sources"][0]}
    return {"columns": sorted(columns), "manifest": sorted(key_paths(manifest))}


def run():
    """Work in the current folder."""
    write_data()
    selection = sparkbpa.select(**DATA, **READING, **SELECT, output="select")
    nowcast = sparkbpa.nowcast(**DATA, **READING, **NOWCAST, output="nowcast")
    options = DATA | READING | NOWCAST | {"skip_existing": True}
    command("nowcast", *flags(options), "--output=by-flags")
    Path("run.toml").write_text("\n".join(f"{k} = {json.dumps(v)}" for k, v in options.items()))
    command("nowcast", "--config=run.toml", "--output=by-config")
    functions = {name: getattr(sparkbpa, name) for name in sparkbpa.__all__ if name != "InputError"}
    functions["StabilitySelector.fit"] = sparkbpa.StabilitySelector.fit
    return {
        "signatures": {name: signature(function) for name, function in functions.items()},
        "names": {
            "public": sorted(sparkbpa.__all__),
            "Result": [name for name in dir(nowcast) if not name.startswith("_")],
            "config": sorted(read_config("run.toml", "nowcast")),
            "inspect": sorted(sparkbpa.inspect("queries.csv")),
        },
        "flags": {name: flags_and_choices(name) for name in COMMANDS},
        "select": shape(selection),
        "nowcast": shape(nowcast),
        "by flags": shape(sparkbpa.load("by-flags")),
        "by config": shape(sparkbpa.load("by-config")),
        "rethreshold": shape(sparkbpa.rethreshold("select", confirm=False, phi=0.6)),
    }


if __name__ == "__main__":
    print(json.dumps(run()))
