"""One run made of several targets' own runs, and the way back to each of those."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.model.dataset import Dataset
from sparkbpa.model.records import Alone, Run, RunRecord
from sparkbpa.model.tables import Tables

_BY_TARGET = [item.name for item in fields(Tables) if item.name not in ("manifest", "left_out")]


def alone(run: Run, target: str) -> Run:
    """A separate target's own run, on the whole run's grid. Other runs are returned as they are."""
    record = run.record.targets[target]
    if record.alone is None:
        return run
    own: dict[str, Any] = {n: t[t["target"] == target] for n, t in _tables(run.tables).items()}
    if "ranks" in own["fits"] and own["fits"]["ranks"].isna().all():
        own["fits"] = own["fits"].drop(columns="ranks")
    facts = {key: getattr(record, key) for key in ("q_observed", "max_false", "max_false_reason")}
    facts |= vars(record.alone) | {"targets": {target: replace(record, alone=None)}}
    return Run(replace(run.record, **facts), replace(run.tables, **own))


def on_grid(run: Run, data: Dataset) -> Run:
    """A run whose grid starts later than that of `data`, with its steps counted on the latter."""
    skipped, (record, tables) = len(data.times) - run.record.n_times, run
    fits = tables.fits.assign(rows=[rows + skipped for rows in tables.fits["rows"]])
    values = [np.r_[np.full(skipped, np.nan), own] for own in tables.traces["values"]]
    tables = replace(tables, fits=fits, traces=tables.traces.assign(values=values))
    return Run(replace(record, n_times=len(data.times), start=data.label(0)), tables)


def joined(runs: Sequence[Run]) -> Run:
    """The targets' own runs as one. A setting on which they differ is left open."""
    records = {name: run.record for run in runs for name in run.record.targets}
    first, own = runs[0].record, [*records.values()]
    differing = {k: None for k, v in vars(first.method).items() if _differ(own, k, v)}
    reason = next(filter(None, (record.max_false_reason for record in own)), None)
    reasons = sorted({why for record in own for why in record.left_out})
    record = replace(
        first,
        method=replace(first.method, **differing, separate=True),  # type: ignore[arg-type]
        targets={n: replace(r.targets[n], alone=_alone(r)) for n, r in records.items()},
        n_series=max(record.n_series for record in own),
        n_predictors=max(record.n_predictors for record in own),
        selected_until=max(record.selected_until for record in own),
        q_observed=float(np.mean([record.q_observed for record in own])),
        distinct_pairs=min(record.distinct_pairs for record in own),
        passes=max(record.passes for record in own),
        confirmation=next(filter(None, (record.confirmation for record in own)), None),
        max_false=None if reason else max(record.max_false or 0.0 for record in own),
        max_false_reason=reason,
        left_out={why: max(record.left_out.get(why, 0) for record in own) for why in reasons},
        fingerprint=f"{sum(int(record.fingerprint, 16) for record in own) % (1 << 64):016x}",
        notes=_attributed({name: record.notes for name, record in records.items()}),
        warnings=_attributed({name: record.warnings for name, record in records.items()}),
    )
    left_out = pd.concat([run.tables.left_out for run in runs]).drop_duplicates("series_id")
    return Run(record, replace(stacked(runs), left_out=left_out.reset_index(drop=True)))


def stacked(runs: Sequence[Run], names: Sequence[str] = _BY_TARGET) -> Tables:
    """The first run's tables, where the named ones have the rows of all the runs."""
    whole: dict[str, Any] = {}
    for name in {*names} & _tables(runs[0].tables).keys():
        parts = [getattr(run.tables, name) for run in runs]
        whole[name] = pd.concat(
            [part for part in parts if len(part)] or parts[:1], ignore_index=True
        )
    if "ranks" in whole.get("fits", ()):  # a target without confirmation has none
        ranks = whole["fits"]["ranks"]
        whole["fits"]["ranks"] = ranks.where(ranks.notna(), None)
    return replace(runs[0].tables, **whole)


def _tables(result: Tables) -> dict[str, pd.DataFrame]:
    return {name: table for name in _BY_TARGET if (table := getattr(result, name)) is not None}


def _differ(records: Sequence[RunRecord], setting: str, value: object) -> bool:
    return any(getattr(record.method, setting) != value for record in records)


def _alone(record: RunRecord) -> Alone:
    return Alone(**{item.name: getattr(record, item.name) for item in fields(Alone)})


def _attributed(texts: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """What all the targets share, once, and then each one's own under its name."""
    shared = [text for text in next(iter(texts.values())) if all(text in t for t in texts.values())]
    rest = [(name, text) for name, own in texts.items() for text in own if text not in shared]
    return (*shared, *(text if _names(text, name) else f"{name}: {text}" for name, text in rest))


def _names(text: str, target: str) -> bool:
    return text.startswith((f"{target}:", f"{target} ")) or f" for {target} " in text
