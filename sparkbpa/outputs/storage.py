"""A folder of small files, read and written by the driver on whatever file system holds it."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol
from urllib.parse import unquote

from sparkbpa.errors import InputError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+:/")
OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "gcs", "oss", "cos"}  # a put is atomic, a rename is not


class Folder(Protocol):
    """Names are relative to the folder. Every failure is an OSError."""

    def read(self, name: str) -> bytes:
        """Raises FileNotFoundError if there is no such file."""

    def write(self, name: str, data: bytes) -> None:
        """Creates the folders above the file as well."""

    def replace(self, source: str, name: str) -> None:
        """Move a file onto another, so that readers see the whole of one or the other."""

    def children(self, name: str) -> list[str]:
        """The names inside a subfolder."""

    def remove(self, name: str) -> None:
        """Delete a subfolder and all that is in it."""


def open_folder(path: str | os.PathLike[str], spark: SparkSession | None) -> Folder:
    """Classic Spark resolves the path. Without it, and under Spark Connect, this process does."""
    path = os.path.expanduser(path)
    if path.startswith("file:"):
        return LocalFolder(Path(unquote(re.sub(r"^file:(//[^/]*)?", "", path))))
    if spark is not None and "connect" not in type(spark).__module__:
        hadoop = spark._jsparkSession.sessionState().newHadoopConf()
        if URI.match(path) or not hadoop.get("fs.defaultFS", "file:").startswith("file:"):
            return HadoopFolder(path, spark._jvm, hadoop)
    return ArrowFolder(path) if URI.match(path) else LocalFolder(Path(path))


def read_text(path: str | os.PathLike[str], spark: SparkSession | None = None) -> str:
    """A small UTF-8 file. One on the driver's disk, where --files puts it, is preferred."""
    parent, name = os.path.split(path)
    try:
        folder = open_folder(parent or ".", None if os.path.isfile(path) else spark)
        return folder.read(name).decode("utf-8-sig")
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error}. Check the path and its access.") from None


class LocalFolder:
    """On this machine's disk, or a mount of it."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def read(self, name: str) -> bytes:
        return (self.root / name).read_bytes()

    def write(self, name: str, data: bytes) -> None:
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could keep the manifest and lose its files

    def replace(self, source: str, name: str) -> None:
        os.replace(self.root / source, self.root / name)

    def children(self, name: str) -> list[str]:
        return os.listdir(self.root / name)

    def remove(self, name: str) -> None:
        shutil.rmtree(self.root / name)


class ArrowFolder:
    """At a URI that pyarrow reaches, with this process's own credentials."""

    def __init__(self, uri: str) -> None:
        from pyarrow import ArrowException, fs

        try:
            self.fs, self.root = fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", uri))
        except ArrowException as error:
            raise OSError(f"{error} (a classic Spark session reaches more file systems)") from None
        self.flat = self.fs.type_name in OBJECT_STORES

    def read(self, name: str) -> bytes:
        with self.fs.open_input_stream(self._path(name), compression=None) as file:
            return file.read()

    def write(self, name: str, data: bytes) -> None:
        if not self.flat:
            self.fs.create_dir(self._path(name).rpartition("/")[0])
        with self.fs.open_output_stream(self._path(name), compression=None) as file:
            file.write(data)

    def replace(self, source: str, name: str) -> None:
        self.fs.move(self._path(source), self._path(name))  # an atomic copy on object stores

    def children(self, name: str) -> list[str]:
        from pyarrow.fs import FileSelector

        return [info.base_name for info in self.fs.get_file_info(FileSelector(self._path(name)))]

    def remove(self, name: str) -> None:
        self.fs.delete_dir(self._path(name))

    def _path(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}"


class HadoopFolder:
    """On any file system of a classic session, with its credentials, and without a Spark job."""

    def __init__(self, path: str, jvm: Any, conf: Any) -> None:
        self.jvm, self.conf, self.api = jvm, conf, jvm.org.apache.hadoop.fs
        with _java_errors():
            root = self.api.Path(path)
            self.fs = root.getFileSystem(conf)
            self.root = self.fs.makeQualified(root)

    def read(self, name: str) -> bytes:
        with _java_errors():
            stream = self.fs.open(self._path(name))
            try:
                return bytes(self.jvm.org.apache.commons.io.IOUtils.toByteArray(stream))
            finally:
                stream.close()

    def write(self, name: str, data: bytes) -> None:
        with _java_errors():
            stream = self.fs.create(self._path(name), True)
            try:
                stream.write(data)
            finally:
                stream.close()

    def replace(self, source: str, name: str) -> None:
        with _java_errors():
            if self.root.toUri().getScheme() in OBJECT_STORES:
                self.write(name, self.read(source))
                return
            # FileSystem.rename refuses to overwrite; this is how Spark commits its checkpoints.
            overwrite = getattr(self.api, "Options$Rename").OVERWRITE
            options = self.jvm.java.lang.reflect.Array.newInstance(overwrite.getClass(), 1)
            options[0] = overwrite
            context = self.api.FileContext.getFileContext(self.root.toUri(), self.conf)
            context.rename(self._path(source), self._path(name), options)

    def children(self, name: str) -> list[str]:
        with _java_errors():
            return [status.getPath().getName() for status in self.fs.listStatus(self._path(name))]

    def remove(self, name: str) -> None:
        with _java_errors():
            self.fs.delete(self._path(name), True)

    def _path(self, name: str) -> Any:
        return self.api.Path(self.root, name)


@contextmanager
def _java_errors() -> Iterator[None]:
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except Py4JJavaError as error:
        missing = error.java_exception.getClass().getSimpleName() == "FileNotFoundException"
        raise (FileNotFoundError if missing else OSError)(error.java_exception.toString()) from None
    except PySparkException as error:
        raise OSError(str(error)) from None
