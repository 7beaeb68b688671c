"""What a packed folder records about itself: its index, and the stamp in each file."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from pyarrow import fs

from sparkbpa.errors import InputError
from sparkbpa.io.filesystems import children
from sparkbpa.io.formats.paths import File
from sparkbpa.model.grid import Grid
from sparkbpa.model.steps import Step

PACK_VERSION = 1  # of packed files
STAMP = b"sparkbpa"  # the key of their Parquet metadata
INDEX = "_sparkbpa.json"  # lists the current files of a packed folder
PART = re.compile(r"(pack-[0-9a-f]{12})-\d+\.parquet")  # names the run that wrote it, and a bucket


def current_files(files: list[File]) -> list[File]:
    """The files without the parts that an interrupted pack left behind."""
    stale = set()
    packs = {os.path.dirname(file.path): file.system for file in files if "/pack-" in file.path}
    for folder, system in packs.items():
        parts = {file.path for file in files if file.path.startswith(f"{folder}/pack-")}
        index = read_index(system, folder)
        if index:
            listed = {f"{folder}/{name}" for name in index["files"]}
            if listed - {info.path for info in children(system, folder)}:
                raise InputError(f"{folder} lacks files that its index lists. Pack it again.")
            stale |= parts - listed
        elif _count_packs(parts) > 1:
            raise InputError(
                f"{folder} holds files of several packs, and no readable index to say which are "
                "current. Pack it again."
            )
    return [file for file in files if file.path not in stale]


def _count_packs(paths: Iterable[str]) -> int:
    """How many different runs wrote these files."""
    return len({match[1] for match in map(PART.search, paths) if match})


def read_index(system: fs.FileSystem, folder: str) -> dict[str, Any] | None:
    """A folder's index, or None if it has none."""
    if not system.get_file_info(f"{folder}/{INDEX}").is_file:
        return None
    with system.open_input_file(f"{folder}/{INDEX}") as stream:
        return json.loads(stream.read())


def stored_grid(index: dict[str, Any]) -> Grid:
    """The grid that an index records."""
    return Grid(_step(index), size=index["n_times"], zone=index.get("zone"), **index["grid"])


def stamped_step(metadata: Mapping[bytes, bytes]) -> Step | None:
    """The step of a Parquet file that sparkbpa packed."""
    stamp = json.loads(metadata.get(STAMP, b"{}"))
    if stamp.get("format_version", 0) > PACK_VERSION:
        raise InputError("A newer sparkbpa packed this file. Upgrade, or pack the data again.")
    return _step(stamp) if "step" in stamp else None


def label_position(grid: Grid) -> dict[str, bool]:
    """What a pack must record where its labels are known to end or start periods of any step."""
    stated = grid.step.ends_on_label
    return {} if stated is None else {"week_ends_on_date": stated}


def _step(record: Mapping[str, Any]) -> Step:
    return replace(Step.parse(record["step"]), ends_on_label=record.get("week_ends_on_date"))
