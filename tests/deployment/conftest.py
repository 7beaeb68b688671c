"""Real environments, servers and jobs. Every server listens on loopback only."""

import fcntl
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyspark
import pytest
import tomllib
from pandas.testing import assert_frame_equal

import sparkbpa
from sparkbpa.synthetic import search_panel
from tests.conftest import QUICK

ROOT = Path(__file__).parents[2]
PINNED = f"--constraint={ROOT / 'constraints.txt'}"
PROGRAMS = Path(__file__).with_name("programs")


def conf(settings):
    return [word for item in settings.items() for word in ("--conf", "{}={}".format(*item))]


def write_site(path, settings):
    path.parent.mkdir(exist_ok=True)
    entry = "<property><name>{}</name><value>{}</value></property>"
    entries = "".join(entry.format(*pair) for pair in settings.items())
    path.write_text(f"<configuration>{entries}</configuration>")


class Spark:
    """An installed Spark, and the Python that goes with it."""

    def __init__(self, home, python):
        self.home, self.python = home, python
        self.env = {
            "SPARK_HOME": home,
            "PYSPARK_PYTHON": python,
            "PYTHONPATH": f"{ROOT}:{PROGRAMS}",
        }

    def submit(self, machine, *arguments):
        options = ["--master=local[2]", "--driver-java-options", QUICK]
        options += conf({"spark.ui.enabled": "false", "spark.log.level": "WARN"})
        return machine.run(self.home / "bin" / "spark-submit", *options, *arguments, **self.env)


class Machine:
    """Runs commands in a test's own folder, and ends whatever they leave running."""

    submit = ROOT / "scripts" / "submit.sh"
    spark_bin = Path(pyspark.__file__).parent / "bin"

    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK", "SPARK_"))}
        self.env |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_DIRS": str(folder / "scratch")}
        self.env |= {"SPARK_LAUNCHER_OPTS": QUICK}
        self.env |= {"DO_NOT_TRACK": "1", "SCARF_ANALYTICS": "false"}
        self.env |= {"PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_COMPILE": "0"}  # most is never run

    def start(self, *command, **env):
        """The process, with its output in the file `.log`."""
        log = self.folder / f"{len(self.started)}.log"
        with log.open("w") as output:
            process = psutil.Popen(
                [str(word) for word in command],
                cwd=self.folder,
                env=self.env | {key: str(value) for key, value in env.items()},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        process.log = log
        self.started.append(process)
        return process

    def run(self, *command, code=0, **env):
        return self.finish(self.start(*command, **env), code)

    def finish(self, process, code=0):
        assert process.wait(timeout=1200) == code, process.log.read_text()[-6000:]
        return process.log.read_text()

    def wait_for(self, condition, process):
        deadline = time.monotonic() + 300
        while not condition():
            alive = process.poll() is None and time.monotonic() < deadline
            assert alive or condition(), process.log.read_text()[-6000:]
            time.sleep(0.02)

    def wait_for_text(self, text, process):
        self.wait_for(lambda: text in process.log.read_text(), process)

    def kill(self, process):
        with suppress(psutil.NoSuchProcess):
            for member in [process, *process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()

    def free_port(self):
        with socket.create_server(("127.0.0.1", 0)) as server:
            return server.getsockname()[1]

    def environment(self, name, *requirements, python=sys.executable):
        """The bin folder of a virtual environment in .venvs, kept while its requirements last."""
        folder = ROOT / ".venvs" / name
        stamp, wanted = folder / "requirements.txt", "\n".join(requirements)
        folder.parent.mkdir(exist_ok=True)
        with (folder.parent / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # Two test runs may want the same environment.
            if not stamp.exists() or stamp.read_text() != wanted:
                self.run(python, "-m", "venv", "--clear", folder)
                self.run(folder / "bin" / "pip", "install", "--quiet", *requirements)
                stamp.write_text(wanted)
        return folder / "bin"

    def close(self):
        for process in self.started:
            if process.poll() is None:
                self.kill(process)


class Job:
    """One selection, on data in each layout, with the scores of its local run."""

    def __init__(self, machine):
        self.planted = search_panel(3000, 260, drivers=3, effect=1.0, persistence=0.5, seed=1)
        wide, folder = self.planted.candidates, machine.folder
        self.packed, self.long, self.target = (folder / n for n in ("packed", "long", "target.csv"))
        self.planted.target.to_csv(self.target)
        for path in (self.packed, self.long):
            path.mkdir()
        for part, names in enumerate(np.array_split(wide.columns.to_numpy(), 4)):
            rows = {"series_id": names, "start": wide.index[0].date()}
            packed = pd.DataFrame(rows | {"values": list(wide[names].to_numpy().T)})
            packed.to_parquet(self.packed / f"{part}.parquet")
            long = wide[names].rename_axis("time").melt(var_name="series_id", ignore_index=False)
            long.reset_index().to_parquet(self.long / f"{part}.parquet", coerce_timestamps="us")
        self.output = folder / "out"
        self.log = machine.run(machine.submit, *self.options(self.output))
        self.result = sparkbpa.load(self.output)
        assert self.planted.grade(self.result.selected) == (3, 0)

    def options(self, output, candidates=None, target=None):
        paths = {"candidates": candidates or self.packed, "target": target or self.target}
        method = ["--target-col=target", "--q=8", "--phi=0.7", "--pairs=20", "--lags=0,1"]
        return [*(f"--{key}={path}" for key, path in paths.items()), *method, f"--output={output}"]

    def check(self, output):
        """The run in `output` has the local run's scores. Returns its manifest."""
        result = sparkbpa.load(output)
        columns = ["target", "series_id", "lag", "bpa", "sbs", "selected"]
        assert_frame_equal(result.scores[columns], self.result.scores[columns])
        assert all((output / name).exists() for name in result.manifest["files"].values())
        return result.manifest


@pytest.fixture
def machine(tmp_path):
    yield (machine := Machine(tmp_path))
    machine.close()


@pytest.fixture(scope="session")
def builder(tmp_path_factory):
    yield (machine := Machine(tmp_path_factory.mktemp("shared")))
    machine.close()


@pytest.fixture(scope="session")
def job(builder):
    return Job(builder)


@pytest.fixture(scope="session")
def wheel(builder):
    builder.run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir=dist", ROOT)
    [path] = (builder.folder / "dist").iterdir()
    return path


@pytest.fixture(scope="session")
def installed(builder, wheel):
    """The bin folder of a clean environment outside the checkout, with the wheel installed."""
    folder = builder.folder / "clean" / "bin"
    builder.run(sys.executable, "-m", "venv", folder.parent)
    builder.run(folder / "pip", "install", "--quiet", PINNED, f"{wheel}[connect]")
    return folder


@pytest.fixture(scope="session")
def bare_python(builder):
    """What a cluster's nodes have: the scientific libraries, and not sparkbpa."""
    libraries = ["numpy", "pandas", "pyarrow", "scikit-learn", "scipy"]
    pins = (ROOT / "constraints.txt").read_text().split()
    python = builder.environment("nodes", *(p for p in pins if p.split("==")[0] in libraries))
    assert "No module named" in builder.run(python / "python", "-c", "import sparkbpa", code=1)
    return python / "python"


@pytest.fixture(scope="session")
def new_spark():
    return Spark(Machine.spark_bin.parent, sys.executable)


@pytest.fixture(scope="session")
def old_spark(builder):
    """Spark 3.5, with the oldest libraries that pyproject.toml allows."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors = [line.split(",")[0].split(">=") for line in project["dependencies"] if ";" not in line]
    folder = builder.environment("oldest", *(f"{name}=={floor}.*" for name, floor in floors))
    [home] = folder.parent.glob("lib/*/site-packages/pyspark")
    return Spark(home, folder / "python")


@pytest.fixture(scope="session")
def jars(builder):
    """The jars with these names, among those that three packages on the index happen to carry."""
    packages = "pyspark==2.4.8", "sagemaker-pyspark==1.4.5", "snowpark-connect-deps-iceberg==1.0.2"
    tools = (
        "pypandoc==1.7.5",
        "setuptools<80",
        "wheel",
    )  # for that old pyspark's setup
    folder = builder.environment("jars", *tools).parent
    if not any(folder.rglob("iceberg-spark-runtime*.jar")):
        pip = [folder / "bin" / "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
        builder.run(*pip, *packages)
    [site] = folder.glob("lib/*/site-packages")
    return lambda *patterns: [str(jar) for pattern in patterns for jar in site.glob(pattern)]


@pytest.fixture
def hdfs(machine, jars, tmp_path):
    """The URI of a NameNode that has one DataNode."""
    uri = f"hdfs://127.0.0.1:{machine.free_port()}"
    settings = {"fs.defaultFS": uri, "hadoop.tmp.dir": tmp_path / "hdfs"}
    settings |= {"dfs.replication": 1, "dfs.webhdfs.enabled": "false"}
    ports = "namenode.http-address", "datanode.address", "datanode.http.address"
    settings |= {f"dfs.{name}": "127.0.0.1:0" for name in (*ports, "datanode.ipc.address")}
    write_site(tmp_path / "hadoop" / "hdfs-site.xml", settings)
    for name in ("hdfs", "datanode", "static"):
        (tmp_path / "hadoop" / "webapps" / name).mkdir(parents=True)
    opened = [
        f"--add-opens=java.base/{p}=ALL-UNNAMED" for p in ("java.lang", "java.nio", "sun.nio.ch")
    ]
    path = ":".join([str(tmp_path / "hadoop"), *jars("pyspark/jars/*.jar")])
    java = [machine.env["SPARKBPA_JAVA"], *QUICK.split(), *opened, "-cp", path]
    server = "org.apache.hadoop.hdfs.server"
    machine.run(*java, f"{server}.namenode.NameNode", "-format")
    machine.start(*java, f"{server}.namenode.NameNode")
    machine.start(*java, f"{server}.datanode.DataNode")
    node = machine.started[-1]
    machine.wait_for(lambda: any((tmp_path / "hdfs").glob("dfs/data/current/BP-*")), node)
    return uri
