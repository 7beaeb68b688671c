"""The options that only the command line declares. In Python, some are plain parameters."""

from dataclasses import dataclass

from sparkbpa.model.declaration import option
from sparkbpa.model.select_options import Budget


@dataclass(frozen=True)
class Output:
    HEADING = "Output"

    output: str | None = option(None, "the folder to write to")


@dataclass(frozen=True)
class Running:
    HEADING = "Other options"

    skip_existing: bool = option(False, "do nothing if --output already holds a finished run")
    demo: bool = option(False, "run on a generated panel with five planted predictors")


@dataclass(frozen=True)
class Printing:
    HEADING = "Output"

    json: bool = option(False, "print JSON")


@dataclass(frozen=True)
class Packing:
    HEADING = "Output"

    append: bool = option(False, "add new time steps to the packed panel in --output")


@dataclass(frozen=True)
class BoundOptions(Budget):
    HEADING = "Draws"

    p: int | None = option(None, "the number of predictors", least=1)
    q: float | None = option(None, "predictors that each fit selects")
    pairs: int = option(50, "B, the number of draws", least=1)
    groups: int = option(2, "the d of d-BPA", least=2)
    iid: bool = option(False, "leave out the factor 2 that pays for dependence")
