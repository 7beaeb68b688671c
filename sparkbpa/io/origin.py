"""What a nowcast needs beyond the grid: earlier versions, and values at a finer step."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.io.sources.base import Source
from sparkbpa.io.sources.memory import MemorySource
from sparkbpa.io.sources.shared_grid import align
from sparkbpa.io.time.align import Alignment, Observations
from sparkbpa.io.time.zones import zone_of
from sparkbpa.model.grid import Grid
from sparkbpa.model.panel import Panel
from sparkbpa.model.read_options import GridOptions
from sparkbpa.model.releases import ALWAYS, Releases
from sparkbpa.model.steps import DAY


@dataclass(frozen=True)
class SourcesOnGrid:
    """The sources behind a Dataset, and its grid."""

    targets: Sequence[Source]
    candidates: Sequence[Source]
    grid: Grid
    options: GridOptions
    read_panel: Callable[[GridOptions], Panel]  # gives the Dataset's panel under other options

    def releases(self, names: Collection[str]) -> dict[str, Releases]:
        """Those of the named series that have vintages, or a finer step."""
        releases: dict[str, Releases] = {}
        wanted = set(names)
        for source in (*self.targets, *self.candidates):
            is_target = source in self.targets
            if wanted and (source.has_vintages or is_finer(source, self.grid)):
                releases |= self._releases_in(source.only(wanted), source.has_vintages, is_target)
                wanted = wanted - set(releases)
            if is_target:  # A candidate of the same name must not stand in for a target.
                wanted = wanted - set(source.ids)
        return releases

    def on_grid(self, grid: Grid) -> "SourcesOnGrid":
        return replace(self, grid=grid)

    def first_vintage(self) -> int:
        dates = [source.first_vintage for source in (*self.targets, *self.candidates)]
        return max((date for date in dates if date is not None), default=ALWAYS)

    @property
    def has_revised_candidates(self) -> bool:
        return any(source.has_vintages for source in self.candidates)

    def panel_on(self, date: int) -> Panel:
        return self.read_panel(replace(self.options, as_of=str(np.datetime64(int(date), "us"))))

    def _releases_in(
        self, source: Source, has_vintages: bool, is_target: bool
    ) -> dict[str, Releases]:
        assert isinstance(source, MemorySource)
        source_grid, edges = self._grid_of(source)
        options = replace(self.options, start=None) if is_target else self.options
        alignment = align(source, source_grid, options, Notes())
        if has_vintages:
            return _vintages(source.cells, alignment, edges, options)
        releases = {}
        for name, values in zip(*alignment.scatter(source.cells), strict=True):
            final = Releases.final(values.astype(float), edges)
            releases[name] = replace(final, aggregate=options.aggregate)
        return releases

    def _grid_of(self, source: Source) -> tuple[Grid, np.ndarray]:
        """The source's own steps within the run's grid, and the first of them in each run step.

        The second has the shape (run steps + 1,), and ends with the number of the source's steps.
        """
        grid = self.grid
        times = source.times
        if not (is_finer(source, grid) and times.step):
            return grid, np.arange(grid.size + 1)
        # An hour that the clock repeats is two steps of the source, in one step of the run.
        utc = times.offset is not None and times.step.is_within_days
        earliest = int(times.on(utc)[times.known].min())
        fine_grid = Grid.around(earliest, times.step)
        if utc:
            fine_grid = replace(fine_grid, utc=True, offset=0, zone=grid.zone or zone_of(times))
        margin = int((grid.step.length + DAY * utc) / times.step.length) + 2
        first, last = fine_grid.locate(grid.labels()[[0, -1]])
        steps = np.arange(first - margin, last + margin)
        labels = fine_grid.window(steps[0], steps[-1]).times().on(grid.utc)
        periods = np.maximum.accumulate(grid.locate(labels, times.step))
        edges = np.searchsorted(periods, np.arange(grid.size + 1))
        return fine_grid.window(steps[edges[0]], steps[edges[-1] - 1]), edges - edges[0]


def _vintages(
    cells: Observations, alignment: Alignment, edges: np.ndarray, options: GridOptions
) -> dict[str, Releases]:
    """Every version of each series' values, in the order of publication."""
    cells = alignment.versions(cells.only(alignment.inside[cells.columns]))
    assert cells.published is not None
    order = np.lexsort((cells.published, cells.rows))
    series_starts = np.flatnonzero(np.diff(cells.rows[order])) + 1
    releases = {}
    for indices in np.split(order, series_starts):
        if len(indices):
            name = cells.ids[cells.rows[indices[0]]]
            positions = alignment.positions[cells.columns[indices]]
            releases[name] = Releases(
                edges, positions, cells.values[indices], cells.published[indices], options.aggregate
            )
    return releases


def is_finer(source: Source, grid: Grid) -> bool:
    return source.times.step is not None and source.times.step.length < grid.step.length


def has_begun_another_step(sources: Sequence[Source], grid: Grid, options: GridOptions) -> bool:
    """Whether finer data reach into the step after the grid's last, which they do not fill."""
    finer_times = [source.times for source in sources if is_finer(source, grid)]
    for times in finer_times:
        used = times.until(options.end, "--end") & times.over_by(options.as_of, "--as-of")
        clock = times.on(grid.utc)[used & times.known]
        if len(clock) and grid.locate(clock.max(), times.step) == grid.size:
            return True
    return False
