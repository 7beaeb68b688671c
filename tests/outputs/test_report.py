import io
import logging
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkbpa
from sparkbpa.model.panel import SeriesBatch, collect
from sparkbpa.model.records import Run
from sparkbpa.model.separate import joined
from sparkbpa.report import charts
from sparkbpa.report.answers import answers
from sparkbpa.report.console import summary
from sparkbpa.report.figures import rounded
from sparkbpa.report.html import render
from sparkbpa.report.plots import Axis
from sparkbpa.report.progress import ProgressHandler
from sparkbpa.spark import progress
from sparkbpa.spark.checked import CheckedPanel
from sparkbpa.spark.panel import SparkPanel

MARKUP = '</svg><img src=x onerror="document.body.remove()"> & {{ 7*7 }}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        if self.cdata_elem is None:
            self.text += data


@pytest.fixture(scope="module")
def result():
    planted = sparkbpa.search_panel(60, 200, drivers=2, copies=2, effect=2)
    x = planted.candidates.rename(columns={next(iter(planted.drivers)): MARKUP})
    y = planted.target[:-1].rename("<b>y</b>")
    x = x.assign(**{"<u>flat": 1})
    return sparkbpa.nowcast(x, y, pairs=8, null_runs=1)


def test_names_stay_text_and_nothing_is_fetched(result):
    page = Page(report := render(result))
    assert MARKUP in page.text
    assert "<u>flat" in page.text
    assert not {"img", "b", "u", "link"} & set(page.tags)
    assert "://" not in report
    for heading in (
        "Scores against",
        "Nowcast",
        "cluster by",
        "Each series",
        "False sel",
        "Blocks",
    ):
        assert heading in page.text


def test_the_answer_comes_first_then_warnings_then_diagnostics(result):
    result = replace(result, manifest=result.manifest | {"warnings": ["Mind the gap."]})
    for text in (Page(render(result)).text, summary(result, None)):
        order = "Estimate of", "best baseline", "What moved it", "Mind the gap", "How it was found"
        assert sorted(order, key=text.index) == [*order]


def test_what_moved_the_estimate_adds_up_to_its_change(result):
    (answer,) = answers(Run.of(result))
    before, now = answer.estimates()["estimate"][-2:]
    sentence, moves = answer.moves
    assert float(sentence.split()[0]) == pytest.approx(now - before, abs=0.05)
    assert sum(float(move.text) for move in moves) == pytest.approx(now - before, abs=0.2)


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [(1.41234, 0.13, "1.41"), (11_342.5, 3000, "11,300"), (-0.004, 2, "0.0"), (np.nan, 1, "")],
)
def test_figures_are_rounded_to_their_uncertainty(value, uncertainty, text):
    assert rounded(value, uncertainty) == text


@given(st.integers(-2 * 10**9, 2 * 10**9), st.floats(2.5, 9.9))
def test_dated_ticks_stand_where_their_labels_say(first, digits):
    axis = Axis(first, first + int(10**digits), is_dated=True)
    assert 1 <= len(axis.ticks()) <= 6
    for place, label in axis.ticks():
        assert 0 <= place <= 100
        assert place == axis.position(np.datetime64(label, "s").astype(int))


def test_the_blocks_axis_ends_where_selection_did(result):
    blocks = charts.blocks(*answers(Run.of(result)))
    assert blocks["axis"].high == pd.Timestamp(result.manifest["selected_until"]).timestamp()
    assert max(start + length for draw in blocks["draws"] for _, start, length in draw) > 95


def test_the_table_of_clusters_says_how_many_it_leaves_out():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 20))).add_prefix("series ")
    y = x.iloc[:, :15].sum(axis=1).rename("y")
    result = sparkbpa.select(x, y, pairs=2, q=15, phi=0.5)
    assert len(result.selected) == 15
    table = render(result).partition("cluster by cluster")[2].partition("<h3>")[0]
    assert table.count("<tbody>") == 12
    assert "The other 3 are in selected.csv" in table


def test_its_size_does_not_grow_with_the_panel():
    panels = (sparkbpa.search_panel(n, 200, drivers=2, effect=2) for n in (200, 10_000))
    small, large = (
        len(render(sparkbpa.select(p.candidates, p.target, pairs=8, q=10, phi=0.9))) for p in panels
    )
    assert large < 1.1 * small < 150_000


@pytest.mark.parametrize("count", [1, 12, 100])
def test_many_targets_open_with_a_table_and_long_ones_stay_under_two_megabytes(count):
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(30_000, 9))).add_prefix("series ")
    run = Run.of(sparkbpa.select(x, x.iloc[:, :7].sum(axis=1).rename("y"), pairs=2, q=7, phi=0.5))

    def renamed(name):
        tables = {key: getattr(run.tables, key).assign(target=name) for key in ("scores", "fits")}
        traces = run.tables.traces.replace({"target": {"y": name}, "series_id": {"y": name}})
        record = replace(run.record, targets={name: run.record.targets["y"]})
        return Run(record, replace(run.tables, **tables, traces=traces))

    names = [f"y{k}" for k in range(count)]
    report = render(joined(list(map(renamed, names)), names, separate=True).result())
    assert len(report.encode()) < 2_000_000
    assert report.partition("<h2")[0].count('<a href="#target-') == (count if count > 1 else 0)


def test_a_notebook_shows_the_answer_and_a_chart_of_new_and_stored_runs(result):
    page = Page(result._repr_html_())
    assert page.text.strip().startswith("Estimate of <b>y</b>")
    assert "path" in page.tags
    assert not {"img", "b", "script"} & set(page.tags)
    assert len(repr(result)) < 60
    assert "path" in Page(sparkbpa.load(Path(__file__).with_name("format-1"))._repr_html_()).tags


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_scan_is_a_bar_on_a_terminal_and_a_few_lines_in_a_log(is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    handler = ProgressHandler(stream)
    handler.last_line -= 40
    for share in (0.25, 0.5):
        handler.emit(logging.makeLogRecord({"msg": "Scanning", "share": share, "seconds": 40}))
    lines = re.sub(r"\[ +0\.\d s\] ", "", stream.getvalue()).split("\r\x1b[K")
    if is_terminal:
        assert lines[-1] == f"Scanning [{'#' * 15}{'-' * 15}] 50%, about 40 s left"
    else:
        assert lines == ["Scanning 25%, about 2 min left\n"]


@pytest.mark.parametrize("is_one_machine", [True, False])
def test_a_scan_on_spark_tells_how_far_it_has_come(
    spark, caplog, monkeypatch, tmp_path, is_one_machine
):
    def ending_once_reported(numbers):
        import time

        for number in numbers:
            deadline = time.monotonic() + 60
            while number == 7 and not (tmp_path / "seen").exists() and time.monotonic() < deadline:
                time.sleep(0.05)
            yield SeriesBatch(np.array([str(number)], object), np.ones((1, 3)))

    def note(record):
        if 0 < getattr(record, "share", 0) < 1:
            (tmp_path / "seen").touch()
        return True

    monkeypatch.setattr(progress, "is_one_machine", lambda spark: is_one_machine)
    monkeypatch.setattr(progress.log, "filters", [note])
    with caplog.at_level(logging.DEBUG, "sparkbpa"):
        panel = SparkPanel.of_tasks(spark, range(8), 4).pipe(ending_once_reported)
        collect(CheckedPanel(panel, 8))
    shares = [record.share for record in caplog.records if hasattr(record, "share")]
    assert shares == sorted(shares)
    assert any(0 < share < 1 for share in shares)
