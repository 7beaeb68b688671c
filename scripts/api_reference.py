"""Write docs/api.md from the public docstrings. A test checks that the page is up to date."""

import inspect
import re
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import sparkbpa
from sparkbpa.commands.keywords import description, python_type
from sparkbpa.model.declaration import Option, options_of
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
NAMES = "select nowcast Result load rethreshold inspect pack bound min_block_length"
NAMES += " StabilitySelector search_panel InputError"
METHODS = {"Result": ["features"]}  # Each gets a section after its class.
GROUPS = {
    "Reading": (ReadOptions, "`select`, `nowcast`, `inspect` and `pack`"),
    "Selecting": (
        SelectOptions,
        "`select` and `nowcast`. `rethreshold` takes those from `phi` to `confirm`",
    ),
    "Nowcasting": (NowcastOptions, "`nowcast`"),
}
TAKING_OPTIONS = ("select", "nowcast", "rethreshold", "inspect", "pack")
DATA = ("candidates", "target")  # Each function describes these options itself.
OPENING = """# API reference

`scripts/api_reference.py` makes this page from the docstrings. [Python](python.md) has examples.
Each [option](#options) is also a flag, with hyphens, and a key of a config file.
"""


class Entry(NamedTuple):
    """One item of a docstring's section. Under Returns and Raises, `name` holds the type."""

    name: str
    type: str
    meaning: str


def parse(name: str) -> tuple[str, dict[str, list[Entry]]]:
    """A numpydoc docstring's opening text, and the entries under each heading."""
    docstring = inspect.getdoc(attrgetter(name)(sparkbpa)) or ""
    opening, *parts = re.split(r"\n(\w+)\n-{3,}\n", docstring)
    sections: dict[str, list[Entry]] = {}
    for heading, body in zip(parts[::2], parts[1::2], strict=True):
        sections[heading] = []
        for first_line, indented in re.findall(r"^(\S.*)((?:\n +.*)*)", body, re.M):
            entry_name, _, entry_type = first_line.partition(" : ")
            sections[heading].append(Entry(entry_name, entry_type, " ".join(indented.split())))
    return opening.strip(), sections


def table(heading: str, entries: list[Entry]) -> list[str]:
    lines = [f"| {heading} | Type | Meaning |", "|---|---|---|"]
    for entry in entries:
        in_words = re.sub(r"Literal\[(.*?)\]", r"one of \1", entry.type).replace(" | ", " or ")
        lines.append(f"| `{entry.name}` | {in_words} | {entry.meaning} |")
    return [*lines, ""]


def listed_options(group: type) -> list[Option]:
    return [option for option in options_of(group) if option.name not in DATA]


def section_of(name: str) -> list[str]:
    """The lines on one function or class. They leave its options to the tables at the end."""
    option_names = set()
    if name in TAKING_OPTIONS:
        for group, _ in GROUPS.values():
            option_names |= {option.name for option in listed_options(group)}
    opening, sections = parse(name)
    lines = [f"## `{name}`", "", opening, ""]
    for heading, entries in sections.items():
        if heading in ("Returns", "Raises"):
            for entry in entries:
                lines += [f"{heading} `{entry.name}`. {entry.meaning}".strip(), ""]
            continue
        specific = [entry for entry in entries if entry.name not in option_names]
        lines += table(heading.removesuffix("s"), specific)
        if len(specific) < len(entries):
            lines += ["It also takes [options](#options).", ""]
    for method in METHODS.get(name, []):
        lines += section_of(f"{name}.{method}")
    return lines


def option_table(group: type) -> list[str]:
    entries = []
    for option in listed_options(group):
        option_type = python_type(option)
        if option.has_default:
            option_type += f", default {option.default!r}"
        entries.append(Entry(option.name, option_type, description(option)))
    return table("Option", entries)


def page() -> str:
    lines = [OPENING]
    for name in NAMES.split():
        lines += section_of(name)
    lines += ["## Options", ""]
    for title, (group, functions) in GROUPS.items():
        lines += [f"### {title}", "", f"For {functions}.", "", *option_table(group)]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page())
