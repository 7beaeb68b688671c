"""A run as typed records. The method computes with these; users get them as a JSON manifest.

Field names are manifest keys, which docs/outputs.md describes. A field that older runs lack needs a
default.
"""

from __future__ import annotations

import math
import types
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import TransformName
from sparkbpa.model.settings import Settings
from sparkbpa.model.tables import Tables

Time = str | int  # ISO text, or a plain integer
CHOSE_TRANSFORM = "Chose --transform"  # opens the note on an automatic transform
POOLED_NOTE = "Pooled the"  # opens the note on which candidates are the targets' own
_ONE_OR_MORE = {"target": None, "horizon": 0}  # settings that are a list only if they have several
_FROM_PUBLISHING = ("format_version", "versions", "changes")


class PredictorId(NamedTuple):
    series_id: str
    lag: int


class Season(NamedTuple):
    period: float  # in steps
    harmonics: int


class Stretch(NamedTuple):
    """A short span of time that holds most of the evidence for a predictor."""

    series_id: str
    lag: int
    start: Time
    end: Time


class Activity(NamedTuple):
    """How a predictor's association with the target went over time."""

    series_id: str
    lag: int
    strength: tuple[float, ...]  # its partial correlation in equal stretches of the rows
    stopped: Time | None

    @property
    def has_stopped(self) -> bool:
        return self.stopped is not None


class NullProposal(NamedTuple):
    """A null run's proposal. Its scores are 0 unless the fits may select it by themselves."""

    bpa: float
    sbs: float
    ranks: tuple[int, ...]


class NullRun(NamedTuple):
    """A run with the target rotated in time, in enough detail to count it under any rule."""

    shift: int
    bpa_counts: tuple[int, ...]  # how many clusters got 0, 1, 2, ... votes
    sbs_counts: tuple[int, ...]
    proposals: tuple[NullProposal, ...] = ()
    selected: int = 0


class Cutoff(NamedTuple):
    """Confirmation's budget, and the rank that it buys."""

    budget: float
    q: int


@dataclass(frozen=True, kw_only=True)
class Controls:
    """What a target's regression allows for, beside the series that the user named."""

    season: tuple[Season, ...] = ()
    trend: bool = False
    holidays: tuple[str, ...] = ()
    level_shifts: tuple[Time, ...] = ()
    nonstationary: bool = False


@dataclass(frozen=True, kw_only=True)
class ConfirmationRecord(Controls):
    """Confirmation's own regression for one target."""

    filter: tuple[float, ...]
    given: tuple[PredictorId, ...]  # the predictors that were held as controls for each other
    favoured: tuple[PredictorId, ...]  # those that the fits may select by themselves
    n_factors: int


@dataclass(frozen=True, kw_only=True)
class Alone:
    """What a target's own selection settled, in a run that is joined from several."""

    method: Settings
    n_predictors: int
    selected_until: Time
    confirmation: Cutoff | None
    fingerprint: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class TargetRecord(Controls):
    """The fits of one target, and the bound on its false selections."""

    filter: tuple[float, ...]
    n_rows: int
    q_observed: float
    n_effective: int  # p, with near-copies counted as one
    q_effective: float  # q, likewise
    null_runs: tuple[NullRun, ...]
    short_stretches: tuple[Stretch, ...] = ()
    activity: tuple[Activity, ...] | None = None  # None if the run was stored without it
    outliers: tuple[Time, ...] = ()  # the target's values that selection set aside
    as_ranks: bool = False  # whether selection saw the candidates as despiked ranks
    confirmation: ConfirmationRecord | None = None
    max_false: float | None = None
    max_false_reason: str | None = None
    alone: Alone | None = None


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """Everything about a run except its tables. The three groups of options form `settings`."""

    method: Settings
    reading: ReadOptions | None = None
    nowcast: NowcastOptions | None = None
    job: str = "select"
    n_series: int
    n_predictors: int
    n_times: int
    start: Time
    end: Time
    step: str
    selected_until: Time
    q_observed: float
    distinct_pairs: int
    passes: int = 0
    targets: dict[str, TargetRecord]
    confirmation: Cutoff | None = None
    max_false: float | None = None
    max_false_reason: str | None = None
    sources: tuple[Any, ...]
    left_out: dict[str, int]  # the number of series for each reason
    targets_left_out: dict[str, str] = field(default_factory=dict)  # each with its reason
    own_queries: tuple[str, ...] = ()  # of which a pooled nowcast found a copy for its targets
    fingerprint: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def is_joined(self) -> bool:
        """Whether its targets had several selections."""
        return any(target.alone for target in self.targets.values())

    @property
    def transform_of_new_data(self) -> TransformName:
        """Logs that the run chose itself are signed here, in case a value turns negative."""
        has_chosen_logs = any(f"{CHOSE_TRANSFORM} log1p" in note for note in self.notes)
        is_signed = has_chosen_logs and self.method.transform == "log1p"
        return "signed-log1p" if is_signed else self.method.transform

    def to_manifest(self) -> dict[str, Any]:
        manifest = to_json(self)
        groups = [manifest.pop(key) or {} for key in ("method", "reading", "nowcast")]
        settings = {key: value for group in groups for key, value in group.items()}
        for key, default in _ONE_OR_MORE.items():
            if key in settings and len(settings[key]) < 2:
                settings[key] = next(iter(settings[key]), default)
        return {"settings": settings} | manifest

    @classmethod
    def from_manifest(cls, manifest: Mapping[str, Any]) -> RunRecord:
        settings = dict(manifest["settings"])
        for key in _ONE_OR_MORE.keys() & settings.keys():
            value = settings[key]
            if not isinstance(value, list):
                settings[key] = [] if value is None else [value]
        nowcast = settings if "horizon" in settings else None
        groups = {"method": settings, "reading": settings, "nowcast": nowcast}
        return _from_json(cls, {**manifest, **groups})


class Run(NamedTuple):
    """A run inside the package. `tables.manifest` holds only what publishing added, if anything."""

    record: RunRecord
    tables: Tables

    @classmethod
    def of(cls, result: Tables) -> Run:
        kept = {k: v for k, v in result.manifest.items() if k in _FROM_PUBLISHING}
        return cls(RunRecord.from_manifest(result.manifest), replace(result, manifest=kept))

    def result(self) -> Tables:
        return replace(self.tables, manifest=self.tables.manifest | self.record.to_manifest())

    def scores_of(self, target: str) -> pd.DataFrame:
        return self.tables.scores[self.tables.scores["target"] == target]


def to_json(value: Any) -> Any:
    """A value as strict JSON holds it: no records, tuples, NumPy types or NaN."""
    if isinstance(value, (np.generic, np.ndarray)):
        value = value.tolist()
    if is_dataclass(value) and type(value).__module__.startswith("sparkbpa."):
        value = {item.name: getattr(value, item.name) for item in fields(value)}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [to_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, (str, int)):
        return value
    return getattr(value, "__qualname__", None) or str(value)  # a user's selector


def _from_json(kind: Any, value: Any) -> Any:
    """The reverse of `to_json`, guided by type annotations. Unknown keys are ignored."""
    if get_origin(kind) is types.UnionType or get_origin(kind) is Union:
        kind = get_args(kind)[0]
    if value is not None and get_origin(kind) is tuple:
        return tuple(_from_json(get_args(kind)[0], item) for item in value)
    if get_origin(kind) is dict:
        return {key: _from_json(get_args(kind)[1], item) for key, item in value.items()}
    if isinstance(value, Mapping) and (is_dataclass(kind) or hasattr(kind, "_fields")):
        hints = get_type_hints(kind)
        return kind(**{key: _from_json(hints[key], value[key]) for key in hints if key in value})
    return value
