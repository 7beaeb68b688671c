"""The command lines that submit.sh builds, as a mock spark-submit receives them."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MOCK = f"""#!{sys.executable}
import json, os, pathlib, sys
pathlib.Path("java-options").write_text(os.environ.get("SPARK_SUBMIT_OPTS", ""))
print(json.dumps(sys.argv[1:]))
sys.exit(7)
"""


@pytest.fixture
def submit(tmp_path):
    mock = tmp_path / "spark" / "bin" / "spark-submit"
    mock.parent.mkdir(parents=True)
    mock.write_text(MOCK)
    mock.chmod(0o755)
    env = {"PATH": os.environ["PATH"], "SPARK_HOME": str(mock.parents[1])}

    def run(*arguments):
        command = [ROOT / "scripts" / "submit.sh", *arguments]
        done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
        if done.returncode == 2:
            return done.stderr
        assert done.returncode == 7, done.stderr
        words = json.loads(done.stdout)
        at = next(i for i, word in enumerate(words) if word.startswith(str(ROOT / "jobs")))
        return words[:at], Path(words[at]).name, words[at + 1 :]

    return run


def last(options, flag):
    return dict(zip(options[::2], options[1::2], strict=True))[flag]


def test_the_default_is_local_on_loopback_and_job_options_arrive_untouched(submit):
    words = ["--target-col", "% $(a) 'b' \"c\" *", "--output", "my out"]
    options, job, job_options = submit(*words)
    assert (job, job_options) == ("select.py", words)
    wanted = {
        "spark.master=local[*]",
        "spark.driver.bindAddress=127.0.0.1",
        "spark.ui.enabled=false",
    }
    assert wanted <= {*options}


def test_the_users_settings_win(submit):
    options, job, job_options = submit(
        "--master=local[1]", "--driver-memory", "5g", "--", "--job", "nowcast", "--q", "5"
    )
    assert (job, job_options) == ("nowcast.py", ["--q", "5"])
    assert not [word for word in options if word.startswith(("spark.master", "spark.driver.mem"))]


@pytest.mark.parametrize("options", [[], ["--packages", "a:b:1"], ["--conf", "spark.a=b"]])
def test_only_a_run_without_spark_options_gets_the_light_jvm(submit, tmp_path, options):
    submit(*options, "--", "--q", "5")
    is_light = "-XX:TieredStopAtLevel=1" in (tmp_path / "java-options").read_text()
    assert is_light == (not options)


def test_workers_are_forked_with_the_numerics_loaded_and_hidden_from_the_collector():
    check = """
import gc, sys
from sparkbpa.spark import daemon
daemon.preload()
assert {"pandas", "sparkbpa.scan.kernel", "sparkbpa.io.formats.parquet"} <= sys.modules.keys()
assert gc.isenabled() and len(gc.get_objects()) < gc.get_freeze_count() / 10
"""
    subprocess.run([sys.executable, "-c", check], check=True)


def test_a_master_in_spark_defaults_is_kept(submit, tmp_path):
    (tmp_path / "spark" / "conf").mkdir()
    (tmp_path / "spark" / "conf" / "spark-defaults.conf").write_text("spark.master yarn\n")
    options, _, _ = submit()
    assert "--py-files" in options
    assert not [word for word in options if "local[" in word or "127.0.0.1" in word]


@pytest.mark.parametrize("cluster", ["standalone", "yarn", "kubernetes"])
def test_client_mode_ships_the_package_and_reads_the_config_in_place(submit, cluster):
    given = ["--properties-file", ROOT / "conf" / f"{cluster}.conf", "--deploy-mode", "client"]
    options, _, job_options = submit(*given, "--py-files", "mine.py", "--", "--config", "run.toml")
    mine, package = last(options, "--py-files").split(",")
    assert mine == "mine.py"
    assert {"sparkbpa/stability/bounds.py"} < {*zipfile.ZipFile(package).namelist()}
    assert f"spark.pyspark.driver.python={ROOT}/.venv/bin/python" in options
    assert job_options == ["--config", "run.toml"]


@pytest.mark.parametrize("cluster", ["yarn", "kubernetes"])
def test_cluster_mode_ships_the_config_too(submit, tmp_path, cluster):
    config = tmp_path / "settings" / "run.toml"
    config.parent.mkdir()
    config.write_text("q = 5")
    given = ["--properties-file", ROOT / "conf" / f"{cluster}.conf", "--conf", "spark.files=a.txt"]
    options, _, job_options = submit(*given, "--", "--phi", "0.6", "--config", "settings/run.toml")
    assert last(options, "--files") == f"a.txt,{config.as_uri()}"
    assert zipfile.is_zipfile(last(options, "--py-files"))
    assert job_options == ["--config", "run.toml", "--phi", "0.6"]
    assert not [word for word in options if "pyspark.driver.python" in word]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--job", "forecast"], "select, nowcast, pack"),
        (["--master", "yarn", "--q", "5"], "put it first"),
        (["--properties-file", "absent.conf", "--"], "no file absent.conf"),
        (["--master", "spark://localhost", "--deploy-mode", "cluster", "--"], "client mode"),
        (["--remote", "sc://localhost", "--driver-memory", "4g", "--"], "on the server"),
    ],
)
def test_mistakes_get_one_line(submit, arguments, message):
    [line] = submit(*arguments).splitlines()
    assert message in line
