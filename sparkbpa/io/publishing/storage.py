"""A folder of small files, read and written by the driver on whatever file system holds it."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from pyarrow import fs

from sparkbpa.errors import InputError
from sparkbpa.io.filesystems import is_local, local_path, replace_file, resolve
from sparkbpa.spark.files import OBJECT_STORES, hadoop_conf
from sparkbpa.spark.session import session_for

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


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


def open_folder(
    path: str | os.PathLike[str], spark: SparkSession | None, to_write: bool = True
) -> Folder:
    """A classic session is asked first, and its default file system holds a path with no scheme."""
    path = os.path.expanduser(path)
    conf = None if spark is None else hadoop_conf(spark)
    default = "file:" if conf is None else conf.get("fs.defaultFS", "file:")
    if is_local(path) and (path.startswith("file:") or default.startswith("file:")):
        return LocalFolder(Path(local_path(path)))
    session = session_for(spark)
    return ArrowFolder(*resolve(path, session, to_write=to_write, spark_first=conf is not None))


def read_text(path: str | os.PathLike[str], spark: SparkSession | None = None) -> str:
    """A small UTF-8 file. One on the driver's disk, where --files puts it, is preferred."""
    parent, name = os.path.split(path)
    try:
        folder = open_folder(parent or ".", None if os.path.isfile(path) else spark, to_write=False)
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
    """On a remote file system, which pyarrow or Spark reaches."""

    def __init__(self, system: fs.FileSystem, root: str) -> None:
        self.fs = system
        self.root = root
        self.has_folders = self.fs.type_name not in OBJECT_STORES

    def read(self, name: str) -> bytes:
        with self.fs.open_input_stream(self._path(name), compression=None) as file:
            return file.read()

    def write(self, name: str, data: bytes) -> None:
        if self.has_folders:
            self.fs.create_dir(self._path(name).rpartition("/")[0])
        with self.fs.open_output_stream(self._path(name), compression=None) as file:
            file.write(data)

    def replace(self, source: str, name: str) -> None:
        replace_file(self.fs, self._path(source), self._path(name))

    def children(self, name: str) -> list[str]:
        return [info.base_name for info in self.fs.get_file_info(fs.FileSelector(self._path(name)))]

    def remove(self, name: str) -> None:
        self.fs.delete_dir(self._path(name))

    def _path(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}"
