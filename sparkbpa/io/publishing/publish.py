"""Each attempt fills a folder of its own. Replacing the manifest, in one step, publishes it."""

from __future__ import annotations

import json
import os
import platform
import secrets
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.io.publishing.encoding import from_parquet, to_csv, to_parquet
from sparkbpa.io.publishing.storage import Folder, open_folder
from sparkbpa.model.records import to_json
from sparkbpa.model.tables import Tables
from sparkbpa.version import __version__

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
PENDING = "pending.json"
TABLES = [field.name for field in fields(Tables) if field.name != "manifest"]
PREDICTOR = ["target", "series_id", "lag"]
LIBRARIES = ["numpy", "pandas", "pyarrow", "scipy", "sklearn"]


def check_output(output: str, spark: SparkSession | None = None) -> None:
    """Refuse now a folder in which publishing would fail after all the work."""
    try:
        folder = open_folder(output, spark)
        probe = _fresh_name()
        _read_manifest(folder, output)
        try:
            folder.write(f"{probe}/{PENDING}", b"{}")
            folder.replace(f"{probe}/{PENDING}", f"{probe}/probe")
        finally:
            with suppress(OSError):
                folder.remove(probe)
    except OSError as error:
        raise InputError(
            f"Cannot write to {output}: {error}. Give --output a writable folder with free space."
        ) from None


def is_published(output: str, spark: SparkSession | None = None) -> bool:
    """Whether a folder holds a finished run."""
    try:
        return _read_manifest(open_folder(output, spark), output) is not None
    except OSError as error:
        raise InputError(f"Cannot read {output}: {error}. Check --output.") from None


def publish(
    result: Tables,
    output: str,
    report: Callable[[Tables], str],
    spark: SparkSession | None = None,
    *,
    more_left_out: Iterable[bytes] | None = None,
) -> Tables:
    """Store a run under `output`, and return it with its manifest completed.

    Earlier runs are kept, since someone may be reading one.

    Parameters
    ----------
    result
        The run's tables and manifest.
    output
        The folder, local or remote.
    report
        Gives the HTML report of the completed run.
    spark
        The session through which a remote folder may be reached.
    more_left_out
        Parquet files with further rows for `left_out`, too many for the driver. That entry is then
        a folder.
    """
    folder = open_folder(output, spark)
    subfolder = _fresh_name()
    names = {key: f"{key}.parquet" for key in TABLES if getattr(result, key) is not None}
    names |= {"selected": "selected.csv", "report": "report.html"}
    if more_left_out is not None:
        names["left_out"] = "left_out"
    # The version is set twice, so that it is the first key and replaces that of a loaded run.
    manifest = {"format_version": FORMAT_VERSION} | result.manifest
    manifest |= {
        "format_version": FORMAT_VERSION,
        "versions": _versions(spark),
        "changes": _changes(result, folder, _read_manifest(folder, output)),
        "files": {key: f"{subfolder}/{name}" for key, name in names.items()},
    }
    result = replace(result, manifest=to_json(manifest))
    try:
        for name, data in _contents(result, names, report, more_left_out):
            folder.write(f"{subfolder}/{name}", data)
    except BaseException:
        with suppress(OSError):
            folder.remove(subfolder)
        raise
    # No cleaning up from here on: a rename that reports a failure may have happened all the same.
    folder.replace(f"{subfolder}/{PENDING}", MANIFEST)
    return result


def load(path: str | os.PathLike[str], spark: SparkSession | None = None) -> Tables:
    """Read the run published in a folder, or an earlier one from its own `run-...` subfolder."""
    parent, name = os.path.split(path)
    where = os.fspath(path)
    if name == MANIFEST:
        where = parent or "."
    try:
        folder = open_folder(where, spark, to_write=False)
        manifest = _read_manifest(folder, where)
        if manifest is None:
            raise InputError(f"{where} has no {MANIFEST}. Give the --output of a finished run.")
        files = manifest["files"]
        tables = {key: _read_table(folder, files[key]) for key in TABLES if key in files}
        return Tables(manifest, **tables)
    except OSError as error:
        raise InputError(
            f"Cannot read the run in {where}: {error}. Check the path, or run the job again."
        ) from None


def _fresh_name() -> str:
    return f"run-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(4)}"


def _contents(
    result: Tables,
    names: dict[str, str],
    report: Callable[[Tables], str],
    more_left_out: Iterable[bytes] | None,
) -> Iterator[tuple[str, bytes]]:
    """Each file of a run, by its name in the run's own folder."""
    for key in TABLES:
        if key == "left_out" and more_left_out is not None:
            yield "left_out/part-0.parquet", to_parquet(result.left_out[["series_id", "reason"]])
            for number, part in enumerate(more_left_out, 1):
                yield f"left_out/part-{number}.parquet", part
        elif key in names:
            yield names[key], to_parquet(getattr(result, key))
    yield names["selected"], to_csv(result.selected)
    yield names["report"], report(result).encode()
    yield MANIFEST, _encoded(result.manifest | {"files": names})  # keeps the run open to `load`
    yield PENDING, _encoded(result.manifest)


def _read_manifest(folder: Folder, where: str) -> dict[str, Any] | None:
    try:
        manifest = json.loads(folder.read(MANIFEST))
        ours = "sparkbpa" in manifest["versions"]
        newer = manifest["format_version"] > FORMAT_VERSION
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        ours = newer = False
    if not ours:
        raise InputError(
            f"The {MANIFEST} in {where} is damaged or was not written by sparkbpa, so it is left "
            "as it is. Move it away, or use another folder."
        )
    if newer:
        raise InputError(
            f"The run in {where} has format version {manifest['format_version']}, and this release "
            f"knows only up to {FORMAT_VERSION}. Upgrade sparkbpa, or use another folder."
        )
    return manifest


def _read_table(folder: Folder, name: str) -> pd.DataFrame:
    parts = [name]
    if not name.endswith(".parquet"):
        parts = [f"{name}/{part}" for part in sorted(folder.children(name)) if part[0] not in "._"]
    try:
        return from_parquet([folder.read(part) for part in parts])
    except ValueError as error:
        raise OSError(f"{name} is damaged ({error})") from None


def _changes(
    result: Tables, folder: Folder, last_manifest: dict[str, Any] | None
) -> dict[str, Any] | None:
    """What entered and left the stable set; None when there is no earlier one to compare with."""
    if last_manifest is None:
        return None
    try:
        scores = _read_table(folder, last_manifest["files"]["scores"])
    except OSError:  # its files were cleared away, which must not block every later run
        return None
    before = _predictors(scores[scores["selected"]])
    now = _predictors(result.selected)
    return {
        "since": last_manifest["files"]["scores"].partition("/")[0],
        "entered": [dict(zip(PREDICTOR, key, strict=True)) for key in sorted(now - before)],
        "left": [dict(zip(PREDICTOR, key, strict=True)) for key in sorted(before - now)],
    }


def _predictors(table: pd.DataFrame) -> set[tuple[str, str, int]]:
    return set(table[PREDICTOR].itertuples(index=False, name=None))


def _versions(spark: SparkSession | None) -> dict[str, str]:
    versions = {"sparkbpa": __version__, "python": platform.python_version()}
    versions |= {name: sys.modules[name].__version__ for name in LIBRARIES if name in sys.modules}
    return versions if spark is None else versions | {"spark": spark.version}


def _encoded(manifest: dict[str, Any]) -> bytes:
    text = json.dumps(manifest, indent=2, ensure_ascii=False) + "\n"
    return text.encode(errors="backslashreplace")  # a path need not be valid UTF-8
