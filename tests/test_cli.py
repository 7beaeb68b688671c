import io
import json
import re
import shlex
from pathlib import Path

import pytest

import sparkbpa
from sparkbpa.cli import COMMANDS, main
from sparkbpa.cli.catalog import option_names
from sparkbpa.model.declaration import flag


@pytest.fixture
def files(tmp_path, monkeypatch):
    planted = sparkbpa.search_panel(40, 200, drivers=2, effect=2, persistence=0.5)
    (planted.candidates + 10).to_csv(tmp_path / "queries.csv")
    (planted.target[:-1] + 20).rename("ili").to_csv(tmp_path / "flu.csv")
    monkeypatch.chdir(tmp_path)
    return planted


RUN = "--candidates queries.csv --target flu.csv --output out --pairs 10"


def run(line, capsys):
    code = main(shlex.split(line))
    return code, *capsys.readouterr()


def test_select_prints_the_stable_set_and_publishes_it(files, capsys):
    code, out, err = run(f"select {RUN} --q 3 --lags 0,1", capsys)
    assert code == 0
    assert all(name in out for name in files.drivers)
    assert "expected to be false" in out
    assert "Scan 1" in err
    result = sparkbpa.load("out")
    assert set(result.selected["series_id"]) == set(files.drivers)
    assert result.manifest["settings"]["lags"] == [0, 1]


def test_an_empty_set_succeeds_with_near_misses_and_advice(files, capsys):
    files.target.sample(frac=1, random_state=0).set_axis(files.target.index).to_csv("flu.csv")
    code, out, _ = run(f"select {RUN} --phi 1 --q 2", capsys)
    assert code == 0
    assert "Nearest misses" in out
    assert "Try a lower --phi" in out
    assert sparkbpa.load("out").selected.empty
    assert run("rethreshold out --phi 0.1 --output out", capsys)[0] == 0
    assert sparkbpa.load("out").manifest["changes"]["entered"]


def test_flags_override_a_config_that_serves_every_command(files, capsys):
    Path("run.toml").write_text('q = 4\nblock-length = 9\nlevel = 0.8\ntransform = "log"\n')
    assert run(f"select --config run.toml {RUN} --q 3", capsys)[0] == 0
    settings = sparkbpa.load("out").manifest["settings"]
    assert (settings["q"], settings["block_length"]) == (3, 9)
    assert "80% interval" in run(f"nowcast --config run.toml {RUN}", capsys)[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"select {RUN} --lgas 1", "Did you mean '--lags'"),
        (f"select {RUN} --q many", "whole number"),
        (f"select {RUN} --config bad.toml", "Did you mean 'phi'"),
        (f"select {RUN} --config absent.toml", "absent.toml"),
        (f"select {RUN} --target-col ilii", "Did you mean 'ili'"),
        (f"nowcast {RUN} --horizon 2 --lags 1", "--lags of 2 or more"),
        (f"nowcast {RUN} --train-end soon", "not a time"),
        ("select --candidates queries.csv --target flu.csv", "--output is required"),
        ("bound --p 100 --q 5 --phi 0.5 --assumption unimodal", "--phi from"),
        ("rethreshold nowhere --phi 0.5", "nowhere"),
    ],
)
def test_bad_options_exit_2_with_one_line(files, capsys, line, message):
    Path("bad.toml").write_text("phii = 0.6")
    code, out, err = run(line, capsys)
    assert (code, out) == (2, "")
    (complaint,) = (line for line in err.splitlines() if not line.startswith("["))
    assert message in complaint


def help_of(name, capsys):
    """The text before the first list of options, and the flags under each heading."""
    with pytest.raises(SystemExit) as stopped:
        main([name, "--help"])
    assert stopped.value.code == 0
    opening, *parts = re.split(r"^(?!Example)(\S.*):\n", capsys.readouterr().out, flags=re.M)
    flags = [re.findall(r"^  (?:-h, )?(--[\w-]+)", part, re.M) for part in parts[1::2]]
    return opening, dict(zip(parts[::2], flags, strict=True))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_opens_with_an_example_and_a_few_options_then_lists_the_rest_once(name, capsys):
    opening, sections = help_of(name, capsys)
    assert f"Example:\n  sparkbpa {name} " in opening
    heading, common = next(iter(sections.items()))
    assert heading == "Common options"
    assert 3 <= len(common) <= 7
    assert set(re.findall(r"--[\w-]+", opening)) <= set(common)
    listed = [listed_flag for flags in sections.values() for listed_flag in flags]
    declared = [flag(option) for option in option_names(COMMANDS[name])]
    assert sorted(listed) == sorted([*declared, "--config", "--help"])


def test_the_help_of_nowcast_puts_its_own_options_first(capsys):
    _, sections = help_of("nowcast", capsys)
    assert sections["Common options"][0] == "--horizon"
    assert list(sections)[1] == "Nowcast"


def test_the_examples_in_the_help_run(files, capsys):
    for name in ("inspect", "pack", "bound", "select", "rethreshold", "nowcast"):
        opening, _ = help_of(name, capsys)
        example = opening.partition("Example:\n  sparkbpa ")[2]
        assert run(example, capsys)[0] == 0, example


def test_bound_and_inspect_print_json(files, capsys):
    out = run("bound --p 100 --q 5 --phi 0.6 --assumption none --iid --json", capsys)[1]
    assert json.loads(out) == {"q": 5, "phi": 0.6, "max_false": pytest.approx(1.25)}
    facts = json.loads(run("inspect queries.csv --json", capsys)[1])
    assert (facts["layout"], facts["n_series"], facts["n_times"]) == ("wide", 40, 200)


def test_a_console_that_lacks_a_letter_shows_its_code(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text("t,fièvre\n1,2\n2,3\n", encoding="utf-8")
    console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", console)
    assert main(["inspect", str(path)]) == 0
    assert rb"fi\xe8vre" in console.buffer.getvalue()


def test_flu_queries_are_selected_and_the_unpublished_week_estimated(shared):
    paths = shared / "argo-flu/GTdata.csv", shared / "argo-flu/ILINet.csv"
    result = sparkbpa.select(*paths, target_col="% WEIGHTED ILI", q=10, phi=0.6)
    assert result.selected["series_id"].str.contains("flu").mean() > 0.5
    result = sparkbpa.nowcast(*paths, target_col="% WEIGHTED ILI", transform="log1p")
    leader = result.selected.iloc[0]
    assert leader["cluster_bpa"] == result.scores["cluster_bpa"].max()
    assert leader["expected_false"] < 0.1
    table = result.nowcasts
    assert 1 < table.set_index(["method", "time"])["estimate"]["stable"]["2015-11-14"] < 2


def test_skip_existing_keeps_a_finished_run_and_makes_a_missing_one(tmp_path, capsys):
    command = ["select", "--demo", "--pairs=2", "--skip-existing", f"--output={tmp_path}"]
    assert main(command) == main(command) == 0
    assert "already holds a run" in capsys.readouterr().out
    assert len([*tmp_path.glob("run-*")]) == 1
