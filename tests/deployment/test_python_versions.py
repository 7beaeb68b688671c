"""Every Python version that pyproject.toml promises runs the package."""

import re
import shutil
import sys
from pathlib import Path

import pytest
import tomllib

pytestmark = pytest.mark.deployment
ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
FIRST, STOP = map(int, re.fullmatch(r">=3\.(\d+),<3\.(\d+)", PROJECT["requires-python"]).groups())


@pytest.mark.parametrize("minor", sorted({*range(FIRST, STOP)} - {sys.version_info.minor}))
def test_the_released_program_runs(machine, minor):
    """With the newest libraries for that version. The other tests cover Spark, on this Python."""
    found = [*Path.home().glob(f".pyenv/versions/3.{minor}.*/bin/python")]
    python = found[0] if found else shutil.which(f"python3.{minor}")
    assert python, f"Install Python 3.{minor}, on the PATH or with pyenv."
    libraries = [name for name in PROJECT["dependencies"] if not name.startswith("pyspark")]
    folder = machine.environment(f"3.{minor}", *libraries, "pytest", "hypothesis", python=python)
    tests = ROOT / "tests/compatibility", ROOT / "tests/numerics/test_ranks.py"
    machine.run(folder / "python", "-m", "pytest", "-p", "no:cacheprovider", *tests)
