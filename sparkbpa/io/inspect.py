"""What the readers understood of some data, for `sparkbpa inspect`."""

from typing import Any

from sparkbpa.errors import Notes
from sparkbpa.io.formats.open import needs_spark
from sparkbpa.io.sources.checks import check_series
from sparkbpa.io.sources.open import open_sources
from sparkbpa.io.sources.shared_grid import shared_grid, to_panel
from sparkbpa.model.names import among
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.spark.session import SessionFactory, session_for

SHOWN = 20
SLACK = 8  # one look at a local file is worth more memory than a run, if Spark need not start


def inspect(
    options: ReadOptions, spark: SessionFactory | None = None, *, candidates: Any = None
) -> dict[str, Any]:
    """The candidates' layout, time grid and series, as JSON values."""
    notes = Notes()
    spark = session_for(spark if needs_spark(options, SLACK) else None, candidates)
    sources, targets, options = open_sources(options, spark, notes, candidates)
    sources = [source.with_exact_end() for source in sources]
    grid = shared_grid(sources, targets, options, notes)
    panel = to_panel(sources, grid, options, notes)
    panel = panel.pipe(lambda batches: (b.only(~among(b.ids, options.exclude)) for b in batches))
    checks = check_series(panel)
    checks.report(notes, sources, options)
    return {
        "layout": ", ".join(sorted({source.layout for source in sources})),
        "n_series": checks.count,
        "n_times": grid.size,
        **grid.times().ends(),
        "step": str(grid.step),
        "n_missing": checks.missing,
        "series": checks.means,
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
