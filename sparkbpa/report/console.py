"""What the commands print: the answer, then any warnings, and last the method's diagnostics."""

import os
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from sparkbpa.model.records import POOLED_NOTE, Run
from sparkbpa.model.tables import Tables
from sparkbpa.report.answers import LISTED, Answer, answers
from sparkbpa.report.figures import evidence, significant
from sparkbpa.report.overview import overview

SHOWN = 30  # lines of any one list
IN_FULL = 3  # with more targets than this, only their table is printed
CELL_WIDTH = 60  # characters


def summary(result: Tables, output: str | None) -> str:
    """The text to print for a result. `output` is the folder in which it was published, if any."""
    run = Run.of(result)
    all_answers = answers(run)
    detailed = all_answers if len(all_answers) <= IN_FULL else []
    lines = [""]
    of_all = overview(run, all_answers)
    if of_all:
        lines += [*_table(of_all.table), ""]
    if of_all and len(of_all.shared):
        lines += [*_table(of_all.shared), ""]
    for answer in detailed:
        if answer.newest:
            lines += [*_estimate(answer), ""]
        lines += [*_stable_set(answer), ""]
    if run.record.warnings:
        lines += [*_capped([f"Warning: {text}" for text in run.record.warnings]), ""]
    lines.append("How it was found:")
    lines += [f"  {line}" for line in _how_it_was_found(run, detailed)]
    if output:
        lines += ["", f"Report: {os.path.join(output, result.manifest['files']['report'])}"]
    return "\n".join(_printable(line) for line in lines)


def _estimate(answer: Answer) -> list[str]:
    lines = [f"{answer.headline}."]
    if answer.context:
        lines.append(answer.context)
    lines += answer.comparisons
    if answer.open_steps:
        lines += ["", *_table(pd.DataFrame(answer.open_steps))]
    if answer.moves:
        change, moves = answer.moves
        _, *without_header = _table(pd.DataFrame(moves)[["name", "text"]])
        lines += ["", f"What moved it, by {change}:", *without_header]
    return lines


def _stable_set(answer: Answer) -> list[str]:
    lines = [f"{answer.selection}.", *answer.remarks]
    if answer.changes:
        lines.append(answer.changes)
    if len(answer.stable):
        shown = answer.stable.head(SHOWN)
        sureness = {"how sure": shown["sureness"], "q-value": shown["q_value"].map(evidence)}
        lines += ["", *_predictor_table(shown, sureness)]
        if len(answer.stable) > SHOWN:
            lines.append(f"  and {len(answer.stable) - SHOWN} more")
    elif len(answer.ranking):
        shown = answer.ranking.head(LISTED)
        needed = [evidence(budget, "out of reach") for budget in shown["expected_false"]]
        lines += ["", "Nearest misses:", *_predictor_table(shown, {"--max-false needed": needed})]
    return lines


def _predictor_table(predictors: pd.DataFrame, evidence_columns: dict[str, Any]) -> list[str]:
    columns = {
        "series": predictors["series_id"],
        "lag": predictors["lag"],
        "direction": predictors["direction"],
        **evidence_columns,
    }
    if (predictors["members"] > 1).any():
        columns["near-copies"] = predictors["members"] - 1
    return _table(pd.DataFrame(columns))


def _how_it_was_found(run: Run, detailed: list[Answer]) -> list[str]:
    lines = []
    for answer in detailed:
        lines += _diagnostics(answer)
    if detailed:
        lines += _capped(run.record.notes)
    else:
        lines += [note for note in run.record.notes if note.startswith(POOLED_NOTE)]
        lines.append("The report has each target's details.")
    left_out = [f"Left out {count:,}: {reason}." for reason, count in run.record.left_out.items()]
    return lines + _capped(left_out)


def _diagnostics(answer: Answer) -> list[str]:
    record = answer.run.record
    settings = record.method
    if record.confirmation:
        rule = (
            f"it was among the top {record.confirmation.q:,} on {settings.phi:.0%} of the halves "
            "of the history, or if most fits chose it"
        )
    else:
        voters = "fits" if settings.score == "bpa" else "pairs"
        rule = f"a share {settings.phi:g} of the {voters} chose it"
    size = record.targets[answer.target].q_observed
    metrics = answer.metrics.filter(["method", "horizon", "mae", "rmse", "wis", "coverage"])
    return [
        f"A series is stable for {answer.target} if {rule}.",
        f"Fits chose {size:.1f} on average, in {record.passes} scan(s) of the candidates.",
        *_table(metrics),
    ]


def _capped(lines: Sequence[str]) -> list[str]:
    if len(lines) <= SHOWN:
        return list(lines)
    return [*lines[:SHOWN], f"And {len(lines) - SHOWN} more."]


def _table(table: pd.DataFrame) -> list[str]:
    """The header and the rows, indented, with the first column to the left and the rest right."""
    if table.empty:
        return []
    rows = [list(table.columns)]
    for values in table.to_numpy(object):
        rows.append([_cell(value) for value in values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append("  " + "  ".join(cells))
    return lines


def _cell(value: Any) -> str:
    return significant(value, 3) if isinstance(value, float) else str(value)[:CELL_WIDTH]


def _printable(line: str) -> str:
    """Without control characters, by which a series' name could command the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line)
