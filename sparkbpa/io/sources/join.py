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
from sparkbpa.model.grid import DAY, NO_TIME, Grid, Step, Times
from sparkbpa.model.names import listing


def merge(sources: Sequence[MemorySource], combines: bool, notes: Notes) -> list[MemorySource]:
    """Join files on time, leaving one source for each step and layout.

    `combines` tells whether the user has said how to combine several values for one time.
    """
    usual = next((source.times.step for source in sources if source.times.step), None)
    groups = defaultdict(list)
    for source in _tell_apart(sources, combines, notes):
        times = source.times
        step = times.step if times.known.sum() > 1 else usual
        kind = source.layout, times.dated, times.offset is None, step and step.ends_on_label
        groups[step, kind].append(source)
    return [_join(group, key[0]) for key, group in groups.items()]


def _join(group: Sequence[MemorySource], step: Step | None) -> MemorySource:
    if len(group) == 1:
        return group[0]
    first = group[0]
    wall = np.concatenate([source.times.wall for source in group])
    offsets = [source.times.offset for source in group if source.times.offset is not None]
    times = Times.of(wall, np.concatenate(offsets) if offsets else None, first.times.dated)
    shifts = np.cumsum([0, *(len(source.times.wall) for source in group)], dtype=np.int32)
    cells = [source.cells for source in group]
    parts = [replace(c, columns=c.columns + at) for c, at in zip(cells, shifts, strict=False)]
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
    holders, names_of = defaultdict(list), defaultdict(list)
    for k, source in enumerate(sources):
        for name in source.cells.ids:
            holders[name].append(k)
    for name, own_files in holders.items():
        names_of[tuple(own_files)].append(name)
    sources, shared, remedy = list(sources), set[str](), ""
    for files, names in names_of.items():
        own = [sources[k] for k in files]
        step = max((source.times.step for source in own), key=lambda s: s.length if s else 0)
        periods = [_periods(source.times, step) for source in own]
        distinct = [np.unique(p[s.times.known]) for p, s in zip(periods, own, strict=True)]
        every, counts = np.unique(np.concatenate(distinct), return_counts=True)
        if (counts == 1).all() or all(source.cells.published is not None for source in own):
            continue
        continues = all(np.isin(some, every[counts == 1]).any() for some in distinct)
        continues = continues and len({source.times.step for source in own}) == 1
        merely_touch = continues and bool(np.mean(counts > 1) < 0.25)
        if continues and (once := _without_repeats(own, periods, every[counts > 1], names)):
            for k, source in zip(files, once, strict=True):
                sources[k] = source
        elif not (merely_touch and combines):
            shared |= {*names}
            remedy = " To join them though their values differ, give --aggregate." * merely_touch
    if shared:
        notes.warn(
            f"Several files hold {listing(sorted(shared))} for the same times, "
            f"so each file's series is named FILE/COLUMN.{remedy}"
        )
    renamed = []
    for source, prefix in zip(sources, _short_names([s.name for s in sources]), strict=True):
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
    for k, (source, own) in enumerate(zip(sources, periods, strict=True)):
        cells = source.cells
        at = np.flatnonzero(
            pd.Index(cells.ids).isin(names)[cells.rows] & np.isin(own, common)[cells.columns]
        )
        keys = {"id": cells.ids[cells.rows[at]], "period": own[cells.columns[at]]}
        parts.append(pd.DataFrame(keys | {"value": cells.values[at], "source": k, "at": at}))
    found = pd.concat(parts).sort_values("value", kind="stable")  # so that empty cells come last
    if (found.groupby(["id", "period"])["value"].nunique() > 1).any():
        return None
    repeats, kept = found[found.duplicated(["id", "period"])], []
    for k, source in enumerate(sources):
        wanted = np.ones(len(source.cells.values), bool)
        wanted[repeats["at"][repeats["source"] == k]] = False
        kept.append(replace(source, cells=source.cells.only(wanted)))
    return kept


def _periods(times: Times, step: Step | None) -> np.ndarray:
    clock = times.on(utc=step is None or step.length < DAY)
    located = (
        Grid.around(0, step).locate(np.where(times.known, clock, 0), times.step) if step else clock
    )
    return np.where(times.known, located, NO_TIME)


def _short_names(paths: Sequence[str]) -> list[str]:
    """File names without their endings, with as many folders as it takes to tell them apart."""
    parts = [PurePath(path.removesuffix(".gz")).with_suffix("").parts for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        if len(set(names := ["/".join(part[-depth:]) for part in parts])) == len(paths):
            return names
    return list(paths)
