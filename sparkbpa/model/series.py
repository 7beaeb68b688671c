"""From series as read to series as used: transform, fill, filter, standardise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.spikes import despiked, normal_scores


class Transform(NamedTuple):
    """A `--transform`, and its inverse for estimates."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]


TRANSFORMS = {
    "none": Transform(np.asarray, np.asarray),
    "log": Transform(np.log, np.exp),
    "log1p": Transform(np.log1p, np.expm1),
    "signed-log1p": Transform(
        lambda x: np.copysign(np.log1p(np.abs(x)), x), lambda x: np.copysign(np.expm1(np.abs(x)), x)
    ),
    "sqrt": Transform(np.sqrt, lambda root: np.maximum(root, 0) ** 2),
}
CONSTANT = "constant"
SPARSE = "observed on under half of the usable steps"
UNDEFINED = "has values for which the transform is undefined"

# NumPy's log1p can take ten times as long as a look-up in a table.
LOOKED_UP = ("log1p", "signed-log1p")
FEWEST_TO_LOOK_UP = 1 << 16  # values, which repay the making of a table


def transformed(values: np.ndarray, name: str) -> np.ndarray:
    """The transform, with NaN or an infinity wherever it is undefined."""
    with np.errstate(all="ignore"):
        if name in LOOKED_UP and values.size >= FEWEST_TO_LOOK_UP and _are_mostly_counts(values):
            return _looked_up(values, name)
        return TRANSFORMS[name].forward(values)


def _are_mostly_counts(values: np.ndarray) -> bool:
    """Whether these are floats that a table would mostly have, to judge by a few of them."""
    some = values.flat[:: max(1, values.size // 1009)]
    return values.dtype.kind == "f" and np.mean(some.astype(np.uint16) == some) >= 0.75


def _looked_up(values: np.ndarray, name: str) -> np.ndarray:
    """The very same numbers as the transform gives, from a table where the values are counts."""
    forward = TRANSFORMS[name].forward
    counts = values.astype(np.uint16)
    is_other = counts != values
    # Every count is within the table, and "wrap" is the mode that spends least on checking that.
    result = _table(name, values.dtype).take(counts, mode="wrap")
    result[is_other] = forward(values[is_other])
    return result


@lru_cache
def _table(name: str, dtype: np.dtype) -> np.ndarray:
    """The transform of each count that 16 bits can hold."""
    return TRANSFORMS[name].forward(np.arange(1 << 16, dtype=dtype))


def fill(values: np.ndarray) -> np.ndarray:
    """Carry the last observation forward along the last axis. Earlier steps take the first."""
    seen = np.isfinite(values)
    first_seen = seen.argmax(axis=-1)[..., None]
    steps = np.where(seen, np.arange(values.shape[-1]), first_seen)
    return np.take_along_axis(values, np.maximum.accumulate(steps, axis=-1), axis=-1)


class Cleaned(NamedTuple):
    """A batch's series that are not excluded, from step 0 to the last usable one."""

    raw: SeriesBatch  # as they were read
    clean: SeriesBatch  # the usable ones, transformed and filled
    reasons: dict[str, str]  # why the others cannot be used


@dataclass(frozen=True)
class Cleaning:
    """What every scan does first: transform and fill each series, up to the last usable step."""

    transform: str
    usable: np.ndarray = field(compare=False)  # the steps with a target, ascending
    skipped: int = 0  # steps of the panel that come before step 0
    # Copies of one target. They stay in the panel, which other targets share.
    excluded: frozenset[str] = frozenset()
    as_ranks: bool = False  # whether the series then lose their spikes, and become normal scores
    _usable: bytes = field(init=False, repr=False)  # by which cleanings are compared

    def __post_init__(self) -> None:
        object.__setattr__(self, "_usable", self.usable.tobytes())

    def named(self, ids: Sequence[str], raw: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The cleaned values of some usable series of `raw`, in the order of their `ids`."""
        if not ids:
            return {}
        clean = self(SeriesBatch.of({name: raw[name] for name in ids})).clean
        return dict(zip(clean.ids, clean.values, strict=True))

    def __call__(
        self, batch: SeriesBatch, by_transform: dict[str, np.ndarray] | None = None
    ) -> Cleaned:
        """Clean a `batch`. `by_transform` keeps its transformed values for other cleanings."""
        if by_transform is None:
            by_transform = {}
        if self.transform not in by_transform:
            by_transform[self.transform] = transformed(batch.values, self.transform)
        steps = slice(self.skipped, self.skipped + self.usable[-1] + 1)
        raw = SeriesBatch(batch.ids, batch.values[:, steps]).without(self.excluded)
        clean = SeriesBatch(batch.ids, by_transform[self.transform][:, steps])
        cleaned = self._filled(raw, clean.without(self.excluded).values)
        if not self.as_ranks:
            return cleaned
        ranks = normal_scores(despiked(cleaned.clean.values))
        return cleaned._replace(clean=SeriesBatch(cleaned.clean.ids, ranks))

    def _filled(self, raw: SeriesBatch, values: np.ndarray) -> Cleaned:
        """Fill the gaps in the transformed `values`, (series, T), or else leave the series out."""
        # A product is the fastest way to find the rows that hold a NaN or an infinity.
        with np.errstate(all="ignore"):
            sums = values @ np.ones(values.shape[1], raw.values.dtype)
        with_gaps = np.flatnonzero(~np.isfinite(sums))
        if not len(with_gaps):
            return Cleaned(raw, SeriesBatch(raw.ids, values), {})
        seen = np.isfinite(raw.values[with_gaps])
        sparse = with_gaps[2 * seen[:, self.usable].sum(axis=1) < len(self.usable)]
        undefined = with_gaps[(seen & ~np.isfinite(values[with_gaps])).any(axis=1)]
        values = values.copy()
        values[with_gaps] = fill(values[with_gaps])
        keep = np.delete(np.arange(len(values)), np.concatenate([sparse, undefined]))
        reasons = dict.fromkeys(raw.ids[sparse], SPARSE)
        reasons |= dict.fromkeys(raw.ids[undefined], UNDEFINED)
        return Cleaned(raw, SeriesBatch(raw.ids[keep], values[keep]), reasons)


def typical(values: np.ndarray) -> np.ndarray:
    """One value of each row, from (..., T) to (..., 1): the median of seven evenly spaced ones.

    Subtracting it removes a large level as a mean would, but a spike does not move it, and the
    zeros of a mostly-zero series stay exact zeros.
    """
    steps = np.arange(7) * (values.shape[-1] - 1) // 6
    return np.sort(values[..., steps], axis=-1)[..., 3:4]


def shifted(values: np.ndarray) -> np.ndarray:
    """Each row less a typical value, so that a large level costs no precision."""
    return values - typical(values)


def lagged(values: np.ndarray, lag: int) -> np.ndarray:
    """The value `lag` steps earlier, along the last axis; NaN where there is none."""
    out = np.full(values.shape, np.nan)
    out[..., lag:] = values[..., : max(0, values.shape[-1] - lag)]
    return out


def filtered(values: np.ndarray, filter: tuple[float, ...], axis: int = -1) -> np.ndarray:
    """x[t] - sum(filter[k-1] x[t-k]) for values (..., T), or (T, series) if `axis` is 0.

    The first len(filter) steps are void.
    """
    if not filter:
        return values
    flat = values.ravel()  # one long row is much faster
    step = values.shape[1] if axis == 0 else 1
    out = np.empty_like(flat)
    np.multiply(flat[:-step], -filter[0], out=out[step:])
    out[:step] = 0
    out += flat
    for lag, weight in enumerate(filter[1:], 2):
        out[lag * step :] -= weight * flat[: -lag * step]
    out = out.reshape(values.shape)
    if axis != 0:  # these steps saw the end of the row above
        out[..., : len(filter)] = filtered(values[..., : len(filter)], filter[:-1])
    return out


def basis(controls: np.ndarray) -> np.ndarray:
    """Orthonormal rows, (rank, n), that span the constant and the `controls`, (k, n)."""
    n = controls.shape[1]
    if not len(controls):
        return np.full((1, n), n**-0.5)
    _, size, directions = np.linalg.svd(standardised(controls), full_matrices=False)
    return np.vstack([np.full(n, n**-0.5), directions[size > 1e-7 * n**0.5]])


def residuals(values: np.ndarray, span: np.ndarray | None = None) -> np.ndarray:
    """The `values`, (..., n), centred and with `span`, a `basis` (rank, n), projected out.

    A row that lies within the span becomes exactly zero.
    """
    centred = shifted(np.asarray(values, dtype=float))
    centred -= centred.mean(axis=-1, keepdims=True)
    if span is None or len(span) == 1:
        return centred
    rounding_error = 1e-6 * rms(centred)
    centred -= (centred @ span.T) @ span
    centred[rms(centred) <= rounding_error] = 0
    return centred


def standardised(values: np.ndarray, span: np.ndarray | None = None) -> np.ndarray:
    """`residuals` at unit population variance."""
    rest = residuals(values, span)
    scale = rms(rest)[..., None]
    rest /= np.where(scale > 0, scale, 1)
    return rest


def rms(values: np.ndarray) -> np.ndarray:
    """The root mean square along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", values, values) / values.shape[-1])
