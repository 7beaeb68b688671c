"""Every code block of the docs is run, here or by a named test, or says that it needs a cluster."""

import doctest
import importlib
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import pytest

import sparkbpa
from sparkbpa.cli import COMMANDS, main
from sparkbpa.cli.catalog import option_names

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUN_ELSEWHERE = {  # a command, the file that runs it, and what shows that it does
    "scripts/test.sh": (".ci/run", "\nscripts/test.sh ||"),
    "scripts/submit.sh --config conf/demo.toml": ("tests/deployment/test_install.py", "demo.toml"),
    "pip install .": ("tests/deployment/test_install.py", '"install"'),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current directory, with the files that the examples name."""
    planted = sparkbpa.search_panel(40, 200, drivers=2, effect=2, persistence=0.5)
    (queries := planted.candidates + 10).to_csv(tmp_path / "queries.csv")
    (planted.target[:-1] + 20).rename("ili").to_csv(tmp_path / "flu.csv")
    log = queries.rename_axis("time").melt(var_name="series_id", ignore_index=False).reset_index()
    is_new = log["time"] == log["time"].max()
    (tmp_path / "logs").mkdir()
    log[~is_new].to_parquet(tmp_path / "logs/all.parquet")
    log[is_new].to_parquet(tmp_path / "last-week.parquet")
    for name in ("scripts", "conf"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_commands(block, capsys):
    """What a block of shell commands prints."""
    printed = ""
    for words in filter(
        None, (shlex.split(line, True) for line in block.replace("\\\n", "").split("\n"))
    ):
        if elsewhere := RUN_ELSEWHERE.get(shlex.join(words)):
            assert elsewhere[1] in (ROOT / elsewhere[0]).read_text()
        elif words[0] == "sparkbpa":
            assert main(words[1:]) == 0, words
            printed += capsys.readouterr().out
        else:
            done = subprocess.run(words, capture_output=True, text=True, timeout=600)
            assert done.returncode == 0, done.stderr
            printed += done.stdout
    return printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_in_the_docs_run(page, folder, capsys, request):
    text, scope, printed = page.read_text(), {}, ""
    if page.name == "tutorial.md":
        for path in request.getfixturevalue("shared").glob("argo*/*"):
            (folder / path.name).symlink_to(path)
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.S | re.M):
        if kind == "sh" and not block.startswith("# Needs a cluster"):
            printed = run_commands(block, capsys)
        elif kind == "python" and not block.startswith(">>>"):
            scope |= {"spark": request.getfixturevalue("spark")} if "spark." in block else {}
            exec(block, scope)
        elif kind == "toml":
            Path(block.split()[1]).write_text(block)
        elif kind == "text":  # part of what the commands above it print
            assert [line for line in block.split("\n") if line not in printed] == [], printed
        else:
            assert kind in ("sh", "python"), f"No test runs a block of {kind!r}."
    assert not doctest.testfile(str(page), module_relative=False).failed
    assert not re.search(r"\n\n    .*(sparkbpa |scripts/|pip )", re.sub("(?s)```.*?```", "", text))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_the_benchmarks_that_a_page_names_exist(page):
    text = page.read_text()
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / (link or page.name)
        assert linked.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]
    for name in re.findall(r"-m benchmarks\.(\w+)", text):
        assert importlib.util.find_spec(f"benchmarks.{name}")


def test_the_api_reference_is_made_from_the_docstrings():
    script = runpy.run_path(str(ROOT / "scripts/api_reference.py"))
    assert script["PAGE"].read_text() == script["page"](), "Run scripts/api_reference.py."
    assert sorted(script["NAMES"].split()) == sorted(sparkbpa.__all__)


def test_every_option_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    flags = {key.replace("_", "-") for key in option_names(*COMMANDS.values())}
    assert {flag for flag in flags if not re.search(rf"--(no-)?{flag}\b", text)} == set()


def test_the_contributing_page_names_every_layer():
    page = (ROOT / "CONTRIBUTING.md").read_text()
    layers = [path.parent.name for path in (ROOT / "sparkbpa").glob("*/__init__.py")]
    assert "stability" in layers
    assert [name for name in layers if f"`{name}/`" not in page] == []


def test_the_quick_tier_lists_tests_that_exist():
    for line in (ROOT / "tests" / "quick.txt").read_text().split():
        path, _, name = line.partition("::")
        assert (ROOT / path).exists(), line
        assert not name or f"def {name.partition('[')[0]}(" in (ROOT / path).read_text(), line
