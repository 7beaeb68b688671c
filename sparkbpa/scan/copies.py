"""Find candidates that are the target itself, which would leak it into its own prediction."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import rms

NEAR_COPY = 0.9999  # the correlation with a target that draws a warning
WARNINGS = 3  # the most near-copies that are named


@dataclass
class TargetCopies:
    """Each maps a series to the target that it repeats."""

    exact: dict[str, str] = field(default_factory=dict)  # these are left out
    near: dict[str, str] = field(default_factory=dict)  # these stay, with a warning

    @classmethod
    def among(cls, batch: SeriesBatch, targets: Mapping[str, np.ndarray]) -> "TargetCopies":
        """Compare on 32 steps first, which rules out nearly every series at little cost."""
        found = cls()
        for name, target in targets.items():
            known = np.flatnonzero(~np.isnan(target))
            few = known[:: max(1, len(known) // 32)]
            unlike = np.abs(_correlations(batch.values.take(few, axis=1), target[few])) < 0.99
            for series, values in zip(*batch.only(~unlike), strict=True):
                both = known[~np.isnan(values[known])]
                if len(both) < max(3, len(known) / 2) or np.ptp(own := values[both]) == 0:
                    continue
                if np.abs(own - target[both].astype(own.dtype)).max() <= 1e-6 * target[both].std():
                    found.exact[series] = name
                elif abs(_correlations(own[None], target[both])[0]) > NEAR_COPY:
                    found.near[series] = name
        return found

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


def _correlations(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Over the steps at which each series is known. NaN if the target is constant on those."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        if seen.all():  # the usual case, in fewer passes
            x, y = np.subtract(values, values[:, :1], dtype=float), target - target.mean()
            variance = np.einsum("nt,nt->n", x, x) - (x @ np.ones(len(y))) ** 2 / len(y)
            return x @ y / (np.sqrt(variance.clip(0)) + 1e-150) / np.linalg.norm(y)
        x, y = (np.where(seen, side, 0.0).astype(float) for side in (values, target))
        x, y = (seen * (s - (s.sum(axis=1) / seen.sum(axis=1))[:, None]) for s in (x, y))
        return (x * y).mean(axis=1) / (rms(x) + 1e-150) / rms(y)
