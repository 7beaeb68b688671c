"""Whether an association has stopped, and when."""

from typing import NamedTuple

import numpy as np

from sparkbpa.confirm.stepwise import LinearModel
from sparkbpa.model.design import Predictor

CLEAR_FALL = 3.0  # in standard errors; it allows for trying every date
LEFT_OVER = 1 / 3  # an association has stopped if less than this share of its slope remains
SHORTEST_START = 0.2  # the share of the rows that must come before a stop
SHORTEST_END = 0.15  # and after it
FEWEST_ROWS = 10  # on either side
STRETCHES = 8  # in which a predictor's strength is measured


class Course(NamedTuple):
    """How a predictor's association with the target went over time."""

    strength: tuple[float, ...]  # the partial correlation in each stretch; its usual sign is +
    stopped: int | None  # about the first step without it


def course(model: LinearModel, predictor: Predictor) -> Course:
    """The course of one of a model's predictors, given the others."""
    x, y = model.partial(predictor)
    if x @ y < 0:
        x = -x
    stretches = np.array_split(np.arange(len(x)), min(STRETCHES, len(x)))
    strength = tuple(round(_correlation(x[rows], y[rows]), 2) for rows in stretches)
    row = stopping_row(x, y, fewest=max(FEWEST_ROWS, round(SHORTEST_END * len(x))))
    return Course(strength, None if row is None else int(model.design.rows[row]))


def stopping_row(
    x: np.ndarray, y: np.ndarray, fewest: int, overlap: int = 1, least_fall: float = CLEAR_FALL
) -> int | None:
    """The row from which the positive slope of y on x, both (n,), is clearly gone, if any.

    At least `fewest` rows must lie on either side. Each error may be shared by `overlap` rows, as
    in forecasts several steps ahead. The slope must fall by `least_fall` standard errors.
    """
    n = len(x)
    splits = np.arange(max(fewest, round(SHORTEST_START * n)), n - fewest + 1)
    if not len(splits):
        return None
    before = _slopes(x, y, splits)
    after = _slopes(x[::-1], y[::-1], n - splits)
    # Taking the larger variance guards against both a few large values and a few quiet rows.
    noise = (before.rss + after.rss) / (n - 2)
    variance = sum(np.maximum(noise / side.xx, side.robust_variance) for side in (before, after))
    falls = (before.slope - after.slope) / np.sqrt(overlap * variance + 1e-12 * before.slope**2)
    best = int(np.nan_to_num(falls).argmax())
    is_gone = after.slope[best] < LEFT_OVER * before.slope[best] and before.slope[best] > 0
    return int(splits[best]) if falls[best] > least_fall and is_gone else None


class _Slopes(NamedTuple):
    """Regressions through the origin on the first rows. Each field is (counts,)."""

    slope: np.ndarray
    xx: np.ndarray  # the sum of squares of x; NaN where x is all zero
    rss: np.ndarray
    robust_variance: np.ndarray  # of the slope, by White's formula


def _slopes(x: np.ndarray, y: np.ndarray, counts: np.ndarray) -> _Slopes:
    def sums(values: np.ndarray) -> np.ndarray:
        return values.cumsum()[counts - 1]

    xx = sums(x * x)
    xx = np.where(xx > 1e-12 * (x @ x), xx, np.nan)
    xy = sums(x * y)
    slope = xy / xx
    rss = np.maximum(sums(y * y) - slope * xy, 0)
    weighted_rss = sums((x * y) ** 2) - 2 * slope * sums(x**3 * y) + slope**2 * sums(x**4)
    return _Slopes(slope, xx, rss + 1e-300, weighted_rss / xx**2)


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    return float(x @ y / (np.linalg.norm(x) * np.linalg.norm(y) + 1e-300))
