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

MAX_BYTES = 1 << 30  # of a file that one process reads at once
_CODECS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}
_FORMATS = {  # by the ending of a name; `whole_file.py` has a reader for each but Parquet
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
    ".dat": "text",
    ".tab": "text",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".json": "json",
    ".jsonl": "json",
    ".xlsx": "xlsx",
    ".dta": "stata",
}
_FORMATS_BY_START = {b"PAR1": "parquet", b"PK\3\4": "xlsx"}
_HIDDEN = re.compile(r"[.]|~\$|_[^=]*$")  # such as .crc, Excel's lock files and _SUCCESS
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
        """pyarrow's name for the file's compression, if it has any."""
        return _CODECS.get(PurePosixPath(self.path.lower()).suffix)

    @cached_property
    def format(self) -> str:
        """The format that the name's ending shows, or else the file's first bytes."""
        suffix = _suffix(self.path)
        if suffix in _FORMATS:
            return _FORMATS[suffix]
        head = self.read(16)
        if head[:4] in _FORMATS_BY_START:
            return _FORMATS_BY_START[head[:4]]
        return "stata" if is_stata(head) else "text"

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
    """A name's ending, apart from that of its compression."""
    name = PurePosixPath(path.lower())
    return name.with_suffix("").suffix if name.suffix in _CODECS else name.suffix


def is_table(name: str) -> bool:
    """Whether a name can only mean a catalog table."""
    is_spelt_like_one = re.fullmatch(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`)){0,2}", name)
    return bool(is_spelt_like_one) and _suffix(name) not in _FORMATS and not os.path.exists(name)


def similar_file(name: str) -> str:
    """A ' Did you mean ...?' sentence if a local path is spelt much like a name, or nothing."""
    beside = glob.glob(os.path.join(glob.escape(os.path.dirname(name)), "*"))
    return suggest(name, beside[:1000])


def may_be_mistyped(name: str) -> bool:
    """Whether what is spelt like a table's name looks more like a file's."""
    endings = [*_FORMATS, *_CODECS, ".xls", ".zip"]
    close_endings = difflib.get_close_matches(_suffix(name), endings, cutoff=0.75)
    return bool(close_endings or similar_file(name))


def nothing_at(name: str) -> InputError:
    hint = similar_file(name) or " Check the path; a remote one needs its scheme."
    return InputError(f"Nothing is at {name!r}.{hint}")


def table_format(system: fs.FileSystem, folder: str) -> str | None:
    """Spark's name for the format of a folder whose log says which of its files are current."""
    for name, (log, entry) in _TABLE_LOGS.items():
        with suppress(OSError):  # It is a file, or a folder that the user may not list.
            log_files = children(system, f"{folder}/{log}")
            if any(re.fullmatch(entry, info.base_name) for info in log_files):
                return name
    return None


def find_files(name: str, place: Place, notes: Notes) -> list[File]:
    """The data files of a file, folder or glob, which `name` calls the `place`."""
    system, path = place
    entry = system.get_file_info(path)
    entries = _expand(system, path) if entry.type == fs.FileType.NotFound else [entry]
    if not entries:
        raise nothing_at(name)
    prefix = "" if is_local(name) else name.rstrip("/").removesuffix(path)
    files = []
    for info in _walk(system, entries, notes):
        below = info.path[len(os.path.commonpath([path, info.path])) :]
        keys = tuple((key, unquote(value)) for key, value in _PARTITION.findall(below))
        shown = name if info.path == path else prefix + info.path
        files.append(File(shown, system, info.path, info.size, keys, info.mtime_ns))
    if not files:
        raise InputError(f"{name!r} holds no CSV, text, xlsx or Parquet file. Check the path.")
    if not entry.is_file:
        _refuse_parts_of_tables(files, prefix)
    return files


def _refuse_parts_of_tables(files: Sequence[File], prefix: str) -> None:
    """Some files of such a table hold rows that have since been deleted or replaced."""
    above = {str(folder) for file in files for folder in PurePosixPath(file.path).parents}
    above -= {".", "/"}
    folders = sorted(folder for folder in above if not _PARTITION.search(f"{folder}/"))
    formats = in_threads(partial(table_format, files[0].system), folders)
    for folder, kind in zip(folders, formats, strict=True):
        if kind:
            raise InputError(
                f"{prefix}{folder} is a table in the {kind} format, whose files are not all "
                "current. Give that folder itself, or the table's name in the catalog."
            )


def _expand(system: fs.FileSystem, pattern: str) -> list[fs.FileInfo]:
    """The files and folders that match a glob. Nothing, if the pattern is no glob."""
    if not _GLOB.search(pattern):
        return []
    root, _, _ = _GLOB.split(pattern)[0].rpartition("/")
    matches = [system.get_file_info(root or "/")]
    for part in pattern[len(root) + 1 :].split("/"):
        if part == "**":
            matches += _below(system, matches)
        elif _GLOB.search(part):
            inside = _inside(system, matches)
            matches = [info for info in inside if fnmatchcase(info.base_name, part)]
        else:
            matches = system.get_file_info([f"{folder}/{part}" for folder in _folders(matches)])
    return [info for info in matches if info.type != fs.FileType.NotFound]


def _folders(entries: Sequence[fs.FileInfo]) -> list[str]:
    return [entry.path for entry in entries if entry.type == fs.FileType.Directory]


def _inside(system: fs.FileSystem, entries: Sequence[fs.FileInfo]) -> list[fs.FileInfo]:
    """What the folders among the entries hold, apart from hidden files and folders."""
    listings = in_threads(partial(children, system), _folders(entries))
    return [info for info in chain(*listings) if not _HIDDEN.match(info.base_name)]


def _below(system: fs.FileSystem, entries: Sequence[fs.FileInfo]) -> list[fs.FileInfo]:
    """The same as `_inside`, at every depth."""
    inside = _inside(system, entries)
    if not inside:
        return []
    return inside + _below(system, inside)


def _walk(system: fs.FileSystem, entries: Sequence[fs.FileInfo], notes: Notes) -> list[fs.FileInfo]:
    """The files among the entries, and the data files in and below the folders among them."""
    files = [info for info in _below(system, entries) if info.is_file]
    data_files = [info for info in files if _is_named_like_data(info)]
    if len(data_files) < len(files):
        skipped = {info.base_name for info in files} - {info.base_name for info in data_files}
        notes.warn(f"Not read, as their names show no known format: {listing(sorted(skipped))}.")
    by_path = {info.path: info for info in (*data_files, *entries) if info.is_file}
    return [by_path[path] for path in sorted(by_path)]


def _is_named_like_data(info: fs.FileInfo) -> bool:
    return _suffix(info.path) in _FORMATS or bool(_PART.fullmatch(info.base_name))


def check_unchanged(files: Sequence[File]) -> None:
    """Refuse files that were rewritten or removed since they were listed."""
    folders = {os.path.dirname(file.path): file.system for file in files}
    listed = chain(*in_threads(lambda folder: children(folders[folder], folder), folders))
    now = {info.path: (info.size, info.mtime_ns) for info in listed}
    for file in files:
        if now.get(file.path) != (file.size, file.written):
            raise changed_during_run(file.name)
