"""Turn submit.sh's arguments into a spark-submit command, and become that command."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
import sys
import zlib
from importlib.util import find_spec
from pathlib import Path

from driver_pod import submit_and_watch
from jvm import CACHE, cache_lock, find_java

from sparkbpa.errors import InputError
from sparkbpa.spark.session import local_java_options, local_settings, zip_package

ROOT = Path(__file__).resolve().parents[1]
SHIMS = ROOT / "scripts" / "shims"
WARM_UP = ROOT / "scripts" / "warm_up.py"
JOBS = ("select", "nowcast", "pack")
FLAGS = {  # spark-submit's own names for the settings that matter here
    "--master": "spark.master",
    "--remote": "spark.remote",
    "--deploy-mode": "spark.submit.deployMode",
    "--driver-memory": "spark.driver.memory",
    "--driver-java-options": "spark.driver.extraJavaOptions",
    "--py-files": "spark.submit.pyFiles",
    "--files": "spark.files",
}
QUICK_JVM = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"]
# A run without Spark options has no connectors. Python then reads the files, and the JVM only
# passes buffers on. It needs no optimising compiler, and is faster if they reuse a little memory.
LIGHT_JVM = ["-XX:TieredStopAtLevel=1", "-XX:NewRatio=12"]


def main(arguments: list[str]) -> None:
    split = arguments.index("--") if "--" in arguments else -1
    options, job_options = arguments[: max(split, 0)], arguments[split + 1 :]
    job = (take(options, "--job") + take(job_options, "--job") or ["select"])[-1]
    if job not in JOBS:
        raise InputError(f"--job takes one of {', '.join(JOBS)}, not {job!r}.")
    misplaced = [word for word in job_options if word.partition("=")[0] in (*FLAGS, "--conf")]
    if misplaced:
        raise InputError(f"{misplaced[0]} is for spark-submit: put it first, followed by ' -- '.")
    script = str(ROOT / "jobs" / f"{job}.py")
    given = given_settings(options)
    remote = given.get("spark.remote")
    if remote:
        os.environ["SPARK_REMOTE"] = remote
    if os.environ.get("SPARK_REMOTE") and len(options) > (2 if remote else 0):
        raise InputError("Spark Connect takes no spark-submit options. Set them on the server.")
    if os.environ.get("SPARK_REMOTE") or {"-h", "--help"} & {*job_options}:
        os.execv(sys.executable, [sys.executable, script, *job_options])  # no JVM is needed
    if re.fullmatch(r"local(\[.*\])?", given.get("spark.master", "local")):
        options = prepare_local(given, is_bare=not (given or options)) + options
    else:
        options = prepare_cluster(given, options, job_options)
    command = [spark_submit(), "--name", f"sparkbpa-{job}", *options, script, *job_options]
    if waits_for_a_pod(given):
        sys.exit(submit_and_watch(command))
    os.execv(command[0], command)


def waits_for_a_pod(given: dict[str, str]) -> bool:
    waits = given.get("spark.kubernetes.submission.waitAppCompletion", "").lower() != "false"
    in_cluster = given.get("spark.submit.deployMode") == "cluster"
    return waits and in_cluster and given.get("spark.master", "").startswith("k8s:")


def take(arguments: list[str], flag: str) -> list[str]:
    """Remove every `flag value` and `flag=value` from the arguments, and return the values."""
    values, kept, words = [], [], iter(arguments)
    for word in words:
        if word == flag:
            values.append(next(words, ""))
        elif word.startswith(flag + "="):
            values.append(word.partition("=")[2])
        else:
            kept.append(word)
    arguments[:] = kept
    return values


def given_settings(options: list[str]) -> dict[str, str]:
    """The user's Spark settings, in spark-submit's order of precedence."""
    options = options.copy()
    defaults = Path(
        os.environ.get("SPARK_CONF_DIR") or spark_home() / "conf", "spark-defaults.conf"
    )
    lines = defaults.read_text().splitlines() if defaults.is_file() else []
    for path in take(options, "--properties-file"):
        if not os.path.isfile(path):
            raise InputError(f"There is no file {path}. Check the path after --properties-file.")
        lines = Path(path).read_text().splitlines()
    lines += take(options, "--conf") + take(options, "-c")
    entries = (re.match(r"\s*(spark\.[^\s=:]+)[\s=:]+(.*)", line) for line in lines)
    settings = {entry[1]: entry[2].strip() for entry in entries if entry}
    return settings | {key: value for flag, key in FLAGS.items() for value in take(options, flag)}


def spark_home() -> Path:
    """A cluster's own Spark if SPARK_HOME names one, and otherwise the one in .venv."""
    return Path(os.environ.get("SPARK_HOME") or bundled_spark())


def bundled_spark() -> Path:
    spec = find_spec("pyspark")
    return Path(spec.origin if spec and spec.origin else "").parent


def spark_submit() -> str:
    path = spark_home() / "bin" / "spark-submit"
    if not path.is_file():
        raise InputError(f"There is no {path}. Point SPARK_HOME at a Spark, or unset it.")
    os.environ["SPARK_HOME"] = str(spark_home())  # saves spark-submit a search
    return str(path)


def use_java() -> None:
    os.environ |= {"SPARKBPA_JAVA": str(find_java()), "JAVA_HOME": str(SHIMS)}
    os.environ.setdefault("SPARK_LAUNCHER_OPTS", " ".join(QUICK_JVM))


def prepare_cluster(given: dict[str, str], options: list[str], job_options: list[str]) -> list[str]:
    """Ship the package, and the config too if the driver runs elsewhere."""
    if spark_home() == bundled_spark():
        use_java()
    CACHE.mkdir(exist_ok=True)
    shipped = {"--py-files": str(zip_package(CACHE))}
    if given.get("spark.submit.deployMode") != "cluster":
        options = defaults({"spark.pyspark.driver.python": sys.executable}, given) + options
    elif given["spark.master"].startswith("spark://"):
        raise InputError("A standalone master cannot run Python in cluster mode. Use client mode.")
    else:
        for config in take(job_options, "--config")[-1:]:
            if os.path.isfile(config):
                shipped["--files"] = Path(config).absolute().as_uri()
                config = os.path.basename(config)
            job_options[:0] = ["--config", config]
    for flag, path in shipped.items():  # the last flag wins, so it repeats the user's own files
        options = [*options, flag, ",".join(filter(None, [given.get(FLAGS[flag]), path]))]
    return options


def prepare_local(given: dict[str, str], is_bare: bool) -> list[str]:
    """Settings for one machine, and an environment in which Spark starts quickly.

    A run `is_bare` if the user gave Spark no options or settings.
    """
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ |= {"PYSPARK_PYTHON": sys.executable, "PYSPARK_DRIVER_PYTHON": sys.executable}
    own = os.environ.get("SPARK_SUBMIT_OPTS", "")
    chose_collector = "GC" in own + given.get("spark.driver.extraJavaOptions", "")
    flags = [flag for flag in local_java_options() if not (chose_collector and "GC" in flag)]
    settings = local_settings()
    if is_bare and not own:
        flags += LIGHT_JVM
    if spark_home() == bundled_spark():
        use_java()
        if "spark.submit.pyFiles" not in given:
            use_installed_pyspark()
            settings["spark.python.daemon.module"] = "sparkbpa.spark.daemon"
        flags += class_archive()
    os.environ["SPARK_SUBMIT_OPTS"] = f"{shlex.join(flags)} {own}"
    return defaults(settings, given)


def use_installed_pyspark() -> None:
    python = str(SHIMS / "bin" / "python")
    os.environ |= {"PYSPARK_PYTHON": python, "PYSPARK_DRIVER_PYTHON": python}
    os.environ["SPARKBPA_PYTHON"] = sys.executable
    os.environ["SPARKBPA_PYTHONPATH"] = os.environ.get("PYTHONPATH", "")


def defaults(settings: dict[str, str], given: dict[str, str]) -> list[str]:
    wanted = [f"{key}={value}" for key, value in settings.items() if key not in given]
    return [word for setting in wanted for word in ("--conf", setting)]


def class_archive() -> list[str]:
    """Flags that map Spark's classes in, parsed and verified, from an archive that is made once."""
    parts = Path(os.environ["SPARKBPA_JAVA"]), bundled_spark() / "jars"
    state = [(part, part.stat().st_mtime) for part in parts]
    key = zlib.crc32(repr(state).encode() + WARM_UP.read_bytes())
    archive = CACHE / f"classes-{key:08x}.jsa"
    if not archive.exists() and os.access(sys.prefix, os.W_OK):
        with cache_lock():
            if not archive.exists():
                make_class_archive(archive)
    usable = archive.exists() and archive.stat().st_size > 0
    return [f"-XX:SharedArchiveFile={archive}", "-Xlog:disable"] if usable else []


def make_class_archive(archive: Path) -> None:
    print("Preparing Spark to start faster. This happens once.", file=sys.stderr)
    draft = CACHE / "classes-draft"
    flags = shlex.join([*local_java_options(), f"-XX:ArchiveClassesAtExit={draft}"])
    command = [spark_submit(), *defaults(local_settings(), {}), str(WARM_UP)]
    env = os.environ | {"SPARK_SUBMIT_OPTS": flags}
    made = subprocess.run(command, env=env, cwd=CACHE, capture_output=True).returncode == 0
    if made and draft.exists():
        draft.replace(archive)
    else:
        archive.touch()  # this Java makes none: do not try at every start


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except InputError as error:
        print(f"sparkbpa: {error}", file=sys.stderr)
        sys.exit(2)
