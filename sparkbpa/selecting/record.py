"""Write down a finished selection as a manifest and tables, ready to be thresholded."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparkbpa.core.blocks import Blocks
from sparkbpa.core.bounds import Bound
from sparkbpa.core.design import Pool
from sparkbpa.core.engine import Fit
from sparkbpa.core.selectors import Aim
from sparkbpa.core.survey import Survey
from sparkbpa.dataset import Dataset
from sparkbpa.result import Result
from sparkbpa.selecting.planning import Remarks
from sparkbpa.selecting.settings import Method
from sparkbpa.selecting.threshold import units

TRACED = 24  # series per target whose values are kept, for plots


class Tally(NamedTuple):
    fits: list[Fit]
    pool: Pool
    scores: pd.DataFrame


class Outcome(NamedTuple):
    """One target's."""

    tallies: dict[int, Tally]  # by the target's shift in time; 0 is the real run
    terms: dict[str, Any]
    bound: Bound


def as_json(options: Any) -> dict[str, Any]:
    """A group of options as JSON values. A user's selector is recorded by its name."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if value is None or isinstance(value, (str, int, float)):
            return value
        return getattr(value, "__qualname__", None) or repr(value)

    return {item.name: plain(getattr(options, item.name)) for item in dataclasses.fields(options)}


def result(
    data: Dataset,
    method: Method,
    aim: Aim,
    blocks: Blocks,
    found: Survey,
    outcomes: Sequence[Outcome],
    remarks: Remarks,
    passes: int,
) -> Result:
    real = [outcome.tallies[0] for outcome in outcomes]
    designs = [tally.fits[0].design for tally in real]
    targets = {d.target: _facts(o, method) for d, o in zip(designs, outcomes, strict=True)}
    distinct = min(blocks.distinct_pairs(design.rows) for design in designs)
    warnings = list(remarks.warnings)
    if distinct < method.pairs:
        warnings.append(
            f"The blocks allow only {distinct} distinct pair(s), fewer than the {method.pairs} "
            "drawn, so the scores are coarse. Lower --block-length or --gap."
        )
    left_out = data.left_out | dict(sorted(found.left_out.items()))
    known = pd.util.hash_pandas_object(data.targets.join(data.controls).iloc[: len(designs[0].y)])
    manifest = {
        "job": "select",
        "settings": as_json(method) | {"q": aim.q},
        "n_series": found.n_series,
        "n_predictors": aim.p,
        "n_times": len(data.times),
        "start": data.label(0),
        "end": data.label(-1),
        "step": data.step,
        "selected_until": data.label(len(designs[0].y) - 1),
        "q_observed": float(np.mean([facts["q_observed"] for facts in targets.values()])),
        "distinct_pairs": distinct,
        "passes": passes,
        "targets": targets,
        "sources": list(data.sources),
        "left_out": dict(sorted((found.reasons + Counter(data.left_out.values())).items())),
        "fingerprint": f"{(found.fingerprint + int(known.sum())) % (1 << 64):016x}",
        "notes": remarks.notes,
        "warnings": warnings,
    }
    return Result(
        manifest,
        scores=pd.concat(
            [t.scores for t in real if len(t.scores)] or [real[0].scores], ignore_index=True
        ),
        fits=pd.DataFrame([row for tally in real for row in _fit_rows(tally.fits, method.groups)]),
        left_out=pd.DataFrame(list(left_out.items()), columns=["series_id", "reason"]),
        traces=pd.DataFrame([row for tally in real for row in _trace_rows(tally)]),
    )


def _facts(outcome: Outcome, method: Method) -> dict[str, Any]:
    fits, _, scores = outcome.tallies[0]
    return outcome.terms | {
        "filter": list(fits[0].design.filter),
        "n_rows": len(fits[0].design.rows),
        "n_effective": outcome.bound.p,
        "q_observed": float(np.mean([len(fit.solution.support) for fit in fits])),
        "q_effective": round(float(units(scores)["bpa"].sum()), 9),
        "null_runs": [
            {"shift": shift} | _histograms(tally.scores, method)
            for shift, tally in outcome.tallies.items()
            if shift
        ],
    }


def _histograms(scores: pd.DataFrame, method: Method) -> dict[str, list[int]]:
    """How many units got each number of votes: enough to count them at any threshold."""
    table = units(scores)
    return {
        f"{score}_counts": np.bincount((table[score] * trials).round().astype(int)).tolist()
        for score, trials in (("bpa", method.pairs * method.groups), ("sbs", method.pairs))
    }


def _fit_rows(fits: Sequence[Fit], groups: int) -> list[dict[str, Any]]:
    return [
        {
            "target": fit.design.target,
            "pair": number // groups,
            "half": number % groups,
            "lambda": fit.solution.lam,
            "rows": fit.rows.astype(np.int32),
            "support": [
                {"series_id": name, "lag": lag, "coef": coef}
                for (name, lag), coef in fit.solution.support.items()
            ],
        }
        for number, fit in enumerate(fits)
    ]


def _trace_rows(tally: Tally) -> list[dict[str, Any]]:
    design = tally.fits[0].design
    names = [name for name in units(tally.scores)["series_id"].unique() if name in tally.pool]
    series = {design.target: design.y} | {name: tally.pool[name] for name in names[:TRACED]}
    return [
        {"target": design.target, "series_id": name, "values": values.astype(float)}
        for name, values in series.items()
    ]
