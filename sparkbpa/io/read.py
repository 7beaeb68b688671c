"""Stage 4: join the candidates, targets and controls by time into a Dataset."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.origin import SourcesOnGrid, has_begun_another_step
from sparkbpa.io.sources.base import Source
from sparkbpa.io.sources.checks import check_series
from sparkbpa.io.sources.open import known_ids, open_sources, resolve_name
from sparkbpa.io.sources.shared_grid import align, shared_grid, to_panel
from sparkbpa.io.time.delays import by_name
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.grid import Grid, infer_step
from sparkbpa.model.names import among, match, matching
from sparkbpa.model.panel import LocalPanel, Panel, SeriesBatch, collect, in_pieces, without
from sparkbpa.model.read_options import GridOptions, ReadOptions
from sparkbpa.spark.checked import CheckedPanel
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.session import SessionFactory, session_for

SeriesByName = dict[str, np.ndarray]


def read(
    options: ReadOptions,
    spark: SessionFactory | None = None,
    *,
    candidates: Any = None,
    target: Any = None,
    history: int = 0,
    ahead: int = 0,
    with_begun_step: bool = False,
    all_targets: bool = False,
) -> Dataset:
    """Put the data on the target's time grid, untransformed and unfilled.

    Parameters
    ----------
    options
        What to read, and how.
    spark
        Gives the session that is to do the work. It is called only once Spark is needed.
    candidates, target
        Paths or data frames that take the place of the paths in `options`.
    history
        Steps to keep before the first observed target, for lags.
    ahead
        Empty steps to add after the last candidate, for a forecast.
    with_begun_step
        Whether to add one more if finer candidates have begun it.
    all_targets
        Whether to take every series of the target's file if none is named.
    """
    spark, notes = session_for(spark, candidates, target), Notes()
    sources, own_files, options = open_sources(
        options, spark, notes, candidates, target, all_targets
    )
    if not (names := options.target_col):
        raise InputError("Name the target with --target-col, or its file with --target.")
    sources = [source.for_targets(names, [own.times for own in own_files]) for source in sources]
    holders = [*own_files] or [source for source in sources if {*names} & {*source.ids}]
    grid = shared_grid(sources, holders, options, notes)
    found = _read_target_file(own_files, sources[0], grid, options, notes) if own_files else {}
    panel = _checked(to_panel(sources, grid, options, notes), sources)
    fetched, unwanted = _fetch_named(panel, sources, grid, options, found, notes)
    targets = _columns(found | fetched, names, grid)
    controls = _columns(found | fetched, options.controls, grid)
    ahead += with_begun_step and has_begun_another_step(sources, grid, options)
    steps = range(max(0, _first_observed(targets, grid) - history), grid.size + ahead)
    _check_step(targets, grid, options, notes)
    panel = without(panel, unwanted)
    if sources[0].is_cheap_to_scan:  # otherwise the selection's first scan looks for copies
        checks = check_series(panel, {name: y.to_numpy() for name, y in targets.items()})
        checks.report(notes, sources, options)
        if checks.count == len(checks.copies.exact):
            raise InputError(
                "No series is left to choose from. Give --candidates beside the target."
            )
        unwanted |= {*checks.copies.exact}
        panel = without(panel, checks.copies.exact)

    def prepared(panel: Panel) -> Panel:
        panel = panel.pipe(partial(_on_steps, steps[0], ahead))
        return _held(collect(panel), spark) if sources[0].in_memory else panel

    def read_again(other: GridOptions) -> Panel:
        return prepared(
            without(_checked(to_panel(sources, grid, other, Notes()), sources), unwanted)
        )

    window = grid.window(steps[0], steps[-1])
    return Dataset(
        window,
        targets.reindex(steps).reset_index(drop=True),
        controls.drop(columns=[*targets], errors="ignore").reindex(steps).reset_index(drop=True),
        panel=prepared(panel),
        may_hold_copies=not sources[0].is_cheap_to_scan,
        left_out=notes.left_out,
        warnings=tuple(notes.warnings),
        sources=(*_summaries(sources, "candidates", grid), *_summaries(own_files, "target", grid)),
        origin=SourcesOnGrid(own_files, sources, window, options, read_again),
    )


def _checked(panel: Panel, sources: Sequence[Source]) -> Panel:
    return CheckedPanel(panel, sources[0].n_series) if isinstance(panel, SparkPanel) else panel


def _held(batches: list[SeriesBatch], spark: SessionFactory | None) -> Panel:
    """Series that the driver holds, and so has prepared once for all scans."""
    if spark is None:
        return LocalPanel(lambda: batches)
    count = sum(len(batch.ids) for batch in batches)
    return CheckedPanel(SparkPanel.of(spark(), in_pieces(batches)), count)


def _read_target_file(
    own: Sequence[Source], candidates: Source, grid: Grid, options: GridOptions, notes: Notes
) -> SeriesByName:
    """The series of the target's own file, which are checked before any heavy work."""
    panel = to_panel(own, grid, replace(options, start=None), notes)
    found = dict(zip(*collect(panel)[0], strict=True))
    targets = _columns(found, options.target_col, grid)
    if not targets.count().all():
        bounds = " within --start and --end" if options.start or options.end else ""
        raise InputError(
            f"The target has no value at any of the candidates' times{bounds}: its file runs from "
            f"{own[0].times.span()}, and they from {candidates.times.span()}. "
            "Use data that overlap in time."
        )
    _first_observed(targets, grid)
    if candidates.layout == "packed" and 2 * targets.last_valid_index() < grid.size:
        notes.warn(
            f"At steps of {grid.step} the packed series run from {grid.times().span()}, far past "
            "the target's end. If their step is shorter, pack them with `sparkbpa pack --step`."
        )
    check_series(panel).report(notes, (), options)
    return found


def _fetch_named(
    panel: Panel,
    sources: Sequence[Source],
    grid: Grid,
    options: GridOptions,
    have: SeriesByName,
    notes: Notes,
) -> tuple[SeriesByName, set[str]]:
    """The targets and controls that are among the candidates, and all ids that must not compete."""
    asked = dict.fromkeys(options.controls, "--controls")
    asked |= dict.fromkeys(options.target_col, "--target-col")
    asked = {name: flag for name, flag in asked.items() if not match(name, have)}
    excluded = [name for name in options.exclude if not match(name, [*have, *notes.left_out])]
    delayed = by_name(options.delays)
    if late := matching(delayed, options.target_col):
        raise InputError(f"--delays names the target {late[0]!r}. Give its delay with --delay.")
    sought, others = [*asked, *excluded, *delayed], known_ids(sources)
    found = sources[0].fetch(sought, align(sources[0], grid, options, notes), panel)
    known = [*found, *compress(others, ~among(others, sought))]
    wanted = [resolve_name(flag, name, known, notes) for name, flag in asked.items()]
    for name in delayed:
        resolve_name("--delays", name, [*known, *have, *notes.left_out], notes)
    dropped = {resolve_name("--exclude", name, known, notes) for name in excluded} - {*wanted}
    notes.left_out |= dict.fromkeys(dropped, "excluded")
    notes.left_out |= dict.fromkeys(have.keys() & known, "taken from the target's file instead")
    return {name: found[name] for name in wanted}, {*have, *wanted, *dropped}


def _columns(found: SeriesByName, names: Sequence[str], grid: Grid) -> pd.DataFrame:
    columns = {name: found[name] for name in matching(names, found)}
    return pd.DataFrame(columns, index=range(grid.size), dtype=float)


def _first_observed(targets: pd.DataFrame, grid: Grid) -> int:
    """The first step at which a target is known. A target that never varies is refused."""
    for name, values in targets.items():
        if values.nunique() < 2:
            state = f"is constant at {values.max():g}" if values.count() else "has no value"
            raise InputError(
                f"The target {name!r} {state} from {grid.times().span()}, so there is nothing to "
                "explain. Choose another --target-col, or a longer time."
            )
    return int(targets.notna().any(axis=1).argmax())


def _check_step(targets: pd.DataFrame, grid: Grid, options: GridOptions, notes: Notes) -> None:
    """A target with no two values in a row has no lags or changes to learn from."""
    times = grid.times()
    for name, values in targets.items():
        own = infer_step(times.wall[values.notna()], times.dated) if values.count() > 3 else None
        if own and own.length > grid.step.length:
            message = f"{name!r} has values only at steps of {own}, and the run has {grid.step}."
            if not options.step and len(targets.columns) == 1:
                raise InputError(f"{message} Give --step {own}.")
            notes.warn(f"{message} Its own past is of no use unless you give --step {own}.")


def _on_steps(first: int, ahead: int, batches: Iterable[SeriesBatch]) -> Iterator[SeriesBatch]:
    """The series from step `first` on, with `ahead` empty steps at the end."""
    for ids, values in batches:
        if ahead:
            values = np.pad(values, ((0, 0), (0, ahead)), constant_values=np.nan)
        if len(ids):
            yield SeriesBatch(ids, values[:, first:])


def _summaries(sources: Sequence[Source], role: str, grid: Grid) -> Iterator[dict[str, Any]]:
    # A label does not show where its step opens, or in which zone. `Result.features` needs both.
    period = {key: getattr(grid, key) for key in ("origin", "label", "utc", "offset")}
    for source in sources:
        step = source.times.step and str(source.times.step)
        facts = {"role": role, "path": source.name, "layout": source.layout}
        span = {**source.times.ends(), "step": step}
        yield facts | {"n_series": source.n_series, **span, "grid": period}
