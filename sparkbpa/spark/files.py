"""The file systems that a Spark session reaches, as pyarrow file systems for the driver.

Tasks cannot use them, since a Python worker has no access to its executor's JVM.
"""

from __future__ import annotations

import io
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from pyarrow import fs

from sparkbpa.spark.jobs import running_jobs

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "gcs", "oss", "cos"}  # a put is atomic, a rename is not
CHUNK_BYTES = 8 << 20  # the most that one call to Spark carries
_NO_CONNECTOR = re.compile("No FileSystem for scheme|ClassNotFound|NoClassDefFound")
_NOT_FOUND = re.compile("FileNotFoundException|PATH_NOT_FOUND")


class MissingConnector(OSError):
    """The session has no way to use a scheme."""


def files_of(spark: SparkSession, name: str, to_write: bool) -> tuple[fs.FileSystem, str]:
    """The file system on which the session finds a path, and the path within it."""
    files: SparkFiles
    conf = hadoop_conf(spark)
    if conf is not None:
        files = HadoopFiles(spark._jvm, conf, name)
    elif to_write:
        raise MissingConnector("Spark Connect writes no single files")
    else:
        files = ConnectFiles(spark, name)
    files.get_file_info([files.start])  # fails without the connector or the rights
    return fs.PyFileSystem(files), files.start


def hadoop_conf(spark: SparkSession) -> Any:
    """The Hadoop configuration of a classic session. None if the session hides its JVM."""
    try:
        return spark._jsparkSession.sessionState().newHadoopConf()
    except Exception:  # Spark Connect and shared clusters each refuse in their own way
        return None


def as_literal(uri: str) -> str:
    """A path as Spark's readers must be told it, since they take every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", uri)


@contextmanager
def spark_errors(spark: SparkSession | None = None) -> Iterator[None]:
    """Raise Spark's failures as the OSErrors that they are, each in one line.

    A block that can start jobs must give its session.
    """
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        with running_jobs(spark) if spark else nullcontext():
            yield
    except (Py4JJavaError, PySparkException) as error:
        text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
        cause = text.strip().splitlines()[0]
        if _NO_CONNECTOR.search(cause):
            raise MissingConnector(cause) from None
        raise (FileNotFoundError if _NOT_FOUND.search(cause) else OSError)(cause) from None


class SparkFiles(fs.FileSystemHandler):
    """What both kinds of session share. A URI is `prefix` followed by an absolute path."""

    prefix: str  # the scheme and the host
    start: str  # the path for which the file system was asked

    def read(self, path: str, first: int, size: int) -> bytes:
        raise NotImplementedError

    def open_input_file(self, path: str) -> pa.NativeFile:
        (info,) = self.get_file_info([path])
        if not info.is_file:
            raise FileNotFoundError(f"There is no file {self.prefix}{path}")
        return pa.PythonFile(_Reader(info.size, lambda at, n: self.read(path, at, n)), mode="r")

    open_input_stream = open_input_file

    def get_type_name(self) -> str:
        return "spark"

    def normalize_path(self, path: str) -> str:
        return path

    def _unsupported(self, *arguments: Any, **keywords: Any) -> Any:
        raise OSError(f"{self.prefix} does not allow this through Spark")

    copy_file = create_dir = delete_dir = delete_dir_contents = delete_file = _unsupported
    delete_root_dir_contents = move = open_append_stream = open_output_stream = _unsupported


class HadoopFiles(SparkFiles):
    """Any Hadoop file system of a classic session, with its credentials, and with no Spark job."""

    def __init__(self, jvm: Any, conf: Any, name: str) -> None:
        self.jvm = jvm
        self.conf = conf
        self.api = jvm.org.apache.hadoop.fs
        self.make_path = self.api.Path
        with spark_errors():
            self.system = self.make_path(name).getFileSystem(conf)
            self.uri = self.system.makeQualified(self.make_path(name)).toUri()
        host = self.uri.getAuthority()
        self.prefix = f"{self.uri.getScheme()}:" + (f"//{host}" if host else "")
        self.start = self.uri.getPath()

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        def info(path: str) -> fs.FileInfo:
            try:
                with spark_errors():
                    return _info(path, self.system.getFileStatus(self._path(path)))
            except FileNotFoundError:
                return fs.FileInfo(path, fs.FileType.NotFound)

        return [*map(info, paths)]

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        folder = selector.base_dir.rstrip("/")
        try:
            with spark_errors():
                statuses = self.system.listStatus(self._path(folder))
                return [_info(f"{folder}/{s.getPath().getName()}", s) for s in statuses]
        except FileNotFoundError:
            if selector.allow_not_found:
                return []
            raise

    def read(self, path: str, first: int, size: int) -> bytes:
        """Through a local file, because py4j hands over bytes at only a few megabytes a second."""
        with spark_errors(), tempfile.NamedTemporaryFile() as copy:
            stream = self.system.open(self._path(path))
            try:
                stream.seek(first)
                sink = self.jvm.java.io.FileOutputStream(copy.name)
                self.jvm.org.apache.commons.io.IOUtils.copyLarge(stream, sink, 0, size)
                sink.close()
            finally:
                stream.close()
            return copy.read()

    def open_output_stream(self, path: str, metadata: Any) -> pa.NativeFile:
        with spark_errors():
            stream = self.system.create(self._path(path), True)
        return pa.PythonFile(io.BufferedWriter(_Writer(stream), CHUNK_BYTES), mode="w")

    def create_dir(self, path: str, recursive: bool) -> None:
        """Hadoop makes a file's folders when it makes the file."""

    def delete_file(self, path: str) -> None:
        with spark_errors():
            self.system.delete(self._path(path), True)

    delete_dir = delete_file

    def move(self, source: str, path: str) -> None:
        old = self._path(source)
        new = self._path(path)
        with spark_errors():
            if not self.system.exists(new):
                moved = self.system.rename(old, new)
            elif self.uri.getScheme() in OBJECT_STORES:
                moved = self.api.FileUtil.copy(self.system, old, self.system, new, True, self.conf)
            else:
                moved = self._overwrite(old, new)
        if not moved:
            raise OSError(f"{self.prefix}{source} could not be renamed")

    def _overwrite(self, old: Any, new: Any) -> bool:
        """Rename as Spark commits its checkpoints, which needs Hadoop's AbstractFileSystem."""
        if not self.conf.get(f"fs.AbstractFileSystem.{self.uri.getScheme()}.impl"):
            return self.system.rename(old, new)
        overwrite = getattr(self.api, "Options$Rename").OVERWRITE
        options = self.jvm.java.lang.reflect.Array.newInstance(overwrite.getClass(), 1)
        options[0] = overwrite
        self.api.FileContext.getFileContext(self.uri, self.conf).rename(old, new, options)
        return True

    def _path(self, path: str) -> Any:
        return self.make_path(self.prefix + (path or "/"))


def _info(path: str, status: Any) -> fs.FileInfo:
    if status.isDirectory():
        return fs.FileInfo(path, fs.FileType.Directory)
    written = status.getModificationTime() * 1_000_000
    return fs.FileInfo(path, fs.FileType.File, size=status.getLen(), mtime_ns=written)


class ConnectFiles(SparkFiles):
    """What a Spark Connect server can read, by a job for each request.

    The server lists no empty folder, and nothing whose name starts with a dot or an underscore.
    """

    def __init__(self, spark: SparkSession, name: str) -> None:
        self.spark = spark
        self.prefix, self.start = _split(name.rstrip("/"))

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        def info(path: str) -> fs.FileInfo:
            found = self._list(path, most=1)
            if not found:
                return fs.FileInfo(path, fs.FileType.NotFound)
            return found[0] if found[0].path == path else fs.FileInfo(path, fs.FileType.Directory)

        return [*map(info, paths)]

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        folder = selector.base_dir.rstrip("/")
        entries = {}
        for info in self._list(folder):
            name, _, below = info.path[len(folder) + 1 :].partition("/")
            entries[name] = (
                fs.FileInfo(f"{folder}/{name}", fs.FileType.Directory) if below else info
            )
        return [*entries.values()]

    def read(self, path: str, first: int, size: int) -> bytes:
        def part(start: int) -> bytes:
            cut = f"substring(content, {start + 1}, {min(CHUNK_BYTES, first + size - start)})"
            return self._load(path).selectExpr(cut).collect()[0][0]

        with spark_errors(self.spark):
            return b"".join(map(part, range(first, first + size, CHUNK_BYTES)))

    def _list(self, path: str, most: int | None = None) -> list[fs.FileInfo]:
        columns = "path", "length", "unix_micros(modificationTime)"
        try:
            with spark_errors(self.spark):
                files = self._load(path).selectExpr(*columns)
                rows = (files.limit(most) if most else files).collect()
        except FileNotFoundError:
            return []
        return [
            fs.FileInfo(_split(uri)[1], fs.FileType.File, size=size, mtime_ns=1000 * microseconds)
            for uri, size, microseconds in rows
        ]

    def _load(self, path: str) -> DataFrame:
        reader = self.spark.read.format("binaryFile").option("recursiveFileLookup", True)
        return reader.load(as_literal(self.prefix + (path or "/")))


def _split(uri: str) -> tuple[str, str]:
    """A URI's scheme and host, and its path."""
    end = re.match(r"([^:/]+:(//[^/]*)?)?", uri).end()  # type: ignore[union-attr]
    return uri[:end], uri[end:]


class _Reader(io.RawIOBase):
    """A file of known size, from a function that fetches a range of its bytes."""

    def __init__(self, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self.size = size
        self.fetch = fetch
        self.position = 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def read(self, size: int = -1) -> bytes:
        size = max(0, min(self.size if size < 0 else size, self.size - self.position))
        data = self.fetch(self.position, size) if size else b""
        self.position += len(data)
        return data


class _Writer(io.RawIOBase):
    """A Java output stream."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.position = 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.position

    def write(self, data: Any) -> int:
        chunk = bytes(data[:CHUNK_BYTES])
        with spark_errors():
            self.stream.write(chunk)
        self.position += len(chunk)
        return len(chunk)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with spark_errors():
                self.stream.close()
