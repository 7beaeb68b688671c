"""The commands: each one's options, and how its help opens. Its action has the same name."""

from dataclasses import dataclass

from sparkbpa.cli.options import BoundOptions, Output, Packing, Printing, Running
from sparkbpa.model.declaration import options_of
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions, Threshold


@dataclass(frozen=True, kw_only=True)
class Command:
    help: str
    example: str  # what follows the command's name
    common: tuple[str, ...]  # the options that most runs need, with the command's own first
    groups: tuple[type, ...]  # all its options, in the order in which the help lists the rest


COMMANDS = {
    "select": Command(
        help="find the stable predictors",
        example="--candidates queries.csv --target flu.csv --lags 0,1 --output out",
        common=("lags", "max_false", "candidates", "target", "target_col", "output"),
        groups=(Output, SelectOptions, ReadOptions, Running),
    ),
    "nowcast": Command(
        help="select, then estimate",
        example="--candidates queries.csv --target flu.csv --horizon 0,1 --output out",
        common=("horizon", "delay", "selection", "candidates", "target", "target_col", "output"),
        groups=(Output, NowcastOptions, SelectOptions, ReadOptions, Running),
    ),
    "inspect": Command(
        help="show how files are understood",
        example="queries.csv",
        common=("json", "time_col", "id_col", "value_col"),
        groups=(Printing, ReadOptions),
    ),
    "pack": Command(
        help="store a panel for fast scans",
        example="queries.csv --output panel",
        common=("append", "output", "step", "aggregate", "absent"),
        groups=(Packing, Output, ReadOptions),
    ),
    "bound": Command(
        help="relate q, phi and false selections",
        example="--p 10000 --q 20 --max-false 1",
        common=("p", "q", "phi", "max_false"),
        groups=(BoundOptions, Printing),
    ),
    "rethreshold": Command(
        help="apply a new threshold to a run",
        example="out --max-false 0.1 --output strict",
        common=("max_false", "phi", "output"),
        groups=(Output, Threshold),
    ),
}


def option_names(*commands: Command) -> set[str]:
    """The names of the options that any of these commands takes."""
    names = set()
    for command in commands:
        names |= {option.name for option in options_of(*command.groups)}
    return names
