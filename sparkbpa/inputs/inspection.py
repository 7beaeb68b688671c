"""What the readers understood of some data, for `sparkbpa inspect`."""

from __future__ import annotations

from typing import Any

from sparkbpa.inputs.files import Session
from sparkbpa.inputs.packed import Packed
from sparkbpa.inputs.reading import Notes, Reading
from sparkbpa.inputs.records import without_excluded
from sparkbpa.inputs.review import Review
from sparkbpa.inputs.sources import needs_spark, open_sources, session_for
from sparkbpa.inputs.timeline import absent_unsaid, lay_grid, to_panel

SHOWN = 20
SLACK = 8  # one look at a local file is worth more memory than a run, if Spark need not start


def inspect(
    reading: Reading, spark: Session | None = None, *, candidates: Any = None
) -> dict[str, Any]:
    """The candidates' layout, time grid and series, as JSON values."""
    notes = Notes()
    spark = session_for(spark if needs_spark(reading, SLACK) else None, candidates)
    sources, aims, reading = open_sources(reading, spark, notes, candidates)
    sources = [source.measured() if isinstance(source, Packed) else source for source in sources]
    grid = lay_grid(sources, aims, reading, notes)
    review = to_panel(sources, grid, reading, notes).reduce(
        lambda tiles: Review.of(without_excluded(tile, reading) for tile in tiles), Review.merge
    )
    review.report(notes, absent_unsaid(sources, reading))
    return {
        "layout": ", ".join(sorted({source.layout for source in sources})),
        "n_series": review.count,
        "n_times": grid.size,
        **grid.times().ends(),
        "step": str(grid.step),
        "n_missing": review.missing,
        "series": review.means,
        "left_out": notes.left_out,
        "warnings": notes.warnings,
    }


def describe(found: dict[str, Any]) -> str:
    """The result of `inspect`, for people."""
    share = found["n_missing"] / max(1, found["n_series"] * found["n_times"])
    lines = [
        f"Layout   {found['layout']}",
        f"Series   {found['n_series']:,}",
        "Times    {n_times:,} steps of {step}, {start} to {end}".format(**found),
        f"Missing  {found['n_missing']:,} values ({share:.1%})",
    ]
    means = {name: "no values" if m is None else f"{m:.6g}" for name, m in found["series"].items()}
    lines += _section("Means", means, found["n_series"])
    lines += _section("Left out", found["left_out"], len(found["left_out"]))
    if found["warnings"]:
        lines += ["", *(f"Warning: {warning}" for warning in found["warnings"])]
    return "\n".join(lines)


def _section(title: str, entries: dict[str, str], total: int) -> list[str]:
    shown = list(entries.items())[:SHOWN]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [f"  {name:{width}}  {text}" for name, text in shown]
    lines += [f"  and {total - SHOWN:,} more"] * (total > SHOWN)
    return ["", title, *lines] if lines else []
