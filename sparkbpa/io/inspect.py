"""What the readers understood of some data, for `sparkbpa inspect`."""

from collections.abc import Iterable, Iterator
from typing import Any

from sparkbpa.errors import Notes
from sparkbpa.io.formats.open import needs_spark
from sparkbpa.io.sources.checks import check_series
from sparkbpa.io.sources.open import open_sources
from sparkbpa.io.sources.shared_grid import shared_grid, to_panel
from sparkbpa.model.names import among
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.spark.session import SessionFactory, session_for

SHOWN = 20
SLACK = 8  # one look at a local file is worth more memory than a run, if Spark need not start


def inspect(
    options: ReadOptions, spark: SessionFactory | None = None, *, candidates: Any = None
) -> dict[str, Any]:
    """The candidates' layout, time grid and series, as JSON values.

    Parameters
    ----------
    options
        What to read, and how.
    spark
        Gives a session, which is used only for data that are too large or remote to read here.
    candidates
        Paths or a data frame that take the place of the paths in `options`.
    """
    notes = Notes()
    spark = session_for(spark if needs_spark(options, SLACK) else None, candidates)
    sources, targets, options = open_sources(options, spark, notes, candidates)
    sources = [source.with_exact_end() for source in sources]
    grid = shared_grid(sources, targets, options, notes)
    panel = to_panel(sources, grid, options, notes)

    def not_excluded(batches: Iterable[SeriesBatch]) -> Iterator[SeriesBatch]:
        for batch in batches:
            yield batch.only(~among(batch.ids, options.exclude))

    checks = check_series(panel.pipe(not_excluded))
    checks.report(notes, sources, options)
    return {
        "layout": ", ".join(sorted({source.layout for source in sources})),
        "n_series": checks.count,
        "n_times": grid.size,
        **grid.times().ends(),
        "step": str(grid.step),
        "first_period": list(grid.first_span()),
        "n_missing": checks.missing,
        "series": checks.means,
        "left_out": notes.left_out,
        "warnings": notes.warnings,
    }


def describe(summary: dict[str, Any]) -> str:
    """The result of `inspect`, for people."""
    share = summary["n_missing"] / max(1, summary["n_series"] * summary["n_times"])
    lines = [
        f"Layout   {summary['layout']}",
        f"Series   {summary['n_series']:,}",
        "Times    {n_times:,} steps of {step}, {start} to {end}".format(**summary),
        "Period   {start} stands for {first_period[0]} to {first_period[1]}".format(**summary),
        f"Missing  {summary['n_missing']:,} values ({share:.1%})",
    ]
    means = {
        name: "no values" if mean is None else f"{mean:.6g}"
        for name, mean in summary["series"].items()
    }
    lines += _section("Means", means, summary["n_series"])
    lines += _section("Left out", summary["left_out"], len(summary["left_out"]))
    if summary["warnings"]:
        lines += ["", *(f"Warning: {warning}" for warning in summary["warnings"])]
    return "\n".join(lines)


def _section(title: str, entries: dict[str, str], total: int) -> list[str]:
    shown = list(entries.items())[:SHOWN]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [f"  {name:{width}}  {text}" for name, text in shown]
    if total > SHOWN:
        lines.append(f"  and {total - SHOWN:,} more")
    return ["", title, *lines] if lines else []
