"""Near-copies: series so alike that the lasso picks among them by chance."""

from dataclasses import replace

import numpy as np

from sparkbpa.model.design import Design, WorkingSet
from sparkbpa.model.series import standardised

ALIKE = 0.8  # the correlation of near-copies
ALIKE_BEYOND_CONTROLS = 0.5  # their correlation once the controls are projected out


def unit_rows(design: Design, series: WorkingSet, controlled: bool = False) -> np.ndarray:
    """The unfiltered series, scaled so that their products are correlations: (series, rows).

    They are taken on the design's rows. If `controlled`, its controls are projected out first.
    """
    rows = design.rows
    plain = replace(design, lags=(0,), extras={}, filter=())
    span = plain.span(rows) if controlled else None
    return standardised(plain.columns(series, rows), span) / len(rows) ** 0.5


def near_copy_signs(
    design: Design, series: WorkingSet, others: WorkingSet | None = None
) -> np.ndarray:
    """The sign of the correlation between near-copies, and 0 for other pairs: (series, others).

    `others` defaults to `series`. A high correlation is not enough. Series that share only a season
    lose it under the controls, and persistent ones that correlate by chance do not change together.
    """
    left, right = _unit_rows_of_both(design, series, others, controlled=False)
    corr = left @ right.T
    signs = np.where(np.abs(corr) >= ALIKE, np.sign(corr), 0).astype(np.int8)
    n_self_pairs = len(series) if others is None else 0
    if np.count_nonzero(signs) > n_self_pairs:
        left, right = _unit_rows_of_both(design, series, others, controlled=True)
        alike_beyond_controls = signs * (left @ right.T) >= ALIKE_BEYOND_CONTROLS
        signs[~alike_beyond_controls] = 0
        signs[~_change_together(left, right, signs)] = 0
    if others is None:
        np.fill_diagonal(signs, 1)
    return signs


def _unit_rows_of_both(
    design: Design, series: WorkingSet, others: WorkingSet | None, controlled: bool
) -> tuple[np.ndarray, np.ndarray]:
    left = unit_rows(design, series, controlled)
    right = left if others is None else unit_rows(design, others, controlled)
    return left, right


def _change_together(left: np.ndarray, right: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Whether the changes of each pair correlate beyond chance, in the direction of `signs`.

    `left` is (k, rows) and `right` is (m, rows). `signs` and the result are (k, m).
    """
    left_changes = standardised(np.diff(left, axis=1))
    right_changes = left_changes if right is left else standardised(np.diff(right, axis=1))
    n = left_changes.shape[1]
    corr = left_changes @ right_changes.T / n
    four_standard_errors = 4 / n**0.5
    return signs * corr > min(four_standard_errors, ALIKE)


def cluster(design: Design, series: WorkingSet) -> dict[str, tuple[str, int]]:
    """For each series, the first series of its cluster and the sign of their correlation.

    In the given order, each series that is in no cluster yet starts one with its near-copies.
    """
    names = list(series)
    signs = near_copy_signs(design, series)
    leaders: dict[str, tuple[str, int]] = {}
    for name, row in zip(names, signs, strict=True):
        if name not in leaders:
            for other in np.flatnonzero(row):
                leaders.setdefault(names[other], (name, int(row[other])))
    return leaders


def distinct_share(design: Design, sample: WorkingSet, n_series: int) -> float:
    """The number of clusters per series, estimated from a uniform `sample` of all `n_series`."""
    if len(sample) == n_series:
        leaders = {leader for leader, _ in cluster(design, sample).values()}
        return len(leaders) / n_series
    copies_in_sample = np.count_nonzero(near_copy_signs(design, sample), axis=1) - 1
    cluster_sizes = 1 + copies_in_sample * (n_series - 1) / (len(sample) - 1)
    return float(np.mean(1 / cluster_sizes))


def exact_copies(design: Design, chosen: WorkingSet, tied: WorkingSet) -> dict[str, list[str]]:
    """For each chosen series, those among `tied` that equal it up to level and scale."""
    if not tied:
        return {}
    same = np.abs(unit_rows(design, chosen) @ unit_rows(design, tied).T) > 1 - 1e-11
    tied_names = np.array(list(tied), object)
    return {name: tied_names[row].tolist() for name, row in zip(chosen, same, strict=True)}
