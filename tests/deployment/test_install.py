import zipfile
from pathlib import Path

import pytest

import sparkbpa

pytestmark = pytest.mark.deployment
ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_every_file_of_the_package(machine, wheel):
    tracked = machine.run("git", "-C", ROOT, "ls-files", "sparkbpa").split()
    assert {*tracked} <= {*zipfile.ZipFile(wheel).namelist()}


def test_the_command_runs_from_the_wheel(machine, job, installed, tmp_path):
    machine.run(installed / "sparkbpa", "select", *job.options("out"))
    job.check(tmp_path / "out")
    machine.run(installed / "sparkbpa", "select", "--demo", "--output=demo")
    assert len(sparkbpa.load(tmp_path / "demo").selected) > 0


def test_the_command_runs_from_a_git_url(machine, job, installed, tmp_path):
    """The last test to use that environment, since it installs the last commit there."""
    machine.run(installed / "pip", "uninstall", "--yes", "sparkbpa")
    machine.run(installed / "pip", "install", "--quiet", f"git+{ROOT.as_uri()}")
    machine.run(installed / "sparkbpa", "select", *job.options("out"))
    job.check(tmp_path / "out")
