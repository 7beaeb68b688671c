"""Intervals from past errors, and the scores of a set of estimates."""

from bisect import insort
from collections.abc import Sequence

import numpy as np
import pandas as pd

FEWEST_ERRORS = 10
MEMORY = 0.7  # the factor by which an error's weight in the recent mean falls at each step
PLAIN_MEMORY = 0.9  # of --model plain, whose intervals stay as they were released
RISE = 0.25  # how much an expected rise of the usual size widens an interval
UPWARD_IN_LOGS = 1.3  # how much further an interval reaches up than down, since growth surprises
HUB_COVERAGES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)  # of 23 quantiles
RESAMPLES = 1000
TINY = 1e-300  # keeps a divisor above zero


def by_record(loss: np.ndarray) -> np.ndarray:
    """Weights along the last axis that fall with the square of a loss, and add up to 1."""
    weights = ((loss.min(axis=-1, keepdims=True) + TINY) / (loss + TINY)) ** 2
    return weights / weights.sum(axis=-1, keepdims=True)


def widening(moves: np.ndarray) -> np.ndarray:
    """A factor for each estimate's interval, (estimates,), which is above 1 if it expects a rise.

    `moves` holds each estimate minus the last known value. A rise is compared with the mean size of
    the moves so far. The faster a target grows, the less sure is how fast.
    """
    moves = np.nan_to_num(moves)
    usual_sizes = np.cumsum(np.abs(moves)) / np.arange(1, len(moves) + 1)
    return 1 + RISE * np.maximum(moves, 0) / np.maximum(usual_sizes, TINY)


def half_widths(
    errors: np.ndarray, known: np.ndarray, levels: Sequence[float], memory: float = MEMORY
) -> np.ndarray:
    """Conformal half-widths, (estimates, levels), or NaN while there are too few errors.

    Each past error is divided by the usual size of errors at its time. A quantile of these ratios
    is multiplied by today's usual size, so intervals widen in a turbulent spell and then narrow.

    Parameters
    ----------
    errors
        Of each estimate, (estimates,). NaN where it is not scored.
    known
        How many of the errors are known when each estimate is made, (estimates,).
    levels
        The coverages.
    memory
        The factor by which an error's weight in the usual size falls at each step.
    """
    widths = np.full((len(errors), len(levels)), np.nan)
    scales = np.zeros(len(errors))
    ratios: list[float] = []  # ascending
    recent_mean = 0.0
    total = 0.0
    count = 0
    seen = 0
    for number, stop in enumerate(known):
        for error, scale in zip(np.abs(errors[seen:stop]), scales[seen:stop], strict=True):
            if not np.isfinite(error):
                continue
            if scale > 0:
                insort(ratios, error / scale)
            total += error
            count += 1
            recent_mean += (error - recent_mean) * max(1 - memory, 1 / count)
        seen = max(seen, stop)
        if count >= FEWEST_ERRORS // 2:
            scales[number] = _usual_size(recent_mean, total / count)
        if len(ratios) >= FEWEST_ERRORS:
            ranks = np.ceil(np.multiply(levels, len(ratios) + 1)).clip(max=len(ratios))
            widths[number] = [scales[number] * ratios[rank - 1] for rank in ranks.astype(int)]
    return widths


def _usual_size(recent_mean: float, overall_mean: float) -> float:
    """The size to expect of the next error. The overall mean holds it up in a calm spell."""
    return 0.75 * recent_mean + 0.25 * overall_mean


def metrics(estimates: pd.DataFrame) -> dict[str, float]:
    """Over the steps with a known target. MAPE is in percent, and skips targets of zero."""
    tested = estimates.dropna(subset="actual")
    errors = (tested["estimate"] - tested["actual"]).abs()
    size = tested["actual"].abs()
    bounded = tested.dropna(subset="lower")
    return {
        "rmse": (errors**2).mean() ** 0.5,
        "mae": errors.mean(),
        "mape": 100 * (errors / size)[size > 0].mean(),
        "coverage": bounded["actual"].between(bounded["lower"], bounded["upper"]).mean(),
        "n_steps": len(tested),
    }


def weighted_interval_score(quantiles: pd.DataFrame, actual: np.ndarray) -> float:
    """Twice the mean pinball loss of `quantiles`, (steps, levels), whose columns are the levels."""
    levels = quantiles.columns.to_numpy(float)
    misses = actual[:, None] - quantiles.to_numpy()
    losses = np.maximum(levels * misses, (levels - 1) * misses)
    return pd.Series(2 * losses.mean(axis=1)).mean()


def error_ratio(errors: np.ndarray, other_errors: np.ndarray, level: float) -> dict[str, float]:
    """One method's mean absolute error over another's, with an interval that covers `level`.

    Both arrays are (steps,), and only the steps that both methods have count.
    """
    sizes = np.abs([errors, other_errors])[:, np.isfinite(errors + other_errors)]
    result = dict.fromkeys(["mae_ratio", "ratio_lower", "ratio_upper"], np.nan)
    if not sizes[1].any():
        return result
    result["mae_ratio"] = sizes[0].sum() / sizes[1].sum()
    if sizes.shape[1] >= FEWEST_ERRORS:
        ends = np.quantile(_resampled_ratios(sizes), [0.5 - level / 2, 0.5 + level / 2])
        result["ratio_lower"], result["ratio_upper"] = ends
    return result


def _resampled_ratios(sizes: np.ndarray) -> np.ndarray:
    """Bootstrap ratios, (RESAMPLES,), of the sums of the two rows of `sizes`, (2, steps).

    Errors come in runs, so it draws blocks of neighbouring steps.
    """
    n_steps = sizes.shape[1]
    length = round(1.5 * n_steps ** (1 / 3))
    blocks = (np.arange(n_steps)[:, None] + np.arange(length)) % n_steps
    block_sums = sizes[:, blocks].sum(axis=2)
    drawn = np.random.default_rng(0).integers(n_steps, size=(RESAMPLES, n_steps // length))
    sums = block_sums[:, drawn].sum(axis=2)
    return sums[0] / np.maximum(sums[1], TINY)
