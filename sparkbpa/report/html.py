"""A run as one offline HTML file, or as a fragment for a notebook.

Every list and chart is capped, so the size grows neither with the panel nor with the history,
but only with the targets.
"""

import base64
import hashlib
import re
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

from sparkbpa.model.records import Run
from sparkbpa.model.tables import Tables
from sparkbpa.report import charts
from sparkbpa.report.answers import LISTED, Answer, answers
from sparkbpa.report.figures import evidence
from sparkbpa.report.overview import overview
from sparkbpa.report.plots import Chart

RANKED = 40  # series in a table
RUNNERS_UP = 8  # series below the stable set, in the table of scores
CLUSTERS = 12  # that are shown member by member
MEMBERS = 12  # of each of those
IN_FULL = 12  # With more targets than this, none gets its diagnostics.
WITH_PICTURES = 52  # targets whose charts also come as still pictures
VALUES = 110_000  # in all the charts together, of about seven bytes each
FEWEST_VALUES = 1200  # for one target, however many there are


def render(result: Tables) -> str:
    """The report."""
    run = Run.of(result)
    all_answers = answers(run)
    n_values = max(FEWEST_VALUES, VALUES // len(all_answers))
    make_section = _full_section if len(all_answers) <= IN_FULL else _brief_section
    examples = result.left_out.groupby("reason")["series_id"].agg(lambda ids: [*ids[:LISTED]])
    script = _script()
    return _template("report.html.jinja").render(
        record=run.record,
        settings=result.manifest["settings"],
        overview=overview(run, all_answers),
        sections=[make_section(answer, n_values) for answer in all_answers],
        n_pictures=WITH_PICTURES,
        blocks=charts.blocks(all_answers[0]),
        left_out=examples.to_dict(),
        style=_read("uplot/uPlot.min.css") + _read("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def for_notebook(result: Tables) -> str:
    """The answer and a still picture of the main chart, or a table of the targets."""
    run = Run.of(result)
    all_answers = answers(run)
    return _template("notebook.html.jinja").render(
        record=run.record,
        overview=overview(run, all_answers),
        section=_brief_section(all_answers[0], VALUES),
        style=_read("report.css"),
    )


def _brief_section(answer: Answer, n_values: int) -> dict[str, Any]:
    """One target's answer and main chart, which holds at most half of `n_values`."""
    chart = charts.main_chart(answer)
    return {
        "answer": answer,
        "in_full": False,
        "listed": _listed(answer, 2 * LISTED),
        "main": chart.thinned(_points_per_line([chart], n_values) // 2),
    }


def _full_section(answer: Answer, n_values: int) -> dict[str, Any]:
    """One target's answer and diagnostics, whose charts over time hold at most `n_values`."""
    over_time = {"main": charts.main_chart(answer)}
    if answer.run.record.nowcast:
        over_time["series"] = charts.series(answer)
    points = _points_per_line(over_time.values(), n_values)
    n_ranked = min(RANKED, len(answer.stable) + RUNNERS_UP)
    return {
        "answer": answer,
        "in_full": True,
        "listed": _listed(answer, RANKED),
        "ranked": answer.ranking.head(n_ranked).to_dict("records"),
        "clusters": _clusters(answer),
        "tradeoff": charts.tradeoff(answer),
        **{name: chart.thinned(points) for name, chart in over_time.items()},
    }


def _points_per_line(drawn: Iterable[Chart], n_values: int) -> int:
    """A chart stores its horizontal axis as one more line."""
    return n_values // sum(1 + len(chart.lines) for chart in drawn)


def _listed(answer: Answer, most: int) -> list[dict[str, Any]]:
    """The first rows of the stable set, or else the nearest misses."""
    rows = answer.stable.head(most) if len(answer.stable) else answer.ranking.head(LISTED)
    return rows.to_dict("records")


def _clusters(answer: Answer) -> list[tuple[int, list[dict[str, Any]]]]:
    """The size and the first members of each of the leading stable clusters."""
    scores = answer.run.tables.scores
    clusters = []
    for label, leader in answer.stable.head(CLUSTERS).iterrows():
        if "cluster" in scores:
            members = scores[scores["cluster"] == leader["cluster"]]
        else:
            members = scores.loc[[label]]
        clusters.append((len(members), members.head(MEMBERS).to_dict("records")))
    return clusters


def _script() -> str:
    """The charting library under its licence, which replaces its banner, and then our scripts."""
    library = _read("uplot/uPlot.iife.min.js").partition("\n")[2]
    ours = _read("charts.js") + _read("sorting.js")
    return f"/* uPlot\n{_read('uplot/LICENSE')}*/\n{library}\n{ours}"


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
