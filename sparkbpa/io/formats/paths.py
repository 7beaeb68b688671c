"""From the paths that a user gives to the files behind them."""

import difflib
import glob
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, partial
from itertools import chain
from pathlib import PurePosixPath
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from sparkbpa.errors import InputError, Notes, changed_during_run
from sparkbpa.io.filesystems import Place, children, in_threads, is_local
from sparkbpa.io.formats.binary import is_stata
from sparkbpa.model.names import listing, suggest

MAX_BYTES = 1 << 30
_CODECS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}
_FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".tab"), "text"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".json", ".jsonl"), "json"),
    ".xlsx": "xlsx",
    ".dta": "stata",
}
_PARTITION = re.compile(r"([^/=]+)=([^/]*)(?=/)")
_PART = re.compile(r"(part)?[-_\d]+")  # Hive and Hadoop write data files with no ending
_GLOB = re.compile(r"[*?\[]")
_TABLE_LOGS = {  # the folder in which each table format keeps its log, and some name in there
    "delta": ("_delta_log", r".+"),
    "hudi": (".hoodie", r".+"),
    "iceberg": ("metadata", r"(v\d+|\d{5}-.+)(\.gz)?\.metadata\.json"),
}


@dataclass(frozen=True)
class File:
    """One data file, on any file system."""

    name: str  # as the user would write it
    system: fs.FileSystem
    path: str  # within `system`
    size: int
    keys: tuple[tuple[str, str], ...] = ()  # from folders named key=value
    written: int | None = None  # when, in nanoseconds
    content: bytes | None = None  # in a task to which Spark has handed the file

    @property
    def codec(self) -> str | None:
        return _CODECS.get(PurePosixPath(self.path.lower()).suffix)

    @cached_property
    def format(self) -> str:
        if known := _FORMATS.get(_suffix(self.path)):
            return known
        by_start = {b"PAR1": "parquet", b"PK\3\4": "xlsx"}.get((head := self.read(16))[:4])
        return by_start or ("stata" if is_stata(head) else "text")

    @property
    def text_bytes(self) -> int:
        """Roughly its size once it is decompressed."""
        return self.size * (5 if self.codec else 1)

    @property
    def is_through_spark(self) -> bool:
        """Whether only Spark reaches the file, so that a task cannot open it by itself."""
        return isinstance(self.system, fs.PyFileSystem)

    def open(self) -> pa.NativeFile:
        """The bytes as they are stored."""
        if self.content is None:
            return self.system.open_input_file(self.path)
        return pa.BufferReader(self.content)

    def read(self, size: int | None = None) -> bytes:
        """The first `size` bytes or all of them, decompressed."""
        if size is None and self.size > MAX_BYTES:
            raise InputError(
                "One process reads at most 1 GiB at once. Split the file, or make it long."
            )
        with self.stream() as stream:
            return stream.read(size)

    def stream(self) -> pa.NativeFile:
        """The bytes, decompressed."""
        return pa.input_stream(self.open(), compression=self.codec)


def _suffix(path: str) -> str:
    name = PurePosixPath(path.lower())
    return name.with_suffix("").suffix if name.suffix in _CODECS else name.suffix


def is_table(name: str) -> bool:
    """Whether a name can only mean a catalog table."""
    spelt_so = re.fullmatch(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`)){0,2}", name)
    return bool(spelt_so) and _suffix(name) not in _FORMATS and not os.path.exists(name)


def similar_file(name: str) -> str:
    """A ' Did you mean ...?' sentence if a local path is spelt much like a name, or nothing."""
    beside = glob.glob(os.path.join(glob.escape(os.path.dirname(name)), "*"))
    return suggest(name, beside[:1000])


def may_be_mistyped(name: str) -> bool:
    """Whether what is spelt like a table's name looks more like a file's."""
    endings = [*_FORMATS, *_CODECS, ".xls", ".zip"]
    return bool(
        similar_file(name) or difflib.get_close_matches(_suffix(name), endings, cutoff=0.75)
    )


def nothing_at(name: str) -> InputError:
    hint = similar_file(name) or " Check the path; a remote one needs its scheme."
    return InputError(f"Nothing is at {name!r}.{hint}")


def table_format(system: fs.FileSystem, folder: str) -> str | None:
    """Spark's name for the format of a folder whose log says which of its files are current."""
    for name, (log, entry) in _TABLE_LOGS.items():
        with suppress(OSError):  # it is a file, or a folder that the user may not list
            if any(re.fullmatch(entry, i.base_name) for i in children(system, f"{folder}/{log}")):
                return name
    return None


def find_files(name: str, place: Place, notes: Notes) -> list[File]:
    """The data files of a file, folder or glob, which `name` calls the `place`."""
    system, path = place
    found = [info for info in [system.get_file_info(path)] if info.type != fs.FileType.NotFound]
    is_one_file = bool(found) and found[0].is_file
    if not (found := found or _expand(system, path)):
        raise nothing_at(name)
    prefix = "" if is_local(name) else name.rstrip("/").removesuffix(path)
    files = []
    for info in _walk(system, found, notes):
        below = info.path[len(os.path.commonpath([path, info.path])) :]
        keys = tuple((key, unquote(value)) for key, value in _PARTITION.findall(below))
        shown = name if info.path == path else prefix + info.path
        files.append(File(shown, system, info.path, info.size, keys, info.mtime_ns))
    if not files:
        raise InputError(f"{name!r} holds no CSV, text, xlsx or Parquet file. Check the path.")
    if not is_one_file:
        _refuse_parts_of_tables(files, prefix)
    return files


def _refuse_parts_of_tables(files: Sequence[File], prefix: str) -> None:
    """Some files of such a table hold rows that have since been deleted or replaced."""
    above = {str(folder) for file in files for folder in PurePosixPath(file.path).parents}
    folders = sorted(f for f in above - {".", "/"} if not _PARTITION.search(f"{f}/"))
    formats = in_threads(partial(table_format, files[0].system), folders)
    for folder, kind in zip(folders, formats, strict=True):
        if kind:
            raise InputError(
                f"{prefix}{folder} is a table in the {kind} format, whose files are not all "
                "current. Give that folder itself, or the table's name in the catalog."
            )


def _expand(system: fs.FileSystem, pattern: str) -> list[fs.FileInfo]:
    if not _GLOB.search(pattern):
        return []
    root = _GLOB.split(pattern)[0].rpartition("/")[0]
    found = [system.get_file_info(root or "/")]
    for part in pattern[len(root) + 1 :].split("/"):
        if part == "**":
            found += _below(system, found)
        elif not _GLOB.search(part):
            folders = (info for info in found if info.type == fs.FileType.Directory)
            found = system.get_file_info([f"{info.path}/{part}" for info in folders])
        else:
            found = [info for info in _inside(system, found) if fnmatchcase(info.base_name, part)]
    return [info for info in found if info.type != fs.FileType.NotFound]


def _inside(system: fs.FileSystem, entries: Sequence[fs.FileInfo]) -> list[fs.FileInfo]:
    """What the folders among the entries hold, apart from hidden files and folders."""
    folders = [entry.path for entry in entries if entry.type == fs.FileType.Directory]
    found = chain(*in_threads(partial(children, system), folders))
    return [info for info in found if not re.match(r"[.]|~\$|_[^=]*$", info.base_name)]


def _below(system: fs.FileSystem, entries: Sequence[fs.FileInfo]) -> list[fs.FileInfo]:
    found = _inside(system, entries)
    return found + _below(system, found) if found else []


def _walk(system: fs.FileSystem, entries: Sequence[fs.FileInfo], notes: Notes) -> list[fs.FileInfo]:
    """The files among the entries, and the data files in and below the folders among them."""
    shown = [info for info in _below(system, entries) if info.is_file]
    data = [i for i in shown if _suffix(i.path) in _FORMATS or _PART.fullmatch(i.base_name)]
    if len(data) < len(shown):
        skipped = sorted({i.base_name for i in shown} - {i.base_name for i in data})
        notes.warn(f"Not read, as their names show no known format: {listing(skipped)}.")
    by_path = {info.path: info for info in (*data, *entries) if info.is_file}
    return [by_path[path] for path in sorted(by_path)]


def check_unchanged(files: Sequence[File]) -> None:
    """Refuse files that were rewritten or removed since they were listed."""
    folders = {os.path.dirname(file.path): file.system for file in files}
    listed = chain(*in_threads(lambda folder: children(folders[folder], folder), folders))
    now = {info.path: (info.size, info.mtime_ns) for info in listed}
    for file in files:
        if now.get(file.path) != (file.size, file.written):
            raise changed_during_run(file.name)
