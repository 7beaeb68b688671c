"""Join the series of several files that the driver holds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from sparkbpa.errors import Notes
from sparkbpa.io.sources.memory import MemorySource
from sparkbpa.io.time.align import Observations
from sparkbpa.model.grid import Grid, Times
from sparkbpa.model.names import listing
from sparkbpa.model.steps import DAY, NO_TIME, Step


def merge(sources: Sequence[MemorySource], combines: bool, notes: Notes) -> list[MemorySource]:
    """Join files on time, leaving one source for each step and layout.

    `combines` tells whether the user has said how to combine several values for one time.
    """
    usual = next((source.times.step for source in sources if source.times.step), None)
    groups = defaultdict(list)
    for source in _tell_apart(sources, combines, notes):
        times = source.times
        step = times.step if times.known.sum() > 1 else usual
        ends_on_label = step.ends_on_label if step else None
        kind = (source.layout, times.dated, times.offset is None, ends_on_label)
        groups[step, kind].append(source)
    return [_join(group, step) for (step, _), group in groups.items()]


def _join(group: Sequence[MemorySource], step: Step | None) -> MemorySource:
    if len(group) == 1:
        return group[0]
    first = group[0]
    wall = np.concatenate([source.times.wall for source in group])
    offsets = [source.times.offset for source in group if source.times.offset is not None]
    times = Times.of(wall, np.concatenate(offsets) if offsets else None, first.times.dated)
    shifts = np.cumsum([0, *(len(source.times.wall) for source in group)], dtype=np.int32)
    parts = [
        replace(source.cells, columns=source.cells.columns + shift)
        for source, shift in zip(group, shifts, strict=False)
    ]
    name = f"{first.name} and {len(group) - 1} more"
    times = replace(times, step=step or times.step)
    return MemorySource.of(name, first.layout, times, Observations.join(parts))


def _tell_apart(
    sources: Sequence[MemorySource], combines: bool, notes: Notes
) -> list[MemorySource]:
    """Settle the series that several files hold for the same times.

    Files that each add times of their own, and agree where they meet, continue one series. In any
    other case each file's series gets the file's name as a prefix.
    """
    if len(sources) == 1:
        return list(sources)
    sources = list(sources)
    shared: set[str] = set()
    remedy = ""
    for files, names in _names_by_files(sources).items():
        holders = [sources[file] for file in files]
        steps = [source.times.step for source in holders]
        longest = max(steps, key=lambda step: step.length if step else 0)
        periods = [_periods(source.times, longest) for source in holders]
        covered = [
            np.unique(source_periods[source.times.known])
            for source_periods, source in zip(periods, holders, strict=True)
        ]
        all_periods, n_files = np.unique(np.concatenate(covered), return_counts=True)
        if (n_files == 1).all() or all(source.cells.published is not None for source in holders):
            continue

        unshared = all_periods[n_files == 1]
        each_adds_times = all(np.isin(file_periods, unshared).any() for file_periods in covered)
        continues = each_adds_times and len(set(steps)) == 1
        if continues:
            deduplicated = _without_repeats(holders, periods, all_periods[n_files > 1], names)
            if deduplicated:
                for file, source in zip(files, deduplicated, strict=True):
                    sources[file] = source
                continue
        merely_touch = continues and bool(np.mean(n_files > 1) < 0.25)
        if not (merely_touch and combines):
            shared.update(names)
            remedy = (
                " To join them though their values differ, give --aggregate."
                if merely_touch
                else ""
            )
    if shared:
        notes.warn(
            f"Several files hold {listing(sorted(shared))} for the same times, "
            f"so each file's series is named FILE/COLUMN.{remedy}"
        )
    return _with_file_prefixes(sources, shared)


def _names_by_files(sources: Sequence[MemorySource]) -> dict[tuple[int, ...], list[str]]:
    """The series' names, grouped by the positions of the sources that hold them."""
    files_by_name = defaultdict(list)
    for file, source in enumerate(sources):
        for name in source.cells.ids:
            files_by_name[name].append(file)
    names_by_files = defaultdict(list)
    for name, files in files_by_name.items():
        names_by_files[tuple(files)].append(name)
    return names_by_files


def _with_file_prefixes(sources: Sequence[MemorySource], shared: set[str]) -> list[MemorySource]:
    """The sources with each of the `shared` series named FILE/COLUMN."""
    prefixes = _short_names([source.name for source in sources])
    renamed = []
    for source, prefix in zip(sources, prefixes, strict=True):
        ids = [f"{prefix}/{name}" if name in shared else name for name in source.cells.ids]
        cells = replace(source.cells, ids=np.array(ids, object))
        renamed.append(replace(source, ids=ids, cells=cells))
    return renamed


def _without_repeats(
    sources: Sequence[MemorySource],
    periods: Sequence[np.ndarray],
    common: np.ndarray,
    names: list[str],
) -> list[MemorySource] | None:
    """The sources with each value of these series and periods only once. None if they disagree."""
    parts = []
    for file, (source, source_periods) in enumerate(zip(sources, periods, strict=True)):
        cells = source.cells
        is_named = pd.Index(cells.ids).isin(names)[cells.rows]
        is_common = np.isin(source_periods, common)[cells.columns]
        indices = np.flatnonzero(is_named & is_common)
        part = {
            "id": cells.ids[cells.rows[indices]],
            "period": source_periods[cells.columns[indices]],
            "value": cells.values[indices],
            "file": file,
            "cell": indices,
        }
        parts.append(pd.DataFrame(part))
    # Sorting puts empty cells last, so that a value is kept in preference to them.
    overlap = pd.concat(parts).sort_values("value", kind="stable")
    if (overlap.groupby(["id", "period"])["value"].nunique() > 1).any():
        return None
    repeats = overlap[overlap.duplicated(["id", "period"])]
    kept = []
    for file, source in enumerate(sources):
        wanted = np.ones(len(source.cells.values), bool)
        wanted[repeats["cell"][repeats["file"] == file]] = False
        kept.append(replace(source, cells=source.cells.only(wanted)))
    return kept


def _periods(times: Times, step: Step | None) -> np.ndarray:
    """A number for each time, which is the same for times within one step."""
    periods = times.on(utc=step is None or step.length < DAY)
    if step:
        periods = Grid.around(0, step).locate(np.where(times.known, periods, 0), times.step)
    return np.where(times.known, periods, NO_TIME)


def _short_names(paths: Sequence[str]) -> list[str]:
    """File names without their endings, with as many folders as it takes to tell them apart."""
    parts = [PurePath(path.removesuffix(".gz")).with_suffix("").parts for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["/".join(part[-depth:]) for part in parts]
        if len(set(names)) == len(paths):
            return names
    return list(paths)
