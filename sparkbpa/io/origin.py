"""What a nowcast needs beyond the grid: earlier versions, and values at a finer step."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.io.sources.base import Source
from sparkbpa.io.sources.memory import MemorySource
from sparkbpa.io.sources.shared_grid import align
from sparkbpa.model.grid import Grid
from sparkbpa.model.panel import Panel
from sparkbpa.model.read_options import GridOptions
from sparkbpa.model.releases import ALWAYS, Releases


@dataclass(frozen=True)
class SourcesOnGrid:
    """The sources behind a Dataset, and its grid."""

    targets: Sequence[Source]
    candidates: Sequence[Source]
    grid: Grid
    options: GridOptions
    read_panel: Callable[[GridOptions], Panel]  # gives the Dataset's panel under other options

    def releases(self, names: Collection[str]) -> dict[str, Releases]:
        found: dict[str, Releases] = {}
        for source in (*self.targets, *self.candidates):
            wanted = {*names} - {*found}
            if wanted and (source.has_vintages or is_finer(source, self.grid)):
                found |= self._of(source.only(wanted), source.has_vintages, source in self.targets)
            if source in self.targets:
                names = {*names} - {*source.ids}
        return found

    def on_grid(self, grid: Grid) -> "SourcesOnGrid":
        return replace(self, grid=grid)

    def first_vintage(self) -> int:
        sources = (*self.targets, *self.candidates)
        return max((own for s in sources if (own := s.first_vintage) is not None), default=ALWAYS)

    def panel_on(self, date: int) -> Panel | None:
        if not any(source.has_vintages for source in self.candidates):
            return None
        return self.read_panel(replace(self.options, as_of=str(np.datetime64(int(date), "us"))))

    def _of(self, source: Source, has_vintages: bool, is_target: bool) -> dict[str, Releases]:
        assert isinstance(source, MemorySource)
        own, edges = self._own_grid(source)
        options = replace(self.options, start=None) if is_target else self.options
        alignment, cells = align(source, own, options, Notes()), source.cells
        if not has_vintages:
            rows = zip(*alignment.scatter(cells), strict=True)
            finals = {name: Releases.final(values.astype(float), edges) for name, values in rows}
            return {name: replace(own, aggregate=options.aggregate) for name, own in finals.items()}
        cells = alignment.published_in_time(cells.only(alignment.inside[cells.columns]))
        assert cells.published is not None
        order, found = np.lexsort((cells.published, cells.rows)), {}
        for own_cells in np.split(order, np.flatnonzero(np.diff(cells.rows[order])) + 1):
            if len(own_cells):
                positions = alignment.positions[cells.columns[own_cells]]
                versions = positions, cells.values[own_cells], cells.published[own_cells]
                found[cells.ids[cells.rows[own_cells[0]]]] = Releases(
                    edges, *versions, options.aggregate
                )
        return found

    def _own_grid(self, source: Source) -> tuple[Grid, np.ndarray]:
        """The source's own steps within the run's grid, and the first of them in each run step."""
        grid, times = self.grid, source.times
        if not (is_finer(source, grid) and times.step):
            return grid, np.arange(grid.size + 1)
        utc = times.offset is not None and grid.utc
        own = replace(Grid.around(int(times.on(utc)[times.known].min()), times.step), utc=utc)
        margin = int(grid.step.length / times.step.length) + 2
        first, last = own.locate(grid.times().wall[[0, -1]])
        steps = np.arange(first - margin, last + margin)
        periods = grid.locate(times.step.shift(own.label, steps), times.step)
        edges = np.searchsorted(periods, np.arange(grid.size + 1))
        return own.window(steps[edges[0]], steps[edges[-1] - 1]), edges - edges[0]


def is_finer(source: Source, grid: Grid) -> bool:
    return source.times.step is not None and source.times.step.length < grid.step.length


def has_begun_another_step(sources: Sequence[Source], grid: Grid, options: GridOptions) -> bool:
    """Whether finer data reach into the step after the grid's last, which they do not fill."""
    for times in (source.times for source in sources if is_finer(source, grid)):
        used = times.until(options.end, "--end") & times.over_by(options.as_of, "--as-of")
        clock = times.on(grid.utc)[used & times.known]
        if len(clock) and grid.locate(clock.max(), times.step) == grid.size:
            return True
    return False
