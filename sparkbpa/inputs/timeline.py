"""The grid that several sources share, and their series on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sparkbpa.core.panel import LocalPanel, Panel, Tile
from sparkbpa.errors import InputError
from sparkbpa.inputs.files import blaming
from sparkbpa.inputs.grid import DAY, MAX_STEPS, WEEK, Grid, Step, Times
from sparkbpa.inputs.packed import Packed
from sparkbpa.inputs.reading import Notes, Reading
from sparkbpa.inputs.records import Placement, Records
from sparkbpa.inputs.reshape import Long

Source = Records | Packed | Long


def stated_step(reading: Reading) -> Step | None:
    return Step.parse(reading.step) if reading.step else None


def find_step(sources: Sequence[Source]) -> Step:
    """The longest of the sources' steps, to which the others can be aggregated."""
    steps = [source.times.step for source in sources if source.times.step]
    if not steps:
        raise InputError(f"{sources[0].name}: {_unevenness(sources[0].times)}")
    return max(steps, key=lambda step: (step.length, step.unit != "weekday"))


def _unevenness(times: Times) -> str:
    clock = np.unique(times.wall[times.known])
    if len(clock) < 2:
        return f"There is only one time, {times.show(clock[0])}. Check --time-col, or give --step."
    gaps = np.diff(clock)
    at = int(np.argmax(gaps != np.sort(gaps)[len(gaps) // 2]))
    return (
        f"The times keep no one step: {times.show(clock[at])} is followed by "
        f"{times.show(clock[at + 1])}. Correct them, or give the step to aggregate to with --step."
    )


def lay_grid(
    sources: Sequence[Source],
    aims: Sequence[Source],
    reading: Reading,
    notes: Notes,
    like: Grid | None = None,
) -> Grid:
    """The periods from the candidates' first to their last, cut as the target's or `like` are."""
    step = stated_step(reading) or find_step(aims or sources)
    for source in (*sources, *aims):
        _check_step(source, step)
    grid = like or _cut(sources, aims, step, notes)
    spans = [span for source in sources if (span := _span(source, grid, reading))]
    if not spans:
        raise InputError(
            f"The candidates run from {sources[0].times.span()}, which leaves no whole step of "
            f"{step} to use. Check --start, --end and --step."
        )
    first, last = int(np.min(spans)), int(np.max(spans))
    if last - first >= MAX_STEPS:
        raise InputError(
            f"{sources[0].times.span()} makes {last - first + 1:,} steps of {step}, and the limit "
            f"is {MAX_STEPS:,}. Correct a mistyped time, or set --start, --end or a longer --step."
        )
    return grid.window(first, last)


def _cut(sources: Sequence[Source], aims: Sequence[Source], step: Step, notes: Notes) -> Grid:
    """The target says where periods open, and the candidates, if they can, what they are called."""
    everyone = [source.times for source in (*aims, *sources)]
    offsets = [times.offset[times.known] for times in everyone if times.offset is not None]
    zoned = step.length < DAY and len(offsets) == len(everyone)
    if step.length < DAY and offsets and not zoned:
        notes.warn("Only some inputs have a time zone, so all were joined on their own clocks.")
    utc = bool(zoned and np.ptp(np.concatenate(offsets)))
    leader = next((times for times in everyone if times.step == step), None)
    grid = Grid.around(_label(leader, utc) if leader else _round_label(everyone[0], step), step)
    if peer := next((source.times for source in sources if source.times.step == step), None):
        label = _label(peer, utc)
        grid = replace(grid, label=int(step.shift(label, -grid.locate(label, step))))
    return replace(grid, utc=utc, offset=int(offsets[0][0]) * (not utc) if zoned else None)


def _label(times: Times, utc: bool) -> int:
    """A time that falls where most of a source's do within their steps."""
    clock, step = np.sort(times.on(utc)[times.known]), times.step
    if step is None or step.unit != "clock":
        return int(clock[0])
    clock = clock if step.size % DAY else clock // DAY * DAY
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


def _span(source: Source, grid: Grid, reading: Reading) -> tuple[int, int] | None:
    """A source's first and last period. A few that lie farther off than the rest span are slips."""
    placement = Placement.of(source.times, grid, reading)
    periods = np.unique(placement.positions[placement.used])
    if len(periods) >= 10:
        gaps = np.diff(periods)
        at = int(gaps.argmax())
        few = min(at + 1, len(gaps) - at) <= max(1, len(periods) // 100)
        if few and 2 * gaps[at] > gaps.sum():
            stray = periods[0] if 2 * at < len(gaps) else periods[-1]
            time = source.times.show(source.times.wall[placement.positions == stray][0])
            raise InputError(
                f"{source.name}: The time {time} lies {gaps[at]:,} steps from the others. "
                "Correct it, or leave it out with --start or --end."
            )
    return (int(periods[0]), int(periods[-1])) if len(periods) else None


def absent_unsaid(sources: Sequence[Source], reading: Reading) -> bool:
    """Whether rows may be absent, and no option says what that means."""
    return sources[0].layout == "long" and reading.absent is None


def place(source: Source, grid: Grid, reading: Reading, notes: Notes) -> Placement:
    placement = Placement.of(source.times, grid, reading)
    if placement.finer and not reading.aggregate:
        notes.warn(
            f"{source.name} is finer than the step {grid.step}, so each step takes the mean of its "
            "values. --aggregate chooses another rule."
        )
    zero = source.layout == "long" and reading.absent == "zero"
    return replace(placement, zero=zero, spared=reading.target_col)


def gather(sources: Sequence[Source], grid: Grid, reading: Reading, notes: Notes) -> Tile:
    """All the series of the sources that this process holds."""
    tiles = []
    for source in sources:
        if isinstance(source, Records):
            placement = place(source, grid, reading, notes)
            with blaming(source.name):
                tiles.append(placement.scatter(source.cells))
    if len(tiles) == 1:
        return tiles[0]
    ids, values = (np.concatenate(parts) for parts in zip(*tiles, strict=True))
    if not pd.Index(ids).is_unique:  # files of different kinds that continue one another
        joined = pd.DataFrame(values).groupby(ids, sort=False).first()
        ids, values = joined.index.to_numpy(), joined.to_numpy()
    return Tile(ids, values)


def to_panel(sources: Sequence[Source], grid: Grid, reading: Reading, notes: Notes) -> Panel:
    if isinstance(source := sources[0], Records):
        return LocalPanel(gather(sources, grid, reading, notes))
    return source.panel(place(source, grid, reading, notes))
