"""Write docs/api.md from the public docstrings. A test checks that the page is up to date."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

import sparkbpa
from sparkbpa.commands.keywords import OPTIONS
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
NAMES = "select nowcast Result load rethreshold inspect pack bound min_block_length"
NAMES += " StabilitySelector search_panel InputError"
METHODS = {"Result": ["features"]}  # that get a section after their class
GROUPS = {
    "Reading": (ReadOptions, "`select`, `nowcast`, `inspect` and `pack`"),
    "Selecting": (SelectOptions, "`select` and `nowcast`. `rethreshold` takes the first six"),
    "Nowcasting": (NowcastOptions, "`nowcast`"),
}
OPENING = """# API reference

`scripts/api_reference.py` makes this page from the docstrings. [Python](python.md) has examples.
Each [option](#options) is also a flag, with hyphens, and a key of a config file.
"""


def parse(name: str) -> tuple[str, dict[str, list[tuple[str, str]]]]:
    """A numpydoc docstring's opening text, and each section's entries with their descriptions."""
    docstring = inspect.getdoc(attrgetter(name)(sparkbpa)) or ""
    opening, *parts = re.split(r"\n(\w+)\n-{3,}\n", docstring)
    entries = (re.findall(r"^(\S.*)((?:\n +.*)*)", part, re.M) for part in parts[1::2])
    return opening.strip(), dict(zip(parts[::2], entries, strict=True))


def table(heading: str, entries: list[tuple[str, str]]) -> Iterator[str]:
    yield from [f"| {heading} | Type | Meaning |", "|---|---|---|"]
    for entry, meaning in entries:
        name, _, kind = entry.partition(" : ")
        kind = re.sub(r"Literal\[(.*?)\]", r"one of \1", kind).replace(" | ", " or ")
        yield f"| `{name}` | {kind} | {' '.join(meaning.split())} |"
    yield ""


def described(name: str) -> Iterator[str]:
    opening, sections = parse(name)
    yield from [f"## `{name}`", "", opening, ""]
    for heading, entries in sections.items():
        if heading in ("Returns", "Raises"):
            yield from (
                f"{heading} `{kind}`. {' '.join(text.split())}".strip() + "\n"
                for kind, text in entries
            )
            continue
        shared = [own for own in entries if own in parse("nowcast")[1]["Parameters"]]
        shared = [
            own
            for own in shared
            if own[0].partition(" : ")[0] in OPTIONS.keys() - {"candidates", "target"}
        ]
        yield from table(heading.removesuffix("s"), [own for own in entries if own not in shared])
        yield from ["It also takes [options](#options).", ""] if shared else []
    for method in METHODS.get(name, []):
        yield from described(f"{name}.{method}")


def page() -> str:
    lines = [
        OPENING,
        *(line for name in NAMES.split() for line in described(name)),
        "## Options",
        "",
    ]
    entries = {own[0].partition(" : ")[0]: own for own in parse("nowcast")[1]["Parameters"]}
    defaults = inspect.signature(sparkbpa.nowcast).parameters
    for title, (group, takers) in GROUPS.items():
        rows = []
        for name in (
            item.name for item in fields(group) if item.name not in ("candidates", "target")
        ):
            entry, meaning = entries[name]
            has_default = defaults[name].default not in (None, ())
            rows.append((entry + f", default {defaults[name].default!r}" * has_default, meaning))
        lines += [f"### {title}", "", f"For {takers}.", "", *table("Option", rows)]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page())
