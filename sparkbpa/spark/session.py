"""The Spark session of the jobs and the command."""

from __future__ import annotations

import atexit
import os
import re
import shutil
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparkbpa.errors import InputError

if TYPE_CHECKING:
    from pyspark import SparkConf
    from pyspark.sql import SparkSession

SessionFactory = Callable[[], "SparkSession"]  # so that Spark starts only once it is needed

PACKAGE = Path(__file__).parents[1]
INSTALL_JAVA = (
    "Spark needs Java 17 or later. Install it, with `apt-get install openjdk-17-jre-headless` or "
    "`brew install openjdk@17`, or point JAVA_HOME at it."
)


def session() -> SparkSession:
    """The caller's session untouched; else spark-submit's, Spark Connect's or a new local one."""
    from pyspark.sql import SparkSession

    active = SparkSession.getActiveSession()
    if active is not None:
        return active
    if os.environ.get("SPARK_REMOTE"):
        return _connect(os.environ["SPARK_REMOTE"])
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        return _join_submitted()
    return _start_local()


def job_session() -> SessionFactory:
    """What gives a script in jobs/ its session.

    The JVM of spark-submit takes seconds to set one up, so it starts while this thread opens files.
    """
    if "PYSPARK_GATEWAY_PORT" not in os.environ or "SPARK_REMOTE" in os.environ:
        return cache(session)
    import pyspark.sql  # noqa: F401 - two threads must not import one package at once

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends the JVM too, so do not wait for it
    starting = ThreadPoolExecutor(1).submit(session)
    return lambda: _activated(starting.result())


def _activated(spark: SparkSession) -> SparkSession:
    """The session, made the active one in this thread. Connectors read its settings from there."""
    sessions = spark._jvm.org.apache.spark.sql.SparkSession  # type: ignore[union-attr]
    sessions.setActiveSession(spark._jsparkSession)
    return spark


def has_session() -> bool:
    """Whether `session` would join one that exists, and so may have a catalog."""
    sql = sys.modules.get("pyspark.sql")
    is_active = sql is not None and sql.SparkSession.getActiveSession() is not None
    return is_active or bool({"SPARK_REMOTE", "PYSPARK_GATEWAY_PORT"} & os.environ.keys())


def is_spark_frame(data: object) -> bool:
    return hasattr(type(data), "mapInArrow")


def session_for(spark: Any, *data: object) -> SessionFactory | None:
    """The session of a Spark DataFrame among `data`, or else the given session or factory."""
    for frame in filter(is_spark_frame, data):
        spark = frame.sparkSession  # type: ignore[attr-defined]
        break
    if spark is None or callable(spark):
        return spark
    return lambda: spark


def local_settings() -> dict[str, str]:
    """Spark settings for one machine, shared with scripts/submit.sh."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    memory_mb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20
    return {
        "spark.master": "local[*]",
        # The heap only buffers shuffles and batches. The arithmetic is in Python, outside it.
        "spark.driver.memory": f"{max(1024, min(memory_mb // 4, 1536 + 512 * cores))}m",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.task.maxDirectResultSize": "64m",  # results need no detour within one process
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": str(4 * cores),
    }


def local_java_options() -> list[str]:
    """JVM flags for one machine: quiet, and leaving the cores to the Python workers."""
    logging = (PACKAGE / "spark" / "log4j2.properties").as_uri()
    return [
        f"-Dlog4j2.configurationFile={logging}",
        "-XX:+UseParallelGC",
        "-XX:MetaspaceSize=256m",  # or loading Spark's classes sets off full collections
        "-XX:-UsePerfData",
        # Optimise only the hottest code. With no optimising at all, reading CSV costs double.
        "-XX:Tier4MinInvocationThreshold=20000",
        "-XX:Tier4InvocationThreshold=100000",
        "-XX:Tier4CompileThreshold=200000",
        "-XX:Tier4BackEdgeThreshold=400000",
    ]


def zip_package(folder: Path) -> Path:
    """Zip sparkbpa for executors that lack it. The name follows the content, as Spark caches it."""
    import hashlib
    import tempfile
    import zipfile

    files = {
        path.relative_to(PACKAGE.parent).as_posix(): path.read_bytes()
        for path in sorted(PACKAGE.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    }
    digest = hashlib.sha256(repr(files).encode()).hexdigest()
    target = folder / f"sparkbpa-{digest[:12]}.zip"
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, "draft")
            with zipfile.ZipFile(draft, "w") as archive:
                for name, data in files.items():
                    archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
            draft.replace(target)
    return target


def _connect(remote: str) -> SparkSession:
    from pyspark.sql import SparkSession

    try:
        spark = SparkSession.builder.remote(remote).getOrCreate()
    except ImportError as error:
        raise InputError(f"SPARK_REMOTE is set: install sparkbpa[connect]. {error}") from None
    spark.addArtifacts(_shippable(), pyfile=True)
    return spark


def _join_submitted() -> SparkSession:
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()  # or SparkConf would not see what spark-submit was given
    conf = SparkConf()
    conf.setIfMissing("spark.ui.showConsoleProgress", "false")
    if "log4j" not in os.environ.get("SPARK_SUBMIT_OPTS", ""):
        conf.setIfMissing("spark.log.level", "ERROR")
    spark = _create(conf)
    with suppress(ValueError):  # PySpark's handler would call the JVM, which Ctrl-C also ends
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if PACKAGE.is_dir() and "SPARKBPA_PYTHON" not in os.environ:  # neither shipped nor shared
        spark.sparkContext.addPyFile(_shippable())
    return spark


def _start_local() -> SparkSession:
    from pyspark import SparkConf, SparkContext
    from pyspark.errors import PySparkRuntimeError

    home = os.environ.get("JAVA_HOME")
    if not shutil.which(os.path.join(home, "bin", "java") if home else "java"):
        raise InputError(INSTALL_JAVA)
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    conf = SparkConf().setAppName("sparkbpa").setAll([*local_settings().items()])
    conf.set("spark.driver.extraJavaOptions", " ".join(local_java_options()))
    try:
        SparkContext._ensure_initialized(conf=conf)
        return _create(SparkConf().setAll(conf.getAll()))
    except PySparkRuntimeError as error:
        raise InputError(f"Spark did not start: {error} {INSTALL_JAVA}") from None


def _create(conf: SparkConf) -> SparkSession:
    """A session in the running JVM, with Hive's catalog if there is a metastore.

    Where there is none, Hive would make an empty one in the working directory.
    """
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    classes = SparkContext._jvm.Thread.currentThread().getContextClassLoader()  # type: ignore[union-attr]
    stated = any(re.search(r"hive\.metastore|javax\.jdo", key) for key, _ in conf.getAll())
    has_metastore = stated or classes.getResource("hive-site.xml") or os.path.isdir("metastore_db")
    if has_metastore and classes.getResource("org/apache/hadoop/hive/conf/HiveConf.class"):
        conf.setIfMissing("spark.sql.catalogImplementation", "hive")
    return SparkSession(SparkContext.getOrCreate(conf))


def _shippable() -> str:
    """The package as one file, which lasts as long as this process."""
    import tempfile

    if not PACKAGE.is_dir():  # imported from a zip already
        return str(PACKAGE.parent)
    folder = tempfile.mkdtemp(prefix="sparkbpa-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return str(zip_package(Path(folder)))
