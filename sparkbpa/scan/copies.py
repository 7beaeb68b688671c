"""Find candidates that are the target itself, which would leak it into its own prediction."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import rms
from sparkbpa.scan.kernel import Kernel

NEAR_COPY = 0.9999  # the correlation with a target that draws a warning
WARNINGS = 3  # the most near-copies that are named
FIRST_LOOK = 32  # steps, which rule out nearly every series at little cost
UNLIKE = 0.99  # a smaller correlation on those steps rules a series out


@dataclass
class TargetCopies:
    """Each maps a series to the target that it repeats."""

    exact: dict[str, str] = field(default_factory=dict)  # these are left out
    near: dict[str, str] = field(default_factory=dict)  # these stay, with a warning

    @classmethod
    def among(cls, batch: SeriesBatch, targets: Mapping[str, np.ndarray]) -> "TargetCopies":
        """The series of a `batch` that repeat any of the `targets`, each of which is (T,)."""
        copies = cls()
        for name, target in targets.items():
            known = np.flatnonzero(~np.isnan(target))
            steps = known[:: max(1, len(known) // FIRST_LOOK)]
            unlike = _abs_correlations(batch.values.take(steps, axis=1), target[steps]) < UNLIKE
            for series, values in zip(*batch.only(~unlike), strict=True):
                shared = known[~np.isnan(values[known])]
                if len(shared) >= max(3, len(known) / 2):
                    copies._compare(series, values[shared], name, target[shared])
        return copies

    def _compare(self, series: str, x: np.ndarray, target: str, y: np.ndarray) -> None:
        """Note a series if it is a copy. `x` and `y` are the two on the steps that both have."""
        if np.ptp(x) == 0:
            return
        if np.abs(x - y.astype(x.dtype)).max() <= 1e-6 * y.std():
            self.exact[series] = target
        elif _abs_correlations(x[None], y)[0] > NEAR_COPY:
            self.near[series] = target

    def add(self, other: "TargetCopies") -> None:
        self.exact |= other.exact
        self.near = dict(sorted((self.near | other.near).items())[:WARNINGS])

    def report(self, notes: Notes) -> None:
        notes.left_out |= {name: f"a copy of the target {of!r}" for name, of in self.exact.items()}
        for name, of in self.near.items():
            notes.warn(
                f"{name!r} is a copy of the target {of!r} in other units, or nearly one. "
                "If so, leave it out with --exclude."
            )


def _abs_correlations(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Of `values`, (series, steps), with `target`, over the steps at which each series is known.

    The result is (series,), and NaN where the target is constant on those steps.
    """
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        if seen.all():
            n_steps = len(target)
            y = target - target.mean()
            directions = np.array([y / np.linalg.norm(y), np.full(n_steps, n_steps**-0.5)])
            kernel = Kernel.of([directions], [np.arange(n_steps)], n_steps)
            projection = kernel.project(np.subtract(values, values[:, :1], dtype=float))
            # These values are at any scale, so they cannot take the usual floor under a variance.
            return np.abs(projection.products[0, 0]) / (np.sqrt(projection.rss[0].clip(0)) + 1e-150)
        # Here each series has rows of its own, whereas the kernel's series share theirs.
        x = _centred(values, seen)
        y = _centred(target, seen)
        return np.abs((x * y).mean(axis=1)) / (rms(x) + 1e-150) / rms(y)


def _centred(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The values less their mean where `seen`, (series, steps), is true, and zero elsewhere."""
    masked = np.where(seen, values, 0.0).astype(float)
    means = masked.sum(axis=1) / seen.sum(axis=1)
    return seen * (masked - means[:, None])
