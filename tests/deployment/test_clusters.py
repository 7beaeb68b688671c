from pathlib import Path

import psutil
import pytest
import tomllib

pytestmark = pytest.mark.deployment
ROOT = Path(__file__).parents[2]
QUICK = "-XX:TieredStopAtLevel=1"

# In the executors' Python: the first task to begin a scan says who it is, and waits to be killed.
PAUSE_ONE_SCAN = """
import os, sys, time

def pause(frame, event, argument):
    if frame.f_code.co_filename.endswith("sparkbpa/core/scan.py") and frame.f_code.co_name == "add":
        sys.setprofile(None)
        try:
            os.symlink(str(os.getpid()), os.environ["PAUSED"])
        except FileExistsError:
            return
        time.sleep(300)

sys.setprofile(pause)
"""


def start_standalone(machine):
    """A master and two workers of one core each: the submit options, and the workers."""
    port = machine.free_port()
    url = f"spark://127.0.0.1:{port}"
    env = {"SPARK_DAEMON_JAVA_OPTS": f"{QUICK} -Dspark.master.rest.enabled=false"}

    def daemon(name, *options):
        command = [machine.spark_bin / "spark-class", f"org.apache.spark.deploy.{name}"]
        return machine.start(*command, "--host", "127.0.0.1", "--webui-port", 0, *options, **env)

    machine.wait_for_text("elected leader", daemon("master.Master", "--port", port))
    workers = [daemon("worker.Worker", "-c", 1, "-m", "1g", "-d", f"work{n}", url) for n in "12"]
    for worker in workers:
        machine.wait_for_text("Successfully registered", worker)
    settings = {
        "spark.master": url,
        "spark.ui.enabled": "false",
        "spark.executor.memory": "1g",
        "spark.executor.extraJavaOptions": QUICK,
        "spark.scheduler.minRegisteredResourcesRatio": 1,
        "spark.cores.max": 2,
    }
    return [
        word for item in settings.items() for word in ("--conf", "{}={}".format(*item))
    ], workers


def test_a_standalone_cluster_gives_the_local_scores_even_if_an_executor_is_killed(
    machine, job, bare_python, tmp_path
):
    options, workers = start_standalone(machine)
    options += ["--conf", f"spark.pyspark.python={bare_python}"]
    machine.run(machine.submit, *options, "--", *job.options("whole"))
    job.check(tmp_path / "whole")
    for folder in ("work1", "work2"):
        assert "Finished task" in next((tmp_path / folder).glob("*/*/stderr")).read_text()

    paused, hook = tmp_path / "paused", tmp_path / "hook"
    hook.mkdir()
    (hook / "sitecustomize.py").write_text(PAUSE_ONE_SCAN)
    options += ["--conf", f"spark.executorEnv.PAUSED={paused}"]
    options += ["--conf", f"spark.executorEnv.PYTHONPATH={hook}"]
    driver = machine.start(machine.submit, *options, "--", *job.options("wounded"))
    machine.wait_for(paused.is_symlink, driver)
    task = psutil.Process(int(paused.readlink().name))
    [executor] = [p for worker in workers for p in worker.children() if p in task.parents()]
    machine.kill(executor)
    assert "Lost executor" in machine.finish(driver)
    job.check(tmp_path / "wounded")


@pytest.mark.parametrize("layout", ["packed", "long"])
def test_spark_3_5_with_the_oldest_libraries_allowed(machine, job, tmp_path, layout):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors = [line.split(",")[0].split(">=") for line in project["dependencies"] if ";" not in line]
    python = machine.environment("oldest", *(f"{name}=={floor}.*" for name, floor in floors))
    [home] = python.parent.glob("lib/*/site-packages/pyspark")
    options = ["--conf", f"spark.pyspark.python={python / 'python'}", "--"]
    machine.run(
        machine.submit, *options, *job.options("out", getattr(job, layout)), SPARK_HOME=home
    )
    assert job.check(tmp_path / "out")["versions"]["spark"].startswith("3.5.")


def test_spark_connect(machine, job, installed, bare_python, tmp_path):
    port = machine.free_port()
    server = machine.start(
        *(machine.spark_bin / "spark-submit", "--master", "local[2]"),
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
        *("--driver-java-options", QUICK),
        *("--conf", "spark.ui.enabled=false"),
        *("--conf", "spark.connect.grpc.binding.address=127.0.0.1"),
        *("--conf", f"spark.connect.grpc.binding.port={port}"),
        "spark-internal",
        PYSPARK_PYTHON=bare_python,
        SPARK_HOME=machine.spark_bin.parent,
    )
    machine.wait_for_text("Spark Connect server started", server)
    for layout in ("packed", "long"):
        tasks = server.log.read_text().count("Finished task")
        command = [installed / "python", ROOT / "jobs" / "select.py"]
        options = job.options(layout, getattr(job, layout))
        machine.run(*command, *options, SPARK_REMOTE=f"sc://127.0.0.1:{port}")
        job.check(tmp_path / layout)
        assert server.log.read_text().count("Finished task") > tasks


def test_paths_that_only_spark_can_reach(machine, job, tmp_path):
    """Inputs, config and output are on a default file system that the driver's disk lacks."""
    settings = {
        "defaultFS": "viewfs:///",
        "viewfs.mounttable.default.link./lake": job.packed.parent.as_uri(),
        "viewfs.mounttable.default.link./results": tmp_path.as_uri(),
    }
    options = [w for k, v in settings.items() for w in ("--conf", f"spark.hadoop.fs.{k}={v}")]
    (tmp_path / "run.toml").write_text('output = "/results/out"')
    inputs = job.options("", "viewfs:///lake/packed", "viewfs:///lake/target.csv")[:-1]
    machine.run(machine.submit, *options, "--", *inputs, "--config=viewfs:///results/run.toml")
    job.check(tmp_path / "out")
