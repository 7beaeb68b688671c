import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.spark import events

ROOT = Path(__file__).parents[1]
# Flags for a JVM that lives for seconds, and spends most of them loading classes.
QUICK = (
    "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:MetaspaceSize=256m "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.driver.extraJavaOptions", QUICK)
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .config("spark.executorEnv.SPARKBPA_PYTHON", sys.executable)
        .config(map=events.settings(tmp_path_factory.mktemp("events")))
        .getOrCreate()
    )
    # As under scripts/submit.sh, the workers use the installed PySpark, which spares each task
    # a search through Spark's archives. The deployment tier runs without this.
    session.sparkContext.pythonExec = str(ROOT / "scripts" / "shims" / "bin" / "python")
    yield session
    session.stop()


@pytest.fixture
def mounted(spark, tmp_path):
    """A session whose default file system is not the local one, and shows tmp_path as /data."""
    session = spark.newSession()
    session.conf.set("fs.defaultFS", "viewfs:///")
    session.conf.set("fs.viewfs.impl.disable.cache", "true")
    session.conf.set("fs.viewfs.mounttable.default.link./data", tmp_path.as_uri())
    return session


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets, which is not part of the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the public data sets in ../shared/data")
    return folder
