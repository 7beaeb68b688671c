"""Near-copies: series so alike that the lasso picks among them by chance."""

from dataclasses import replace
from itertools import compress

import numpy as np

from sparkbpa.model.design import Design, WorkingSet
from sparkbpa.model.series import standardised

ALIKE = 0.8  # the correlation of near-copies
ALIKE_BEYOND_CONTROLS = 0.5


def unit_rows(design: Design, series: WorkingSet, controlled: bool = False) -> np.ndarray:
    """The series, unfiltered, scaled so that their products are correlations."""
    plain, rows = replace(design, lags=(0,), extras={}, filter=()), design.rows
    span = plain.span(rows) if controlled else None
    return standardised(plain.columns(series, rows), span) / len(rows) ** 0.5


def near_copy_signs(
    design: Design, series: WorkingSet, others: WorkingSet | None = None
) -> np.ndarray:
    """The sign of the correlation between near-copies, and 0 between other series.

    Rows follow `series`, and columns follow `others`, which defaults to the same. A high
    correlation is not enough. Series that share only a season lose it under the controls, and
    persistent series that correlate by chance do not change together.
    """
    sides = [series] if others is None else [series, others]
    levels = [unit_rows(design, series) for series in sides]
    corr = levels[0] @ levels[-1].T
    signs = (np.sign(corr) * (np.abs(corr) >= ALIKE)).astype(np.int8)
    if np.count_nonzero(signs) > (len(series) if others is None else 0):
        rest = [unit_rows(design, series, controlled=True) for series in sides]
        changes = [standardised(np.diff(values, axis=1)) for values in rest]
        n = changes[0].shape[1]
        real = signs * (rest[0] @ rest[-1].T) >= ALIKE_BEYOND_CONTROLS
        signs *= real & (signs * (changes[0] @ changes[-1].T) / n > min(4 / n**0.5, ALIKE))
    if others is None:
        np.fill_diagonal(signs, 1)
    return signs


def cluster(design: Design, series: WorkingSet) -> dict[str, tuple[str, int]]:
    """For each series, the first series of its cluster and the sign of their correlation.

    In the given order, each series that is in no cluster yet starts one with its near-copies.
    """
    names, signs = list(series), near_copy_signs(design, series)
    leaders: dict[str, tuple[str, int]] = {}
    for name, row in zip(names, signs, strict=True):
        if name not in leaders:
            for other in np.flatnonzero(row):
                leaders.setdefault(names[other], (name, int(row[other])))
    return leaders


def distinct_share(design: Design, sample: WorkingSet, n_series: int) -> float:
    """The number of clusters per series, estimated from a uniform sample of the panel."""
    if len(sample) == n_series:
        return len({leader for leader, _ in cluster(design, sample).values()}) / n_series
    others = np.count_nonzero(near_copy_signs(design, sample), axis=1) - 1
    return float(np.mean(1 / (1 + others * (n_series - 1) / (len(sample) - 1))))


def exact_copies(design: Design, chosen: WorkingSet, tied: WorkingSet) -> dict[str, list[str]]:
    """For each chosen series, those among `tied` that equal it up to level and scale."""
    if not tied:
        return {}
    same = np.abs(unit_rows(design, chosen) @ unit_rows(design, tied).T) > 1 - 1e-11
    return {name: list(compress(tied, row)) for name, row in zip(chosen, same, strict=True)}
