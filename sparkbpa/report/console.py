"""What the commands print: the answer, then any warnings, and last the method's diagnostics."""

import os
from collections.abc import Iterator, Sequence

import pandas as pd

from sparkbpa.model.records import Run
from sparkbpa.model.tables import Tables
from sparkbpa.report.answers import LISTED, Answer, answers, evidence

SHOWN = 30  # lines of any one list
IN_FULL = 3  # with more targets than this, only their table is printed


def summary(result: Tables, output: str | None) -> str:
    """`output` is the folder in which the result was published."""
    run, lines = Run.of(result), [""]
    record, found = run.record, answers(run)
    if len(found) > 1:
        lines += [*_table(pd.DataFrame([answer.overview for answer in found]).fillna("")), ""]
    detailed = found if len(found) <= IN_FULL else []
    for answer in detailed:
        lines += [*_answer(answer), ""]
    lines += _capped([f"Warning: {text}" for text in record.warnings])
    lines += ["", "How it was found:"][not record.warnings :]
    for answer in detailed:
        lines += _diagnostics(answer)
    left_out = [f"Left out {count:,}: {reason}." for reason, count in record.left_out.items()]
    notes = [*record.notes] if detailed else ["The report has each target's details."]
    lines += [f"  {line}" for line in (*_capped(notes), *_capped(left_out))]
    if output:
        lines += ["", f"Report: {os.path.join(output, result.manifest['files']['report'])}"]
    return "\n".join(_printable(line) for line in lines)


def _answer(answer: Answer) -> Iterator[str]:
    if answer.newest:
        yield from filter(None, [f"{answer.headline}.", answer.context, *answer.comparisons])
        steps = pd.DataFrame(answer.open_steps)
        yield from ["", *_table(steps)] if len(steps) else []
        if answer.moves:
            change, moves = answer.moves
            yield from ["", f"What moved it, by {change}:"]
            yield from _table(pd.DataFrame(moves).iloc[:, :2])[1:]
        yield ""
    yield f"{answer.selection}."
    yield from filter(None, [*answer.remarks, answer.changes])
    stable = answer.stable
    shown = stable.head(SHOWN) if len(stable) else answer.ranking.head(LISTED)
    columns = {"series": shown["series_id"].str.slice(0, 60), "lag": shown["lag"]}
    columns["direction"] = shown["direction"]
    if len(stable):
        columns |= {"how sure": shown["sureness"], "q-value": shown["q_value"].map(evidence)}
    else:
        columns["--max-false needed"] = [
            evidence(own, "out of reach") for own in shown["expected_false"]
        ]
    columns |= {"near-copies": shown["members"] - 1} if (shown["members"] > 1).any() else {}
    if len(shown):
        yield from ["", *["Nearest misses:"] * stable.empty, *_table(pd.DataFrame(columns))]
        yield from [f"  and {len(stable) - SHOWN} more"] * (len(stable) > SHOWN)


def _diagnostics(answer: Answer) -> Iterator[str]:
    record, method = answer.run.record, answer.run.record.method
    rule = f"a share {method.phi:g} of the {'fits' if method.score == 'bpa' else 'pairs'} chose it"
    if cutoff := record.confirmation:
        rule = f"it was among the top {cutoff.q:,} on {method.phi:.0%} of the halves of the history"
        rule += ", or if most fits chose it"
    yield f"  A series is stable for {answer.target} if {rule}."
    size = record.targets[answer.target].q_observed
    yield f"  Fits chose {size:.1f} on average, in {record.passes} scan(s) of the candidates."
    shown = ["method", "horizon", "mae", "rmse", "wis", "coverage"]
    yield from (f"  {line}" for line in _table(answer.metrics.filter(shown)))


def _capped(lines: Sequence[str]) -> list[str]:
    return [*lines[:SHOWN], *[f"And {len(lines) - SHOWN} more."] * (len(lines) > SHOWN)]


def _table(table: pd.DataFrame) -> list[str]:
    if table.empty:
        return []
    cells = [
        [f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c)[:60] for c in row]
        for row in table.to_numpy(object)
    ]
    rows = [list(table.columns), *cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in rows
    ]


def _printable(line: str) -> str:
    """Without control characters, by which a series' name could command the terminal."""
    return "".join(" " if ord(c) < 32 or 127 <= ord(c) < 160 else c for c in line)
