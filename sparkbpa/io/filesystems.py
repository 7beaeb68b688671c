"""Which file system a path is on. Input, packing and output all ask here.

Every file system is used through pyarrow's interface, whether pyarrow itself or Spark reaches it.
So a path is listed, read and written by the same code under any scheme.
"""

import os
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar
from urllib.parse import quote, unquote

import pyarrow as pa
from pyarrow import fs

from sparkbpa.spark.files import MissingConnector, files_of
from sparkbpa.spark.session import SessionFactory, session

A = TypeVar("A")
R = TypeVar("R")
Place = tuple[fs.FileSystem, str]  # a file system, and a path within it

THREADS = 16  # requests that wait for a file system at one time


def is_local(name: str) -> bool:
    """Whether a path has no scheme, or the scheme `file:`."""
    return name.startswith("file:") or not re.match(r"[a-zA-Z][\w+.-]+:/", name)


def local_path(name: str) -> str:
    """The path on this machine's disk that a local name means."""
    if name.startswith("file:"):
        name = unquote(re.sub(r"^file:(//[^/]*)?", "", name))
    return os.path.expanduser(name)


def resolve(
    name: str, spark: SessionFactory | None, *, to_write: bool = False, spark_first: bool = False
) -> Place:
    """Reach a path with pyarrow or with Spark. Raises an OSError with both causes if neither can.

    Parameters
    ----------
    name
        A path or URI.
    spark
        Gives the session. Without it, one is started if pyarrow cannot reach the path.
    to_write
        Whether the place must take writes, which Spark Connect's file system does not.
    spark_first
        Whether to prefer the session, and with it its credentials.
    """
    if is_local(name) and not spark_first:
        return fs.LocalFileSystem(), os.path.abspath(local_path(name))
    alias = re.sub(r"^s3[an]:", "s3:", name)  # Hadoop's names for S3
    has_hadoop_scheme = alias != name
    prefers_spark = spark is not None and (spark_first or has_hadoop_scheme)
    if not prefers_spark:
        with suppress(OSError):
            return _through_pyarrow(alias)
    try:
        get_session = spark or session
        return files_of(get_session(), name, to_write)
    except OSError as error:
        spark_error = error
    # An s3a connector has its own endpoint, so pyarrow may not stand in for one that failed.
    if has_hadoop_scheme and not isinstance(spark_error, MissingConnector):
        raise spark_error
    try:
        return _through_pyarrow(alias)
    except OSError as error:
        raise OSError(
            f"neither Spark ({spark_error}) nor pyarrow ({error}) reaches it; give Spark the "
            "connector for its scheme with --packages or --jars, and the credentials"
        ) from None


def _through_pyarrow(uri: str) -> Place:
    try:
        system, path = fs.FileSystem.from_uri(quote(uri, safe="%/:?&=@*+,;!$'()"))
        system.get_file_info(path)  # This fails without a driver or the rights.
    except (OSError, pa.ArrowException) as error:
        raise OSError(str(error).splitlines()[0]) from None
    return system, path.rstrip("/")


def children(system: fs.FileSystem, folder: str) -> list[fs.FileInfo]:
    """What lies directly in a folder, by name. Nothing, if there is no such folder."""
    entries = system.get_file_info(fs.FileSelector(folder, allow_not_found=True))
    return sorted(entries, key=lambda entry: entry.path)


def replace_file(system: fs.FileSystem, source: str, path: str) -> None:
    """Move a file onto another: in one step, unless the file system's rename cannot overwrite."""
    try:
        system.move(source, path)
    except OSError:
        if not all(info.is_file for info in system.get_file_info([source, path])):
            raise
        aside = f"{source}.replaced"
        system.move(path, aside)
        try:
            system.move(source, path)
        except OSError:
            system.move(aside, path)
            raise


def in_threads(request: Callable[[A], R], items: Iterable[A]) -> list[R]:
    """The answers to many requests, in order. A remote file system takes long over each."""
    items = list(items)
    if len(items) < 2:
        return [request(item) for item in items]
    pool = ThreadPoolExecutor(THREADS)
    try:
        return list(pool.map(request, items))
    finally:
        pool.shutdown(cancel_futures=True)
