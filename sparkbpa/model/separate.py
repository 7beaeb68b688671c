"""One run made of several targets' separate runs, and the way back to each of those."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.model.dataset import Dataset
from sparkbpa.model.records import Alone, Run, RunRecord
from sparkbpa.model.settings import Settings
from sparkbpa.model.tables import Tables

_BY_TARGET = [item.name for item in fields(Tables) if item.name not in ("manifest", "left_out")]


def alone(run: Run, target: str) -> Run:
    """A separate target's run, on the whole run's grid. Other runs are returned as they are."""
    of_target = run.record.targets[target]
    if of_target.alone is None:
        return run
    tables: dict[str, Any] = {
        name: table[table["target"] == target] for name, table in _by_target(run.tables).items()
    }
    if "ranks" in tables["fits"] and tables["fits"]["ranks"].isna().all():
        tables["fits"] = tables["fits"].drop(columns="ranks")
    record = replace(
        run.record,
        **vars(of_target.alone),
        targets={target: replace(of_target, alone=None)},
        q_observed=of_target.q_observed,
        max_false=of_target.max_false,
        max_false_reason=of_target.max_false_reason,
    )
    return Run(record, replace(run.tables, **tables))


def on_grid(run: Run, data: Dataset) -> Run:
    """A run whose grid starts later than that of `data`, with its steps counted on the latter."""
    record, tables = run
    skipped = len(data.times) - record.n_times
    fits = tables.fits.assign(rows=[rows + skipped for rows in tables.fits["rows"]])
    padded = [np.r_[np.full(skipped, np.nan), values] for values in tables.traces["values"]]
    tables = replace(tables, fits=fits, traces=tables.traces.assign(values=padded))
    return Run(replace(record, n_times=len(data.times), start=data.label(0)), tables)


def joined(runs: Sequence[Run]) -> Run:
    """The targets' separate runs as one."""
    by_name = {name: run.record for run in runs for name in run.record.targets}
    records = list(by_name.values())
    no_bound = [record.max_false_reason for record in records if record.max_false_reason]
    cutoffs = [record.confirmation for record in records if record.confirmation]
    reasons = sorted({why for record in records for why in record.left_out})
    fingerprint = sum(int(record.fingerprint, 16) for record in records) % (1 << 64)
    whole = replace(
        records[0],
        method=_shared_settings([record.method for record in records]),
        targets={
            name: replace(record.targets[name], alone=_alone(record))
            for name, record in by_name.items()
        },
        n_series=max(record.n_series for record in records),
        n_predictors=max(record.n_predictors for record in records),
        selected_until=max(record.selected_until for record in records),
        q_observed=float(np.mean([record.q_observed for record in records])),
        distinct_pairs=min(record.distinct_pairs for record in records),
        passes=max(record.passes for record in records),
        confirmation=cutoffs[0] if cutoffs else None,
        max_false=None if no_bound else max(record.max_false or 0.0 for record in records),
        max_false_reason=no_bound[0] if no_bound else None,
        left_out={why: max(record.left_out.get(why, 0) for record in records) for why in reasons},
        fingerprint=f"{fingerprint:016x}",
        notes=_attributed({name: record.notes for name, record in by_name.items()}),
        warnings=_attributed({name: record.warnings for name, record in by_name.items()}),
    )
    left_out = pd.concat([run.tables.left_out for run in runs]).drop_duplicates("series_id")
    return Run(whole, replace(stacked(runs), left_out=left_out.reset_index(drop=True)))


def stacked(runs: Sequence[Run], names: Sequence[str] = _BY_TARGET) -> Tables:
    """The first run's tables, where the named ones have the rows of all the runs."""
    tables: dict[str, Any] = {}
    for name in set(names) & _by_target(runs[0].tables).keys():
        parts = [getattr(run.tables, name) for run in runs]
        with_rows = [part for part in parts if len(part)]
        tables[name] = pd.concat(with_rows or parts[:1], ignore_index=True)
    if "ranks" in tables.get("fits", ()):  # a target without confirmation has none
        ranks = tables["fits"]["ranks"]
        tables["fits"]["ranks"] = ranks.where(ranks.notna(), None)
    return replace(runs[0].tables, **tables)


def _by_target(tables: Tables) -> dict[str, pd.DataFrame]:
    """The tables that have a `target` column."""
    named = {name: getattr(tables, name) for name in _BY_TARGET}
    return {name: table for name, table in named.items() if table is not None}


def _shared_settings(settings: Sequence[Settings]) -> Settings:
    """The settings of a run with separate targets. One on which they differ is None."""
    differing: dict[str, Any] = {
        name: None
        for name, value in vars(settings[0]).items()
        if any(getattr(other, name) != value for other in settings)
    }
    return replace(settings[0], **differing, separate=True)


def _alone(record: RunRecord) -> Alone:
    return Alone(**{item.name: getattr(record, item.name) for item in fields(Alone)})


def _attributed(texts: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """The texts that all the targets share, once, and then each one's others under its name."""
    of_first = next(iter(texts.values()))
    shared = [text for text in of_first if all(text in others for others in texts.values())]
    rest = []
    for target, of_target in texts.items():
        for text in of_target:
            if text not in shared:
                rest.append(text if _names(text, target) else f"{target}: {text}")
    return (*shared, *rest)


def _names(text: str, target: str) -> bool:
    return text.startswith((f"{target}:", f"{target} ")) or f" for {target} " in text
