"""Near-copies: series so alike that the lasso picks among them by chance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparkbpa.core.design import Design, Pool
from sparkbpa.core.series import standardised

ALIKE = 0.8


def unit_rows(design: Design, pool: Pool) -> np.ndarray:
    """The series, unfiltered and less the controls, scaled so that products are correlations."""
    plain = replace(design, lags=(0,), extras={}, filter=())
    rows = design.rows
    return standardised(plain.columns(pool, rows), plain.span(rows)) / len(rows) ** 0.5


def likeness(design: Design, pool: Pool) -> np.ndarray:
    """The sign of the correlation between near-copies, and 0 between other series.

    Unrelated persistent series often correlate by chance, but their changes do not.
    """
    levels = unit_rows(design, pool).astype(np.float32)
    corr = levels @ levels.T
    first, second = np.nonzero(np.triu(np.abs(corr) >= ALIKE, 1))
    signs = np.eye(len(pool), dtype=np.int8)
    if len(first):
        changes = standardised(np.diff(levels, axis=1)).astype(np.float32)
        n, sign = changes.shape[1], np.sign(corr[first, second])
        real = sign * (changes @ changes.T)[first, second] / n > min(4 / n**0.5, ALIKE)
        signs[first, second] = signs[second, first] = sign * real
    return signs


def cluster(design: Design, pool: Pool) -> dict[str, tuple[str, int]]:
    """Each series' leader and sign. In the pool's order, a free series gathers its near-copies."""
    names, signs = list(pool), likeness(design, pool)
    leaders: dict[str, tuple[str, int]] = {}
    for name, row in zip(names, signs, strict=True):
        if name not in leaders:
            for other in np.flatnonzero(row):
                leaders.setdefault(names[other], (name, int(row[other])))
    return leaders


def distinct_share(design: Design, sample: Pool, n_series: int) -> float:
    """The number of clusters per series, estimated from a uniform sample of the panel."""
    if len(sample) < 2:
        return 1.0
    others = np.count_nonzero(likeness(design, sample), axis=1) - 1
    return float(np.mean(1 / (1 + others * (n_series - 1) / (len(sample) - 1))))


def exact_copies(design: Design, chosen: Pool, tied: Pool) -> dict[str, list[str]]:
    """For each chosen series, those among `tied` that equal it up to level and scale."""
    names = list(tied)
    same = np.abs(unit_rows(design, chosen) @ unit_rows(design, tied).T) > 1 - 1e-11
    return {name: [names[j] for j in np.flatnonzero(row)] for name, row in zip(chosen, same, strict=True)}
