"""Stage 4: join the candidates, targets and controls by time into a Dataset."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.origin import SourcesOnGrid, has_begun_another_step
from sparkbpa.io.sources.base import SeriesByName, Source
from sparkbpa.io.sources.checks import check_series
from sparkbpa.io.sources.open import open_sources
from sparkbpa.io.sources.shared_grid import align, shared_grid, to_panel
from sparkbpa.io.sources.targets import known_ids, resolve_name
from sparkbpa.io.time.delays import by_name
from sparkbpa.model.dataset import Dataset, TargetData
from sparkbpa.model.grid import Grid
from sparkbpa.model.names import among, match, matching
from sparkbpa.model.panel import LocalPanel, Panel, SeriesBatch, collect, in_pieces, without
from sparkbpa.model.read_options import GridOptions, ReadOptions
from sparkbpa.model.steps import infer_step
from sparkbpa.prepare.regression import MIN_ROWS
from sparkbpa.spark.checked import CheckedPanel
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.session import SessionFactory, session_for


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
    in_training: Callable[[TargetData], pd.DataFrame] = lambda data: data.targets,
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
    in_training
        Gives the values by which a target is judged usable, and a candidate to be a copy of one.
    """
    spark = session_for(spark, candidates, target)
    notes = Notes()
    sources, target_sources, options = open_sources(
        options, spark, notes, candidates, target, all_targets
    )
    target_ids = options.target_col
    if not target_ids:
        raise InputError("Name the target with --target-col, or its file with --target.")
    target_times = [source.times for source in target_sources]
    sources = [source.for_targets(target_ids, target_times) for source in sources]
    grid = shared_grid(sources, _target_holders(sources, target_sources, options), options, notes)

    named: SeriesByName = {}
    if target_sources:
        named = _read_target_file(target_sources, sources[0], grid, options, notes)
    panel = _checked_panel(sources, grid, options, notes)
    fetched, unwanted = _fetch_named(panel, sources, grid, options, named, notes)
    targets = _columns(named | fetched, target_ids, grid)
    controls = _columns(named | fetched, options.controls, grid)
    controls = controls.drop(columns=list(targets), errors="ignore")
    training = in_training(TargetData(grid, targets, controls, may_hold_copies=True))
    targets = _usable_targets(targets, grid, notes, training)

    if with_begun_step and has_begun_another_step(sources, grid, options):
        ahead += 1
    first_step = max(0, int(targets.notna().any(axis=1).argmax()) - history)
    steps = range(first_step, grid.size + ahead)
    _check_step(targets, grid, options, notes)

    panel = without(panel, unwanted)
    if sources[0].is_cheap_to_scan:  # Otherwise the selection's first scan looks for copies.
        copies = _check_candidates(panel, training[list(targets)], sources, options, notes)
        unwanted |= set(copies)
        panel = without(panel, copies)

    def prepared(panel: Panel) -> Panel:
        panel = panel.pipe(partial(_on_steps, first_step, ahead))
        return _held(collect(panel), spark) if sources[0].in_memory else panel

    def read_again(other_options: GridOptions) -> Panel:
        whole_panel = _checked_panel(sources, grid, other_options, Notes())
        return prepared(without(whole_panel, unwanted))

    window = grid.window(steps[0], steps[-1])
    return Dataset(
        window,
        targets.reindex(steps).reset_index(drop=True),
        controls.reindex(steps).reset_index(drop=True),
        panel=prepared(panel),
        may_hold_copies=not sources[0].is_cheap_to_scan,
        left_out=notes.left_out,
        targets_left_out=notes.targets_left_out,
        warnings=tuple(notes.warnings),
        sources=(
            *_summaries(sources, "candidates", grid),
            *_summaries(target_sources, "target", grid),
        ),
        origin=SourcesOnGrid(target_sources, sources, window, options, read_again),
    )


def _target_holders(
    sources: Sequence[Source], target_sources: Sequence[Source], options: GridOptions
) -> Sequence[Source]:
    """The targets' own sources, or else those of the candidates that are known to hold a target."""
    if target_sources:
        return target_sources
    return [source for source in sources if set(options.target_col) & set(source.ids)]


def _checked_panel(
    sources: Sequence[Source], grid: Grid, options: GridOptions, notes: Notes
) -> Panel:
    """The sources on the grid. On Spark, each scan is checked for series that have gone missing."""
    panel = to_panel(sources, grid, options, notes)
    return CheckedPanel(panel, sources[0].n_series) if isinstance(panel, SparkPanel) else panel


def _check_candidates(
    panel: Panel,
    targets: pd.DataFrame,
    sources: Sequence[Source],
    options: GridOptions,
    notes: Notes,
) -> Collection[str]:
    """Note any signs of a misreading, and return the ids of the exact copies of a target."""
    checks = check_series(panel, {name: values.to_numpy() for name, values in targets.items()})
    checks.report(notes, sources, options)
    if checks.count == len(checks.copies.exact):
        raise InputError("No series is left to choose from. Give --candidates beside the target.")
    return checks.copies.exact


def _held(batches: list[SeriesBatch], spark: SessionFactory | None) -> Panel:
    """Series that the driver holds, and so has prepared once for all scans."""
    if spark is None:
        return LocalPanel(lambda: batches)
    count = sum(len(batch.ids) for batch in batches)
    return CheckedPanel(SparkPanel.of(spark(), in_pieces(batches)), count)


def _read_target_file(
    target_sources: Sequence[Source],
    candidates: Source,
    grid: Grid,
    options: GridOptions,
    notes: Notes,
) -> SeriesByName:
    """The series of the target's own file, which are checked before any heavy work."""
    panel = to_panel(target_sources, grid, replace(options, start=None), notes)
    series = dict(zip(*collect(panel)[0], strict=True))
    targets = _columns(series, options.target_col, grid)
    if not targets.count().any():
        bounds = " within --start and --end" if options.start or options.end else ""
        raise InputError(
            f"The target has no value at any of the candidates' times{bounds}: its file runs from "
            f"{target_sources[0].times.span()}, and they from {candidates.times.span()}. "
            "Use data that overlap in time."
        )
    _usable_targets(targets, grid, notes)
    if candidates.layout == "packed" and 2 * targets.last_valid_index() < grid.size:
        notes.warn(
            f"At steps of {grid.step} the packed series run from {grid.times().span()}, far past "
            "the target's end. If their step is shorter, pack them with `sparkbpa pack --step`."
        )
    check_series(panel).report(notes, (), options)
    return series


def _fetch_named(
    panel: Panel,
    sources: Sequence[Source],
    grid: Grid,
    options: GridOptions,
    from_target_file: SeriesByName,
    notes: Notes,
) -> tuple[SeriesByName, set[str]]:
    """The targets and controls that are among the candidates, and all ids that must not compete."""
    flags = dict.fromkeys(options.controls, "--controls")
    flags |= dict.fromkeys(options.target_col, "--target-col")
    flags = {name: flag for name, flag in flags.items() if not match(name, from_target_file)}
    settled = [*from_target_file, *notes.left_out]
    excluded = [name for name in options.exclude if not match(name, settled)]
    delayed = by_name(options.delays)
    delayed_targets = matching(delayed, options.target_col)
    if delayed_targets:
        raise InputError(
            f"--delays names the target {delayed_targets[0]!r}. Give its delay with --delay."
        )

    sought = [*flags, *excluded, *delayed]
    fetched = sources[0].fetch(sought, align(sources[0], grid, options, notes), panel)
    listed_ids = known_ids(sources)
    known = [*fetched, *compress(listed_ids, ~among(listed_ids, sought))]
    wanted = [resolve_name(flag, name, known, notes) for name, flag in flags.items()]
    for name in delayed:
        resolve_name("--delays", name, [*known, *from_target_file, *notes.left_out], notes)
    dropped = {resolve_name("--exclude", name, known, notes) for name in excluded} - set(wanted)

    namesakes = from_target_file.keys() & known
    notes.left_out |= dict.fromkeys(dropped, "excluded")
    notes.left_out |= dict.fromkeys(namesakes, "taken from the target's file instead")
    return {name: fetched[name] for name in wanted}, {*from_target_file, *wanted, *dropped}


def _columns(series: SeriesByName, names: Sequence[str], grid: Grid) -> pd.DataFrame:
    columns = {name: series[name] for name in matching(names, series)}
    return pd.DataFrame(columns, index=range(grid.size), dtype=float)


def _usable_targets(
    targets: pd.DataFrame, grid: Grid, notes: Notes, training: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The targets less those that leave nothing to explain, which are noted.

    If all are empty or constant they are refused. Some of several may also be so on their
    `training` values, or have too few of those.
    """
    span = f"from {grid.times().span()}"
    faults = {name: _fault(values, span) for name, values in targets.items()}
    if all(faults.values()):
        name, fault = next(iter(faults.items()))
        raise InputError(
            f"The target {name!r} {fault}, so there is nothing to explain. "
            "Choose another --target-col, or a longer time."
        )
    if training is not None:
        with_training = {
            name: faults[name] or _fault(values, "on the steps that selection may use", MIN_ROWS)
            for name, values in training.items()
        }
        faults = faults if all(with_training.values()) else with_training
    reasons = {name: f"It {fault}." for name, fault in faults.items() if fault}
    notes.targets_left_out |= reasons
    return targets.drop(columns=list(reasons))


def _fault(values: pd.Series, span: str, fewest: int = 0) -> str | None:
    """What rules a target out, as the rest of a sentence about it."""
    if not values.count():
        return f"has no value {span}"
    if values.count() < fewest:
        return f"has only {values.count()} value(s) {span}, and at least {fewest} are needed"
    if values.min() == values.max():
        return f"is constant at {values.max():g} {span}"
    return None


def _check_step(targets: pd.DataFrame, grid: Grid, options: GridOptions, notes: Notes) -> None:
    """A target with no two values in a row has no lags or changes to learn from."""
    labels = grid.labels()
    for name, values in targets.items():
        if values.count() <= 3:
            continue
        step = infer_step(labels[values.notna()], dated=grid.step.unit != "integer")
        if step and step.length > grid.step.length:
            message = f"{name!r} has values only at steps of {step}, and the run has {grid.step}."
            if not options.step and len(targets.columns) == 1:
                raise InputError(f"{message} Give --step {step}.")
            notes.warn(f"{message} Its own past is of no use unless you give --step {step}.")


def _on_steps(first: int, ahead: int, batches: Iterable[SeriesBatch]) -> Iterator[SeriesBatch]:
    """The series from step `first` on, with `ahead` empty steps at the end."""
    for ids, values in batches:
        if ahead:
            values = np.pad(values, ((0, 0), (0, ahead)), constant_values=np.nan)
        if len(ids):
            yield SeriesBatch(ids, values[:, first:])


def _summaries(sources: Sequence[Source], role: str, grid: Grid) -> Iterator[dict[str, Any]]:
    # A label does not show where its step opens, or in which zone. `Result.features` needs both.
    period = grid.placement()
    for source in sources:
        yield {
            "role": role,
            "path": source.name,
            "layout": source.layout,
            "n_series": source.n_series,
            **source.times.ends(),
            "step": str(source.times.step) if source.times.step else None,
            "grid": period,
        }
