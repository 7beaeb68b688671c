"""Threshold: write a selection down as records and tables, and apply its error budget."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparkbpa.confirm.fading import Course, course
from sparkbpa.confirm.proposals import Proposals
from sparkbpa.confirm.rules import decisive_stretches
from sparkbpa.confirm.stepwise import LinearModel
from sparkbpa.model.design import Predictor
from sparkbpa.model.records import (
    Activity,
    ConfirmationRecord,
    NullProposal,
    NullRun,
    PredictorId,
    Run,
    RunRecord,
    Stretch,
    TargetRecord,
)
from sparkbpa.model.tables import Tables
from sparkbpa.model.workers import RawSeries
from sparkbpa.prepare.regression import in_words
from sparkbpa.scan.candidates import Candidates
from sparkbpa.stability.bounds import SCORES
from sparkbpa.stability.scores import predictors_in, score_column, units
from sparkbpa.stability.state import Selection, TargetRun
from sparkbpa.stability.threshold import with_threshold

TRACED = 24  # series per target whose values are kept, for plots


def threshold(candidates: Candidates, selection: Selection) -> Run:
    """The finished run, with its stable set."""
    settings = selection.settings
    record = _run_record(selection, candidates)
    run = Run(record, _tables(selection, candidates.held))
    phi_follows_from_options = settings.phi or (settings.q and settings.threshold.has_budget)
    if phi_follows_from_options and not settings.confirm:
        return with_threshold(run, settings.threshold)
    return with_threshold(run, settings.threshold, selection.plan.defaults)


def _run_record(selection: Selection, candidates: Candidates) -> RunRecord:
    data = selection.plan.data
    scan = selection.first_scan
    notes = selection.notes
    real = [target for target in selection.targets if not target.shift]
    for target in real:
        notes.choices += _confirmation_notes(selection, target)
    distinct_pairs = min(selection.blocks.distinct_pairs(target.design.rows) for target in real)
    if distinct_pairs < selection.settings.pairs:
        notes.warn(
            f"The blocks allow only {distinct_pairs} distinct pair(s), fewer than the "
            f"{selection.settings.pairs} drawn, so the scores are coarse. "
            "Lower --block-length or --gap."
        )
    settings = replace(
        selection.settings,
        q=real[0].fits[0].size.q,
        block_length=selection.blocks.length,
        gap=selection.blocks.gap,
        transform=selection.plan.recorded_transform(scan, notes),
    )
    targets = {run.design.target: _target_record(selection, run, candidates.held) for run in real}
    stop = len(real[0].design.y)
    known = pd.util.hash_pandas_object(data.targets.join(data.controls).iloc[:stop])
    return RunRecord(
        method=settings,
        n_series=scan.n_series,
        n_predictors=selection.n_predictors,
        n_times=len(data.times),
        start=data.label(0),
        end=data.label(-1),
        step=data.step,
        selected_until=data.label(stop - 1),
        q_observed=float(np.mean([target.q_observed for target in targets.values()])),
        distinct_pairs=distinct_pairs,
        passes=candidates.n_scans,
        targets=targets,
        sources=data.sources,
        left_out=dict(sorted((scan.reasons + Counter(notes.left_out.values())).items())),
        fingerprint=f"{(scan.fingerprint + int(known.sum())) % (1 << 64):016x}",
        notes=tuple(notes.choices),
        warnings=tuple(notes.warnings),
    )


def _confirmation_notes(selection: Selection, target: TargetRun) -> Iterator[str]:
    proposals = target.proposals
    if proposals is None:
        return
    name = target.design.target
    controls = in_words(proposals.regression.controls)
    if controls != in_words(target.controls):
        yield f"{name}: confirmation controlled for {controls or 'no season or trend'}."
    if proposals.n_factors:
        yield (
            f"{name}: confirmation controlled for {proposals.n_factors} factor(s) that it shares "
            "with many candidates, so a series had to add something of its own, or win most fits."
        )
    if proposals.set_aside:
        key = proposals.set_aside[0]
        first, last = map(selection.plan.data.label, proposals.stretches[key])
        yield (
            f"{name}: most fits chose {key[0]!r}, but its evidence lies mainly "
            f"between {first} and {last}, so only confirmation could select it."
        )
    if proposals.better_lags:
        series, lag = proposals.better_lags[0]
        lags = sorted({*proposals.model.design.lags, *(lag for _, lag in proposals.better_lags)})
        yield (
            f"{name}: {series!r} stands out at lag {lag}, which this run left out. "
            f"Try --lags {','.join(map(str, lags))}."
        )


def _target_record(selection: Selection, real: TargetRun, raw: RawSeries) -> TargetRecord:
    name = real.design.target
    nulls = [run for run in selection.targets if run.shift and run.design.target == name]
    label = selection.plan.data.label
    ends, courses = _over_time(selection, real, raw)
    stretches = [Stretch(*key, label(first), label(last)) for key, (first, last) in ends.items()]
    activity = [
        Activity(*key, strength, None if stopped is None else label(stopped))
        for key, (strength, stopped) in courses.items()
    ]
    return TargetRecord(
        **vars(real.controls),
        filter=real.design.filter,
        n_rows=len(real.design.rows),
        q_observed=float(np.mean([len(fit.solution.support) for fit in real.fits])),
        n_effective=real.bound.p,
        q_effective=round(float(units(real.scores)["bpa"].sum()), 9),
        null_runs=tuple(map(_null_run, nulls)),
        short_stretches=tuple(stretches),
        activity=tuple(activity),
        outliers=tuple(map(label, real.outliers)),
        as_ranks=selection.cleaning.as_ranks,
        confirmation=_confirmation_record(real.proposals) if real.proposals else None,
    )


def _over_time(
    selection: Selection, target: TargetRun, raw: RawSeries
) -> tuple[dict[Predictor, tuple[int, int]], dict[Predictor, Course]]:
    """Of the leading predictors: any short stretch that holds their evidence, and their courses."""
    if target.proposals:
        return target.proposals.stretches, target.proposals.courses
    leading = units(target.scores).head(len(target.design.rows) // 10)
    keys = predictors_in(leading[leading["bpa"] >= 0.5])
    series = selection.cleaning.named([name for name, _ in keys if name in raw], raw)
    model = LinearModel.of(target.design, series, keys)
    return decisive_stretches(dict.fromkeys(keys, model)), {key: course(model, key) for key in keys}


def _confirmation_record(proposals: Proposals) -> ConfirmationRecord:
    return ConfirmationRecord(
        **vars(proposals.regression.controls),
        filter=proposals.model.design.filter,
        given=tuple(map(PredictorId._make, proposals.model.predictors)),
        favoured=tuple(map(PredictorId._make, proposals.favoured)),
        n_factors=proposals.n_factors,
    )


def _null_run(run: TargetRun) -> NullRun:
    def counts(score: str, trials: int) -> tuple[int, ...]:
        votes = (units(run.scores)[score] * trials).round().astype(int)
        return tuple(np.bincount(votes).tolist())

    table = run.scores.set_index(["series_id", "lag"])
    proposals = []
    for key, ranks in run.ranks.items():
        is_favoured = bool(run.proposals and key in run.proposals.favoured)
        bpa, sbs = (float(table.at[key, score_column(table, s)]) * is_favoured for s in SCORES)
        proposals.append(NullProposal(bpa, sbs, tuple(ranks.tolist())))
    bpa_counts = counts("bpa", len(run.fits))
    sbs_counts = counts("sbs", run.bound.pairs)
    return NullRun(run.shift, bpa_counts, sbs_counts, tuple(proposals))


def _tables(selection: Selection, raw: RawSeries) -> Tables:
    real = [target for target in selection.targets if not target.shift]
    left_out = selection.notes.left_out | dict(sorted(selection.first_scan.left_out.items()))
    scores = [target.scores for target in real if len(target.scores)] or [real[0].scores]
    return Tables(
        {},
        scores=pd.concat(scores, ignore_index=True),
        fits=pd.DataFrame([row for target in real for row in _fit_rows(target)]),
        left_out=pd.DataFrame(list(left_out.items()), columns=["series_id", "reason"]),
        traces=pd.DataFrame([row for run in real for row in _trace_rows(selection, run, raw)]),
    )


def _fit_rows(run: TargetRun) -> Iterator[dict[str, Any]]:
    def entries(column: str, values: Mapping[Predictor, Any]) -> list[dict[str, Any]]:
        return [{"series_id": name, "lag": lag, column: v} for (name, lag), v in values.items()]

    for number, fit in enumerate(run.fits):
        pair, half = divmod(number, run.bound.groups)
        row = {
            "target": run.design.target,
            "pair": pair,
            "half": half,
            "lambda": fit.solution.lam,
            "rows": fit.rows.astype(np.int32),
            "support": entries("coef", fit.solution.support),
        }
        if run.proposals:
            ranks = {key: int(by_half[number]) for key, by_half in run.ranks.items()}
            row["ranks"] = entries("rank", ranks)
        yield row


def _trace_rows(selection: Selection, run: TargetRun, raw: RawSeries) -> Iterator[dict[str, Any]]:
    """The values of the target and of the leading series, starting with the proposals."""
    proposed = run.scores[run.scores["series_id"].isin([name for name, _ in run.ranks])]
    unit = "cluster" if "cluster" in run.scores else "series_id"
    table = units(run.scores)
    table = table.sort_values(unit, key=lambda ids: ~ids.isin(proposed[unit]), kind="stable")
    names = [name for name in table["series_id"].unique() if name in raw][:TRACED]
    traces = {run.design.target: run.design.y, **selection.cleaning.named(names, raw)}
    for name, values in traces.items():
        yield {"target": run.design.target, "series_id": name, "values": values.astype(float)}
