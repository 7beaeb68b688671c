import json
import re

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from tests.conftest import QUICK
from tests.deployment.conftest import PROGRAMS, ROOT, conf
from tests.spark import events

pytestmark = pytest.mark.deployment

# Selects from a panel that the driver holds, and prints the sizes of what Spark broadcast.
FROM_THE_DRIVER = """
import os, pyspark, sparkbpa
from sparkbpa.spark.session import session

sizes, broadcast = [0], pyspark.SparkContext.broadcast
pyspark.SparkContext.broadcast = lambda self, data: sizes.append(len(data)) or broadcast(self, data)
planted = sparkbpa.search_panel(20_000, 520, seed=1)
result = sparkbpa.select(planted.candidates, planted.target, spark=session())
print("Found", planted.grade(result.selected), "with closures of", max(sizes))
"""

# Runs the command with its files counted as large, so that tasks read them.
LARGE_PATH = """
import sys
from sparkbpa.cli import main
from sparkbpa.io.formats import open

open.LOCAL_BYTES = 0
sys.exit(main(["select", *sys.argv[1:]]))
"""


class Standalone:
    """A master, and workers of one core. Each has its own loopback address, as a host would."""

    def __init__(self, machine, spark):
        self.machine, self.spark, port = machine, spark, machine.free_port()
        self.url = f"spark://127.0.0.1:{port}"
        self.master = self.start("master.Master", "127.0.0.1", "--port", port)
        machine.wait_for_text("elected leader", self.master)
        settings = {"spark.ui.enabled": "false", "spark.executor.memory": "1g"}
        settings["spark.executor.extraJavaOptions"] = QUICK
        self.options = [f"--master={self.url}", *conf(settings)]

    def start(self, name, host, *options):
        command = [self.spark.home / "bin" / "spark-class", f"org.apache.spark.deploy.{name}"]
        env = {"SPARK_HOME": self.spark.home, "SPARK_LOCAL_IP": host, "SPARK_LOCAL_HOSTNAME": host}
        env["SPARK_DAEMON_JAVA_OPTS"] = f"{QUICK} -Dspark.master.rest.enabled=false"
        return self.machine.start(*command, "--host", host, "--webui-port", 0, *options, **env)

    def add_workers(self, count):
        for n in range(1, count + 1):
            options = "-c", 1, "-m", "1g", "-d", f"work{n}", self.url
            worker = self.start("worker.Worker", f"127.0.0.{n}", *options)
        self.machine.wait_for_text("Successfully registered", worker)


def test_workers_that_join_after_the_job_has_started_all_scan(
    machine, new_spark, bare_python, tmp_path
):
    planted = sparkbpa.search_panel(70_000, 260, seed=1)  # too large for the driver
    sparkbpa.pack(planted.candidates, tmp_path / "panel")
    planted.target.to_csv(tmp_path / "target.csv")
    cluster = Standalone(machine, new_spark)
    settings = {"spark.pyspark.python": bare_python} | events.settings(tmp_path)
    options = [
        *cluster.options,
        *conf(settings),
        "--",
        "--candidates=panel",
        "--target=target.csv",
        "--output=out",
    ]
    driver = machine.start(machine.submit, *options)
    machine.wait_for_text("Read 260 steps", driver)  # by now it has divided the panel into tasks
    cluster.add_workers(3)
    machine.finish(driver)
    assert planted.grade(sparkbpa.load(tmp_path / "out").selected) == (5, 0)
    logged = map(json.loads, next(tmp_path.glob("app-*")).read_text().splitlines())
    tasks = [event for event in logged if event["Event"] == "SparkListenerTaskEnd"]
    scans = pd.DataFrame(
        (task["Stage ID"], task["Task Info"]["Host"])
        for task in tasks
        if task["Task Type"] == "ShuffleMapTask"
    )
    assert scans.groupby(0)[1].nunique().max() == 3


def test_no_task_carries_more_than_16_mib_at_100_slots(machine, new_spark, tmp_path):
    cluster = Standalone(machine, new_spark)
    cluster.add_workers(2)
    (tmp_path / "run.py").write_text(FROM_THE_DRIVER)
    settings = {"spark.default.parallelism": 100, "spark.rpc.message.maxSize": 10}  # in MiB
    settings["spark.executorEnv.PYTHONPATH"] = ROOT
    log = new_spark.submit(machine, *cluster.options, *conf(settings), "run.py")
    assert int(re.search(r"Found \(5, 0\) with closures of (\d+)", log)[1]) < 6 << 20


@pytest.mark.parametrize("fault", ["shuffle", "executor"])
@pytest.mark.parametrize("version", ["old_spark", "new_spark"])
def test_a_fault_in_each_kind_of_stage_changes_nothing(
    machine, job, request, tmp_path, version, fault
):
    spark, faults = request.getfixturevalue(version), tmp_path / "faults"
    faults.mkdir()
    machine.env["FAULTS"] = str(faults)
    # After a failed fetch, a local master finds no result that a task left in its block manager.
    options = ["--master=local[1,4]", *conf({"spark.task.maxDirectResultSize": "64m"})]
    if fault == "executor":
        cluster = Standalone(machine, spark)
        cluster.add_workers(2)
        slow = {"spark.speculation": "true", "spark.speculation.minTaskRuntime": "15s"}
        options = cluster.options + conf(
            slow | {"spark.executorEnv.PYTHONPATH": spark.env["PYTHONPATH"]}
        )
    options += conf({"spark.python.daemon.module": "faulty_daemon"})
    program = [PROGRAMS / "with_faults.py", fault, job.long, *job.options("out", job.long)]
    log = spark.submit(machine, *options, *program)

    assert [path.suffix for path in faults.iterdir()] == [".struck"] * 5
    assert log.count("Lost executor" if fault == "executor" else "FetchFailed(") >= 5
    job.check(tmp_path / "out")
    packed = pd.read_parquet(tmp_path / "store").set_index("series_id")["values"].sort_index()
    np.testing.assert_array_equal(np.stack(packed), job.planted.candidates.sort_index(axis=1).T)


@pytest.mark.parametrize("layout", ["packed", "long"])
def test_spark_3_5_with_the_oldest_libraries_allowed(machine, old_spark, job, tmp_path, layout):
    options = ["--conf", f"spark.pyspark.python={old_spark.python}", "--"]
    arguments = job.options("out", getattr(job, layout))
    machine.run(machine.submit, *options, *arguments, SPARK_HOME=old_spark.home)
    assert job.check(tmp_path / "out")["versions"]["spark"].startswith("3.5.")


def test_forty_targets_fit_sparks_default_limits_in_few_jobs(machine, new_spark, tmp_path):
    new_spark.submit(machine, PROGRAMS / "many_targets.py", "outcome.json")
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    assert outcome["forty"]["found"] == 40
    assert outcome["forty"]["jobs"] <= 2 * outcome["one"]["jobs"]


def test_spark_connect(machine, job, installed, bare_python, tmp_path):
    port = machine.free_port()
    (tmp_path / "events").mkdir()
    server = machine.start(
        *(machine.spark_bin / "spark-submit", "--master", "local[2]"),
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
        *("--driver-java-options", QUICK),
        *("--conf", "spark.ui.enabled=false"),
        *("--conf", "spark.connect.grpc.binding.address=127.0.0.1"),
        *("--conf", f"spark.connect.grpc.binding.port={port}"),
        *conf({"spark.hadoop.fs.viewfs.mounttable.default.link./lake": job.long.parent.as_uri()}),
        *conf(events.settings(tmp_path / "events")),
        "spark-internal",
        PYSPARK_PYTHON=bare_python,
        SPARK_HOME=machine.spark_bin.parent,
    )
    machine.wait_for_text("Spark Connect server started", server)
    for layout, path in (("packed", job.packed), ("long", "viewfs:///lake/long")):
        tasks = server.log.read_text().count("Finished task")
        command = [installed / "python", ROOT / "jobs" / "select.py"]
        options = job.options(layout, path)
        machine.run(*command, *options, SPARK_REMOTE=f"sc://127.0.0.1:{port}")
        job.check(tmp_path / layout)
        assert server.log.read_text().count("Finished task") > tasks

    (log,) = (tmp_path / "events").glob("local-*")
    offset = log.stat().st_size
    python = [installed / "python", "-c", LARGE_PATH, *job.options("large")]
    machine.run(*python, SPARK_REMOTE=f"sc://127.0.0.1:{port}")
    job.check(tmp_path / "large")
    jobs = events.read_jobs(log, offset)
    scans = [job.tasks for job in jobs if "Range (0, 16" in job.plan]
    assert scans == [[16], [2]] * 3  # each scan, and then the tasks that merge its results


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
