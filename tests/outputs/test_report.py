import os
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

import sparkbpa
from sparkbpa.outputs.report import render

MARKUP = '</svg><img src=x onerror="document.body.remove()"> & {{ 7*7 }}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def report():
    planted = sparkbpa.search_panel(60, 200, drivers=2, copies=2, effect=2)
    x = planted.candidates.rename(columns={next(iter(planted.drivers)): MARKUP})
    y = planted.target[:-1].rename("<b>y</b>")
    return render(sparkbpa.nowcast(x.assign(**{"<u>flat": 1}), y, pairs=8, null_runs=1))


def check(page):
    assert MARKUP in page.text
    assert "<u>flat" in page.text
    assert not {"img", "b", "u", "script", "link"} & set(page.tags)
    for heading in (
        "Scores against",
        "Nowcast",
        "cluster by",
        "Each series",
        "False sel",
        "Blocks",
    ):
        assert heading in page.text


def test_names_stay_text_and_nothing_is_fetched(report):
    check(Page(report))
    assert "://" not in report


def test_a_real_browser_reads_it_the_same_way(report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs Chromium")
    (tmp_path / "report.html").write_text(report)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path}", tmp_path / "report.html"]
    check(Page(subprocess.run(command, capture_output=True, text=True, timeout=120).stdout))


def test_its_size_does_not_grow_with_the_panel():
    panels = (sparkbpa.search_panel(n, 200, drivers=2, effect=2) for n in (200, 10_000))
    small, large = (
        len(render(sparkbpa.select(p.candidates, p.target, pairs=8, q=10, phi=0.9))) for p in panels
    )
    assert large < 1.1 * small < 100_000
