"""The jobs through a plain spark-submit, without scripts/submit.sh."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

import sparkbpa
from sparkbpa.cli import main

ROOT = Path(__file__).parents[1]


def spark_submit(job, *options):
    command = [Path(sys.executable).with_name("spark-submit"), "--master", "local[2]"]
    command += ["--conf", "spark.ui.enabled=false", ROOT / "jobs" / f"{job}.py", *options]
    env = os.environ | {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    env["PYSPARK_DRIVER_PYTHON"] = sys.executable
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)


def test_the_demo_finds_its_planted_predictors_as_one_process_does(tmp_path):
    options = ["--config", str(ROOT / "conf/demo.toml"), "--output"]
    done = spark_submit("select", *options, tmp_path / "spark")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "found 5 of 5 planted predictors, 0 false" in done.stdout
    assert main(["select", *options, str(tmp_path / "local")]) == 0
    on_spark, local = (sparkbpa.load(tmp_path / name) for name in ("spark", "local"))
    assert "spark" in on_spark.manifest["versions"]
    pd.testing.assert_frame_equal(on_spark.scores, local.scores)


def test_spark_is_started_before_the_slow_imports():
    check = """
import sys
from sparkbpa import cli
cli.job_session = lambda: sys.exit("pandas" in sys.modules)
cli.main(["select", "--output", "unused"], as_job=True)
sys.exit("Spark was never started")
"""
    subprocess.run([sys.executable, "-c", check], check=True)


def test_bad_input_exits_2_without_a_traceback(tmp_path):
    done = spark_submit("nowcast", "--candidates", tmp_path / "absent.csv", "--output", tmp_path)
    assert done.returncode == 2
    assert "absent.csv" in done.stdout + done.stderr
    assert "Traceback" not in done.stdout + done.stderr
