"""Choose the time grid that several sources share, and put their series on it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.sources.base import Source
from sparkbpa.io.time.align import Alignment
from sparkbpa.io.time.delays import by_name, later_by
from sparkbpa.io.time.zones import zone_of
from sparkbpa.model.grid import Grid, Times
from sparkbpa.model.names import among
from sparkbpa.model.panel import LocalPanel, Panel, SeriesBatch, collect
from sparkbpa.model.read_options import GridOptions
from sparkbpa.model.steps import DAY, MAX_STEPS, WEEK, Step


def longest_step(sources: Sequence[Source]) -> Step:
    """The longest of the sources' steps, to which the others can be aggregated."""
    steps = [source.times.step for source in sources if source.times.step]
    if not steps:
        raise InputError(f"{sources[0].name}: {_why_no_step(sources[0].times)}")
    return max(steps, key=lambda step: (step.length, step.unit != "weekday"))


def _why_no_step(times: Times) -> str:
    clock = np.unique(times.wall[times.known])
    if len(clock) < 2:
        return (
            f"There is only one time, {times.show(clock[0])}. Give --step. If another column "
            "holds the time, name it with --time-col."
        )
    gaps = np.diff(clock)
    usual_gap = np.sort(gaps)[len(gaps) // 2]
    first_odd = int(np.argmax(gaps != usual_gap))
    return (
        f"The times keep no one step: {times.show(clock[first_odd])} is followed by "
        f"{times.show(clock[first_odd + 1])}. Correct them, or give the step to aggregate to "
        "with --step."
    )


def shared_grid(
    sources: Sequence[Source],
    targets: Sequence[Source],
    options: GridOptions,
    notes: Notes,
    like: Grid | None = None,
) -> Grid:
    """The periods from the candidates' first to their last, opening as the target's or `like`'s."""
    step = Step.parse(options.step) if options.step else longest_step(targets or sources)
    for source in (*sources, *targets):
        _check_step(source, step)
    grid = like or _first_period(sources, targets, step, notes)
    if like and sources[0].times.step:
        grid = like.labelled_as(sources[0].times.step)
    _warn_of_labels([*targets, *sources], grid, notes)
    spans = [_span(source, grid, options) for source in sources]
    usable_spans = [span for span in spans if span is not None]
    if not usable_spans:
        raise InputError(
            f"The candidates run from {sources[0].times.span()}, which leaves no whole step of "
            f"{step} to use. Check --start, --end, --as-of and --step."
        )
    first = int(np.min(usable_spans))
    last = int(np.max(usable_spans))
    if last - first >= MAX_STEPS:
        raise InputError(
            f"{sources[0].times.span()} makes {last - first + 1:,} steps of {step}, and the limit "
            f"is {MAX_STEPS:,}. Correct a mistyped time, or set --start, --end or a longer --step."
        )
    return grid.window(first, last)


def _first_period(
    sources: Sequence[Source], targets: Sequence[Source], step: Step, notes: Notes
) -> Grid:
    """One period. The target decides where periods open, and the candidates their labels."""
    all_times = [source.times for source in (*targets, *sources)]
    offsets = [times.offset[times.known] for times in all_times if times.offset is not None]
    zoned = step.length < DAY and len(offsets) == len(all_times)
    if step.length < DAY and offsets and not zoned:
        notes.warn("Only some inputs have a time zone, so all were joined on their own clocks.")
    utc = bool(zoned and np.ptp(np.concatenate(offsets)) > 0)
    opening_times = next((times for times in all_times if times.step == step), None)
    grid = Grid.around(_round_label(all_times[0], step), step)
    if opening_times and opening_times.step:
        grid = Grid.around(_label(opening_times, utc), opening_times.step)
    labelling_times = next((source.times for source in sources if source.times.step == step), None)
    if labelling_times:
        label = _label(labelling_times, utc)
        label = int(step.shift(label, -grid.locate(label, labelling_times.step)))
        grid = replace(grid, label=label, step=labelling_times.step or step)
    offset = None
    if zoned:
        offset = 0 if utc else int(offsets[0][0])
    return replace(grid, utc=utc, offset=offset, zone=zone_of(all_times[0]) if utc else None)


def _warn_of_labels(sources: Sequence[Source], grid: Grid, notes: Notes) -> None:
    """Say how periods were read wherever other readings are common, and would change a join."""
    steps = [source.times.step for source in sources if source.times.step]
    within_days = {step.ends_on_label for step in steps if step.is_within_days}
    if grid.step.is_within_days and {True, None} <= within_days:
        notes.warn(
            "Some times name the ends of their intervals, and others were taken for starts. If "
            "those are ends too, say so in their heading, as in `interval_end`."
        )
    for source in sources:
        step = source.times.step
        if step and step.unit == "month" and 12 % step.size == 0 and len(sources) > 1:
            period = Grid.around(int(source.times.wall[source.times.known].min()), step)
            month = int(step.ticks(period.label)) % step.size
            is_fiscal = period.origin % step.size != 0
            if is_fiscal or month not in (0, step.size - 1):
                first, last = period.first_span()
                notes.warn(
                    f"{source.name}: {source.times.show(period.label)} was read as the "
                    f"{'fiscal' if is_fiscal else 'calendar'} period from {first} to {last}. A "
                    "heading such as `period_start` or `period_end` says where a date lies."
                )


def _label(times: Times, utc: bool) -> int:
    """A time that falls where most of a source's do within their steps."""
    clock = np.sort(times.on(utc)[times.known])
    step = times.step
    if step is None or step.unit != "clock":
        return int(clock[0])
    if step.size % DAY == 0:
        clock = clock // DAY * DAY
    _, phases, counts = np.unique(clock % step.size, return_inverse=True, return_counts=True)
    return int(clock[counts[phases].argmax()])


def _round_label(times: Times, step: Step) -> int:
    """Where no source has the step, weeks open on Sunday and other periods on round times."""
    first = int(times.wall[times.known].min())
    if step.unit in ("month", "weekday"):
        return int(step.shift(0, (step.ticks(first) - step.ticks(0)) // step.size))
    sunday = 3 * DAY if step.size % WEEK == 0 else 0
    return first - (first - sunday) % step.size


def _check_step(source: Source, step: Step) -> None:
    times = source.times
    times.check_kind(f"The times of {source.name}", step)
    if times.step and times.step.length > step.length and times.known.sum() > 2:
        raise InputError(
            f"{source.name} has a step of {times.step}, longer than the run's {step}. "
            f"Leave it out, or aggregate everything to its step with --step {times.step}."
        )


def _span(source: Source, grid: Grid, options: GridOptions) -> tuple[int, int] | None:
    """A source's first and last period. A few times far from all others are refused as mistyped."""
    alignment = Alignment.of(source.times, grid, options)
    periods = np.unique(alignment.positions[alignment.used])
    if not len(periods):
        return None
    if len(periods) >= 10:
        _refuse_stray_times(source, alignment, periods)
    return int(periods[0]), int(periods[-1])


def _refuse_stray_times(source: Source, alignment: Alignment, periods: np.ndarray) -> None:
    """Refuse a gap that takes up most of the span, with only a few of the periods on one side."""
    gaps = np.diff(periods)
    widest = int(gaps.argmax())
    n_beyond = min(widest + 1, len(gaps) - widest)
    if n_beyond > max(1, len(periods) // 100) or 2 * gaps[widest] <= gaps.sum():
        return
    is_early = 2 * widest < len(gaps)
    stray = periods[0] if is_early else periods[-1]
    flag = "--start" if is_early else "--end"
    time = source.times.show(source.times.wall[alignment.positions == stray][0])
    raise InputError(
        f"{source.name}: The time {time} lies {gaps[widest]:,} steps from the others. "
        f"Correct it, or leave it out with {flag}."
    )


def align(source: Source, grid: Grid, options: GridOptions, notes: Notes) -> Alignment:
    """How a source's values go onto the grid, under `--aggregate` and `--absent`."""
    alignment = Alignment.of(source.times, grid, options)
    if alignment.finer and not options.aggregate:
        notes.warn(
            f"{source.name} is finer than the step {grid.step}, so each step takes the mean of its "
            "values. --aggregate chooses another rule."
        )
    absent_is_zero = source.layout == "long" and options.absent == "zero"
    alignment = replace(
        alignment,
        absent_is_zero=absent_is_zero,
        targets=options.target_col,
        increments=options.increments,
    )
    delays = {} if source.has_vintages else by_name(options.delays)
    delayed = []
    for steps in set(delays.values()) - {0}:
        names = [name for name, delay in delays.items() if delay == steps]
        if not source.in_memory or among(source.ids, names).any():
            late = Alignment.of(later_by(source.times, steps), grid, options)
            delayed.append((names, replace(late, absent_is_zero=absent_is_zero)))
    return replace(alignment, delayed=tuple(delayed))


def to_panel(sources: Sequence[Source], grid: Grid, options: GridOptions, notes: Notes) -> Panel:
    """The series of all the sources on the grid. If they are in memory, they form one batch."""
    panels = [source.panel(align(source, grid, options, notes)) for source in sources]
    if len(panels) == 1:
        return panels[0]
    ids, values = SeriesBatch.join([collect(panel)[0] for panel in panels])
    if not pd.Index(ids).is_unique:  # files of different kinds that continue one another
        joined = pd.DataFrame(values).groupby(ids, sort=False).first()
        ids = joined.index.to_numpy()
        values = joined.to_numpy()
    return LocalPanel(lambda: [SeriesBatch(ids, values)])
