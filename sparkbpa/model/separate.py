"""One run made of several selections, and the way back to each of those.

With `--separate` each target has a selection. A joint run has one for each group of its targets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.model.dataset import TargetData
from sparkbpa.model.records import Alone, Run, RunRecord
from sparkbpa.model.settings import Settings
from sparkbpa.model.tables import Tables

_BY_TARGET = [item.name for item in fields(Tables) if item.name not in ("manifest", "left_out")]


def each_target(run: Run) -> dict[str, Run]:
    """For each target, its rows of the tables, with the record of the selection that it was in."""
    singles = [[name] for name in run.record.targets]
    return dict(zip(run.record.targets, _split(run, singles), strict=True))


def each_selection(run: Run) -> list[Run]:
    """The runs that were joined, on the whole run's grid. Any other run is its own only one."""
    members: dict[Any, list[str]] = {}
    for name, target in run.record.targets.items():
        key = name if run.record.method.separate else repr(target.alone)
        members.setdefault(key, []).append(name)
    return _split(run, list(members.values())) if run.record.is_joined else [run]


def _split(run: Run, groups: Sequence[Sequence[str]]) -> list[Run]:
    tables = _by_target(run.tables)
    positions = {name: table.groupby("target").indices for name, table in tables.items()}
    runs = []
    for targets in groups:
        parts: dict[str, Any] = {}
        for name, table in tables.items():
            rows = [positions[name].get(target, np.empty(0, int)) for target in targets]
            parts[name] = table.take(np.concatenate(rows))
        if "ranks" in parts["fits"] and parts["fits"]["ranks"].isna().all():
            parts["fits"] = parts["fits"].drop(columns="ranks")
        runs.append(Run(_record_of(run.record, targets), replace(run.tables, **parts)))
    return runs


def _record_of(whole: RunRecord, names: Sequence[str]) -> RunRecord:
    first = whole.targets[names[0]]
    if first.alone is None:
        return whole
    targets = {name: replace(whole.targets[name], alone=None) for name in names}
    return replace(
        whole,
        **vars(first.alone),
        targets=targets,
        q_observed=float(np.mean([target.q_observed for target in targets.values()])),
        max_false=first.max_false,
        max_false_reason=first.max_false_reason,
    )


def on_grid(run: Run, data: TargetData) -> Run:
    """A run whose grid starts later than that of `data`, with its steps counted on the latter."""
    record, tables = run
    skipped = len(data.times) - record.n_times
    if not skipped:
        return run
    fits = tables.fits.assign(rows=[rows + skipped for rows in tables.fits["rows"]])
    padded = [np.r_[np.full(skipped, np.nan), values] for values in tables.traces["values"]]
    tables = replace(tables, fits=fits, traces=tables.traces.assign(values=padded))
    return Run(replace(record, n_times=len(data.times), start=data.label(0)), tables)


def joined(runs: Sequence[Run], order: Sequence[str], separate: bool) -> Run:
    """Several selections' runs as one, whose targets come in that `order`."""
    by_name = {name: run.record for run in runs for name in run.record.targets}
    by_name = {name: by_name[name] for name in order if name in by_name}
    records = list(by_name.values())
    targets = {
        name: replace(record.targets[name], alone=_alone(record))
        for name, record in by_name.items()
    }
    no_bound = [record.max_false_reason for record in records if record.max_false_reason]
    cutoffs = [record.confirmation for record in records if record.confirmation]
    reasons = sorted({why for record in records for why in record.left_out})
    fingerprint = sum(int(record.fingerprint, 16) for record in records) % (1 << 64)
    whole = replace(
        records[0],
        method=_shared_settings([record.method for record in records], separate),
        targets=targets,
        n_series=max(record.n_series for record in records),
        n_predictors=max(record.n_predictors for record in records),
        selected_until=max(record.selected_until for record in records),
        q_observed=float(np.mean([target.q_observed for target in targets.values()])),
        distinct_pairs=min(record.distinct_pairs for record in records),
        passes=max(record.passes for record in records),
        confirmation=cutoffs[0] if cutoffs else None,
        max_false=None if no_bound else max(record.max_false or 0.0 for record in records),
        max_false_reason=no_bound[0] if no_bound else None,
        left_out={why: max(record.left_out.get(why, 0) for record in records) for why in reasons},
        fingerprint=f"{fingerprint:016x}",
        notes=_attributed(by_name, "notes"),
        warnings=_attributed(by_name, "warnings"),
    )
    left_out = pd.concat([run.tables.left_out for run in runs]).drop_duplicates("series_id")
    tables = replace(_stacked(runs), left_out=left_out.reset_index(drop=True))
    return with_left_out_warnings(Run(whole, tables))


def with_left_out_warnings(run: Run) -> Run:
    """The run, whose warnings open with the targets that it left out."""
    reasons = run.record.targets_left_out
    texts = [f"The target {name!r} is left out. {reason}" for name, reason in reasons.items()]
    warnings = tuple(dict.fromkeys([*texts, *run.record.warnings]))
    return Run(replace(run.record, warnings=warnings), run.tables)


def _stacked(runs: Sequence[Run]) -> Tables:
    """The first run's tables, where those with a `target` column have the rows of all the runs."""
    tables: dict[str, Any] = {
        name: concatenated([getattr(run.tables, name) for run in runs])
        for name in _by_target(runs[0].tables)
    }
    if "ranks" in tables["fits"]:  # a target without confirmation has none
        ranks = tables["fits"]["ranks"]
        tables["fits"]["ranks"] = ranks.where(ranks.notna(), None)
    return replace(runs[0].tables, **tables)


def concatenated(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """An empty frame would change the columns' types, so it is used only if all are."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)


def is_about(text: str, target: str) -> bool:
    """Whether a note or a warning names a target, in any of the ways in which they do."""
    if text.startswith((f"{target}:", f"{target} ")):
        return True
    ways = (" for {} ", " of {} ", " rebased {}:", "'{}'")
    return any(way.format(target) in text for way in ways)


def _by_target(tables: Tables) -> dict[str, pd.DataFrame]:
    """The tables that have a `target` column."""
    named = {name: getattr(tables, name) for name in _BY_TARGET}
    return {name: table for name, table in named.items() if table is not None}


def _shared_settings(settings: Sequence[Settings], separate: bool) -> Settings:
    """The settings of a joined run. One on which its selections differ is None."""
    differing: dict[str, Any] = {
        name: None
        for name, value in vars(settings[0]).items()
        if any(getattr(other, name) != value for other in settings)
    }
    return replace(settings[0], **differing, separate=separate)


def _alone(record: RunRecord) -> Alone:
    return Alone(**{item.name: getattr(record, item.name) for item in fields(Alone)})


def _attributed(records: Mapping[str, RunRecord], key: str) -> tuple[str, ...]:
    """The texts that all the targets share, once, and then each one's others under its name."""
    texts = {name: getattr(record, key) for name, record in records.items()}
    of_first = next(iter(texts.values()))
    shared = [text for text in of_first if all(text in others for others in texts.values())]
    rest = []
    for target, record in records.items():
        for text in texts[target]:
            if text not in shared:
                is_named = any(is_about(text, name) for name in record.targets)
                rest.append(text if is_named else f"{target}: {text}")
    return tuple(dict.fromkeys([*shared, *rest]))
