"""The report in a real browser, which may make no request and log no error."""

import shutil
from dataclasses import replace

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import sparkbpa
from sparkbpa.model.records import Run
from sparkbpa.model.separate import joined
from sparkbpa.report.html import render

MARKUP = '</script></svg><img src=x onerror="document.body.remove()"> & {{ 7*7 }}'
QUIET = "--disable-background-networking --disable-component-update --disable-sync --disable-quic"


@pytest.fixture(scope="module")
def result():
    planted = sparkbpa.search_panel(60, 200, drivers=2, effect=2)
    x = planted.candidates.rename(columns={next(iter(planted.drivers)): MARKUP})
    return sparkbpa.nowcast(x, planted.target[:-1].rename("<b>y</b>"), pairs=8)


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET.split())


@pytest.fixture
def visit(browser, result, tmp_path):
    (report := tmp_path / "report.html").write_text(render(result), "utf-8")
    requests, errors = [], []

    def visit(**options):
        page = browser.new_page(**options)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto(report.as_uri())
        return page

    yield visit
    assert (requests, errors) == ([report.as_uri()], [])


def plot_area(figure):
    figure.scroll_into_view_if_needed()
    box = figure.locator(".u-over").bounding_box()
    return lambda share: (box["x"] + share * box["width"], box["y"] + box["height"] / 2)


def test_hovering_shows_a_steps_date_and_values(visit, result):
    page = visit(timezone_id="America/Los_Angeles")
    figure = page.locator("figure").first
    page.mouse.move(*plot_area(figure)(0.5))
    page.wait_for_function("() => document.querySelector('.u-value').textContent.length > 5")
    date, *values = figure.locator(".u-value").all_text_contents()[:5]
    row = result.nowcasts.query("method == 'stable'").set_index("time").loc[date]
    expected = row[["actual", "estimate", "lower", "upper"]].tolist()
    assert [*map(float, values)] == pytest.approx(expected, abs=0.01)


def test_dragging_zooms_and_a_double_click_goes_back(visit):
    page = visit()
    figure, span = page.locator("figure").first, "f => f.chart.scales.x.max - f.chart.scales.x.min"
    whole, at = figure.evaluate(span), plot_area(figure)
    page.mouse.move(*at(0.25))
    page.mouse.down()
    page.mouse.move(*at(0.5), steps=4)
    page.mouse.up()
    assert figure.evaluate(span) == pytest.approx(whole / 4, rel=0.05)
    page.mouse.dblclick(*at(0.5))
    assert figure.evaluate(span) == whole


def test_a_name_with_markup_stays_text_and_hides_its_series_on_a_click(visit):
    page = visit()
    figure = page.locator("figure").nth(1)
    shown = "f => f.chart.series.filter(own => own.show).map(own => own.label)"
    picture = "f => f.querySelector('canvas').toDataURL()"
    before = figure.evaluate(picture)
    assert MARKUP in figure.evaluate(shown)
    figure.locator(".u-label", has_text=MARKUP).click()
    assert MARKUP not in figure.evaluate(shown)
    assert figure.evaluate(picture) != before
    assert "<b>y</b>" in page.locator("h1").inner_text()
    assert page.locator("img, b").count() == 0


@pytest.mark.parametrize("medium", ["no scripts", "phone", "print"])
def test_it_stays_readable(visit, medium):
    size = {"width": 700 if medium == "print" else 360, "height": 700}
    page = visit(java_script_enabled=medium != "no scripts", viewport=size)
    page.emulate_media(media="print" if medium == "print" else "screen")
    figure = page.locator("figure").first
    assert figure.locator(".still").is_visible() == (medium != "phone")
    assert figure.locator("canvas").is_visible() == (medium == "phone")
    assert page.evaluate("document.documentElement.scrollWidth") == size["width"]


@pytest.fixture(scope="module")
def many(result):
    """Three hundred copies of a nowcast, each in other units, and a target that was left out."""
    run = Run.of(result)
    (name,) = run.record.targets
    names = [f"store {number}" for number in range(300)]
    runs = []
    for number, new_name in enumerate(names):
        tables = {
            key: table.replace({"target": {name: new_name}, "series_id": {name: new_name}})
            for key, table in vars(run.tables).items()
            if isinstance(table, pd.DataFrame)
        }
        tables["nowcasts"][["estimate", "lower", "upper", "actual"]] *= 1 + number * 77 % 300
        record = replace(
            run.record,
            targets={new_name: run.record.targets[name]},
            warnings=("Its data look odd.",) * (number == 250),
            targets_left_out={"<i>closed</i>": "It has no value."},
        )
        runs.append(Run(record, replace(run.tables, **tables)))
    return joined(runs, names, separate=True).result()


def test_three_hundred_targets_can_be_sorted_and_each_chart_reached(visit, many, tmp_path):
    (tmp_path / "report.html").write_text(render(many), "utf-8")
    page = visit()
    table = page.locator("#targets")

    def column(heading):
        number = table.locator("th").all_inner_texts().index(heading) + 1
        return table.locator(f"td:nth-child({number})").all_inner_texts()

    assert len(column("Target")) == 301
    assert (column("Target")[-1], column("Warnings")[-1]) == ("<i>closed</i>", "left out")
    for is_descending in (False, True):
        table.get_by_role("button", name="Estimate").click()
        *texts, of_closed = column("Estimate")
        values = [float(text.replace(",", "")) for text in texts]
        assert values == sorted(values, reverse=is_descending)
        assert len(set(values)) > 50
        assert of_closed == ""
    assert page.locator("#shared td").all_inner_texts()[1] == "300"

    table.get_by_role("link", name="store 250", exact=True).click()
    expect(page.locator("#target-251")).to_be_in_viewport()
    expect(page.locator("#target-251 ~ .warning").first).to_have_text("Its data look odd.")
    figure = page.locator("#target-251 ~ figure").first
    figure.scroll_into_view_if_needed()
    expect(figure.locator("canvas")).to_be_visible()
    newest = many.nowcasts.query("method == 'stable' and target == 'store 250'")["estimate"].iloc[
        -1
    ]
    assert figure.evaluate("f => f.chart.data[2].at(-1)") == pytest.approx(newest, rel=0.01)
    assert page.locator("canvas").count() < 60
    assert page.locator("img, i:not(.track i)").count() == 0
