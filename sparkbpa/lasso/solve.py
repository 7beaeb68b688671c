"""The base selector on working sets. Each fit is a typed row, which a worker turns into another."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkbpa.lasso.paths import LassoPath
from sparkbpa.lasso.selectors import Custom, Selected, SelectionSize, Selector, grid
from sparkbpa.model.design import Design, Predictor, Problem, WorkingSet
from sparkbpa.model.series import Cleaning, residuals, rms
from sparkbpa.model.workers import RawSeries, Row

# What is known of a working set. rough: it is a first guess. screened: it may lack series that
# violate the KKT condition. whole: it lacks none.
Coverage = Literal["rough", "screened", "whole"]
RELEVANT = 0.97  # a series with a gradient above this share of lambda may tie with the support
TALL = 10  # rows for each predictor, beyond which fits share their cross-products

_SUPPORT = pa.list_(pa.struct({"series_id": pa.string(), "lag": pa.int32(), "coef": pa.float64()}))
FITS = pa.schema(
    {
        "target": pa.int32(),  # its place among the job's targets
        "rows": pa.list_(pa.int32()),
        "series_ids": pa.list_(pa.string()),  # the working set, in order
        "coverage": pa.string(),
        "q": pa.int64(),
        "p": pa.int64(),
        "lam": pa.float64(),  # a shared lambda, or null
        "refine": pa.bool_(),
        "guess": _SUPPORT,
    }
)
SOLUTIONS = pa.schema(
    {
        "lam": pa.float64(),
        "support": _SUPPORT,
        "residuals": pa.list_(pa.struct({"values": pa.binary(), "lam": pa.float64()})),
        "relevant": pa.list_(pa.string()),
    }
)


@dataclass(frozen=True, eq=False)
class Target:
    """What all the fits of one target share."""

    design: Design
    cleaning: Cleaning
    selector: Selector
    factors: Sequence[np.ndarray] = ()  # that make up most of the leading series, each (T,)


@dataclass(frozen=True)
class Solution:
    """One fit's solution on its working set."""

    lam: float
    support: dict[Predictor, float]
    residuals_to_check: list[tuple[np.ndarray, float]]  # (r, lambda): |z'r| / n <= lambda
    relevant: frozenset[str]  # the series worth keeping in the working set

    @classmethod
    def of(cls, row: Row) -> Solution:
        """From a row of SOLUTIONS."""
        lam = np.nan if row["lam"] is None else row["lam"]
        to_check = [(np.frombuffer(each["values"]), each["lam"]) for each in row["residuals"]]
        return cls(lam, _as_mapping(row["support"]), to_check, frozenset(row["relevant"]))


def fit_row(
    target: int, rows: np.ndarray, ids: Sequence[str], coverage: Coverage, size: SelectionSize
) -> Row:
    """A row of FITS: the fit of the `target` at this place, on `rows` and the working set `ids`."""
    return {
        "target": target,
        "rows": rows.astype(np.int32),
        "series_ids": ids,
        "coverage": coverage,
        "q": size.q,
        "p": size.p,
        "lam": size.lam,
        "refine": size.refine,
        "guess": _as_entries(size.guess or {}),
    }


def solve_rows(targets: Sequence[Target], fits: pd.DataFrame, raw: RawSeries) -> list[Row]:
    """On a worker: a row of SOLUTIONS for each row of FITS."""
    solutions: list[Row] = []
    for number, group in groupby(fits.itertuples(), key=lambda fit: fit.target):
        target = targets[number]
        fits_of_target = list(group)
        ids = sorted(set().union(*(fit.series_ids for fit in fits_of_target)))
        series = target.cleaning.named(ids, raw)
        for names, alike in groupby(fits_of_target, key=lambda fit: tuple(fit.series_ids)):
            solutions += _solve_alike(target, list(alike), {name: series[name] for name in names})
    return solutions


def first_stage(selector: Selector) -> Selector:
    """A selector with two stages is certified through its first, and runs whole once at the end."""
    return getattr(selector, "screen", selector)


def _solve_alike(target: Target, fits: Sequence[Any], working_set: WorkingSet) -> Iterator[Row]:
    """Fits with one working set. If they are tall, they share their cross-products."""
    design = target.design
    rows = [fit.rows.astype(int) for fit in fits]
    if fits[0].coverage == "rough" and target.factors:
        working_set = _common_parts(working_set, np.array(target.factors), design)
    needs_data = fits[0].coverage != "whole" or isinstance(target.selector, Custom)
    is_tall = len(rows[0]) > TALL * len(design.predictors(working_set))
    if is_tall and not needs_data:
        problems = design.problems(working_set, rows)
    else:
        problems = (design.problem(working_set, each) for each in rows)
    for fit, problem in zip(fits, problems, strict=True):
        lam = None if np.isnan(fit.lam) else fit.lam
        size = SelectionSize(fit.q, fit.p, lam, fit.refine, _as_mapping(fit.guess))
        selector = _selector_for(fit.coverage, target.selector)
        yield _solution_row(problem, selector(problem, size), fit.coverage)


def _common_parts(series: WorkingSet, factors: np.ndarray, design: Design) -> WorkingSet:
    """Each series' fit to the `factors`, (factors, T), beyond the design's controls.

    Among factors, the lasso ends on the luckiest few series of each group that the target follows.
    A scan finds those only if all such groups are equally correlated with its residual. A lasso on
    the common parts gives such a residual, since none of them has any luck of its own.
    """
    rows = design.rows
    span = design.filtered_by(()).span(rows)
    values = residuals(np.array(list(series.values()))[:, rows], span)
    loadings = np.linalg.lstsq(residuals(factors[:, rows], span).T, values.T, rcond=None)[0]
    return dict(zip(series, loadings.T @ factors, strict=True))


def _selector_for(coverage: Coverage, selector: Selector) -> Selector:
    if coverage == "rough":
        return _rough
    if coverage == "screened":
        return first_stage(selector)
    return selector


def _solution_row(problem: Problem, selected: Selected, coverage: Coverage) -> Row:
    # The strongest predictor fixes the grid; those tied with the support may be its copies.
    relevant = np.abs(problem.corr) == np.abs(problem.corr).max(initial=0)
    for coef, lam in selected.solutions_to_check:
        relevant |= (coef != 0) | (np.abs(problem.gradient(coef)) > RELEVANT * lam)
    chosen = selected.coef != 0
    support = {problem.predictors[j]: selected.coef[j] for j in np.flatnonzero(chosen)}
    to_check = [] if coverage == "whole" else selected.solutions_to_check
    return {
        "lam": float(selected.lam),
        "support": _as_entries(support),
        "residuals": [
            {"values": problem.residual(coef).tobytes(), "lam": float(lam)}
            for coef, lam in to_check
        ],
        "relevant": sorted({problem.predictors[j][0] for j in np.flatnonzero(relevant | chosen)}),
    }


def _as_entries(support: Mapping[Predictor, float]) -> list[Row]:
    return [
        {"series_id": name, "lag": lag, "coef": float(coef)}
        for (name, lag), coef in support.items()
    ]


def _as_mapping(entries: Iterable[Row]) -> dict[Predictor, float]:
    return {(entry["series_id"], int(entry["lag"])): entry["coef"] for entry in entries}


def _rough(problem: Problem, size: SelectionSize) -> Selected:
    """A lasso no weaker than the unseen noise would force it to be.

    Its residual is close to the final one, so the next scan finds nearly all that matters.
    """
    assert problem.data is not None
    z, _ = problem.data
    memory = _autocorrelation(z)
    sigmas = chance_sigmas(size.q / size.p)
    path = LassoPath(problem)
    lambdas = grid(path.top, problem.n, size.p) if size.lam is None else [size.lam]
    for lam in lambdas:
        coef = path.at(lam)
        noise_level = sigmas * _standard_error(problem.residual(coef), memory)
        if np.count_nonzero(coef) >= size.q or lam <= noise_level:
            break
    return Selected.at(coef, lam)


def chance_sigmas(share: float) -> float:
    """The number of standard errors that this `share` of unrelated series pass, either way."""
    return NormalDist().inv_cdf(1 - min(share, 1) / 2)


def _standard_error(residual: np.ndarray, memory: float) -> float:
    """Of the gradient of an unrelated series, whose autocorrelation at lag 1 is `memory`.

    Chance correlations are larger where both the series and the `residual` are persistent.
    """
    dependence = min(max(memory * _autocorrelation(residual), 0), 0.8)
    inflation = (1 + dependence) / (1 - dependence)
    return float(rms(residual)) * (inflation / len(residual)) ** 0.5


def _autocorrelation(values: np.ndarray) -> float:
    """The autocorrelation at lag 1, pooled over the rows of (..., n)."""
    squares = np.square(values).sum()
    if not squares:
        return 0.0
    return (values[..., 1:] * values[..., :-1]).sum() / squares
