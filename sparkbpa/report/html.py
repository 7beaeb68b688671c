"""A run as one offline HTML file, or as a fragment for a notebook.

Every list and chart is capped, so the size grows neither with the panel nor with the history.
"""

import base64
import hashlib
import re
from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Any

import pandas as pd

from sparkbpa.model.records import Run
from sparkbpa.model.tables import Tables
from sparkbpa.report import charts
from sparkbpa.report.answers import LISTED, Answer, answers, evidence
from sparkbpa.report.plots import Chart

RANKED = 40  # series in a table
MEMBERS = 12  # of a cluster
IN_FULL, WITH_SECTIONS, IN_TABLE = 12, 52, 1000  # the most targets that get each treatment
VALUES = 110_000  # in all the charts together, of about seven bytes each


def render(result: Tables) -> str:
    """The report."""
    run = Run.of(result)
    found = answers(run)
    in_full = len(found) <= IN_FULL
    draws = {"main": charts.main_chart} | ({"tradeoff": charts.tradeoff} if in_full else {})
    if in_full and run.record.nowcast:
        draws["series"] = charts.series
    shown = found[:WITH_SECTIONS]
    script = _script()
    return _template("report.html.jinja").render(
        record=run.record,
        settings=result.manifest["settings"],
        overview=_overview(found),
        sections=[_section(answer, draws, VALUES // len(shown), in_full) for answer in shown],
        blocks=charts.blocks(found[0]),
        left_out=result.left_out.groupby("reason")["series_id"].agg(lambda s: [*s[:5]]).to_dict(),
        style=_read("uplot/uPlot.min.css") + _read("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def for_notebook(result: Tables) -> str:
    """The answer and a still picture of the main chart, or a table of the targets."""
    run = Run.of(result)
    found = answers(run)
    section = _section(found[0], {"main": charts.main_chart}, VALUES, False)
    return _template("notebook.html.jinja").render(
        record=run.record, overview=_overview(found), section=section, style=_read("report.css")
    )


def _overview(found: list[Answer]) -> pd.DataFrame | None:
    rows = [answer.overview for answer in found[:IN_TABLE]]
    return pd.DataFrame(rows).fillna("") if len(found) > 1 else None


def _section(
    answer: Answer, draws: Mapping[str, Callable[[Answer], Chart]], values: int, in_full: bool
) -> dict[str, Any]:
    """What the template shows of one target, whose charts may hold so many values."""
    drawn = {name: draw(answer) for name, draw in draws.items()}
    points = values // sum(1 + len(c.lines) for name, c in drawn.items() if name != "tradeoff")
    stable, scores = (
        answer.stable.head(RANKED if in_full else 2 * LISTED),
        answer.run.scores_of(answer.target),
    )
    groups = [
        scores[scores["cluster"] == unit["cluster"]] if "cluster" in scores else scores.loc[[at]]
        for at, unit in stable.iterrows()
    ]
    return {
        name: chart.thinned(points if in_full else points // 2) for name, chart in drawn.items()
    } | {
        "answer": answer,
        "in_full": in_full,
        "listed": (stable if len(stable) else answer.ranking.head(LISTED)).to_dict("records"),
        "ranked": answer.ranking.head(min(RANKED, len(stable) + 8)).to_dict("records"),
        "clusters": [(len(own), own.head(MEMBERS).to_dict("records")) for own in groups[:MEMBERS]],
    }


def _script() -> str:
    """The charting library under its licence, which replaces its banner, and then our use of it."""
    library = _read("uplot/uPlot.iife.min.js").partition("\n")[2]
    return f"/* uPlot\n{_read('uplot/LICENSE')}*/\n{library}\n{_read('charts.js')}"


def _read(name: str) -> str:
    return files("sparkbpa.report").joinpath(f"page/{name}").read_text("utf-8")


def _template(name: str) -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_read), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals["evidence"] = evidence
    environment.filters["unbroken"] = _unbroken
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(name)


def _unbroken(text: str) -> Any:
    """Text as HTML in which no line breaks within a date or a flag."""
    from markupsafe import Markup, escape

    pattern = r"\d{4}-\d\d-\d\d|--[a-z][a-z-]{1,20}"
    return Markup(re.sub(pattern, r'<span class="unbroken">\g<0></span>', str(escape(text))))
