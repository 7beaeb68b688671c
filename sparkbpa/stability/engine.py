"""Make every fit exact: solve it on a working set, and scan for the series that the set lacks."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, product

import numpy as np
import pyarrow as pa

from sparkbpa.lasso.selectors import GroupLasso, SelectionSize
from sparkbpa.lasso.solve import (
    FITS,
    RELEVANT,
    SOLUTIONS,
    Coverage,
    Solution,
    Target,
    chance_sigmas,
    first_stage,
    fit_row,
    solve_rows,
)
from sparkbpa.model.design import with_controls
from sparkbpa.model.series import lagged, rms
from sparkbpa.model.stages import stage
from sparkbpa.scan.candidates import Candidates, Question
from sparkbpa.scan.correlations import MARGIN, FitResidual, ScanRequest
from sparkbpa.scan.top import TopSeries

TOLERANCE = 1e-6  # of lambda, in the certificate
# A scan passes over gradients below a share of lambda. A lower share returns more series, which can
# save a scan. A higher one scores fewer, and serves when the scan is likely only to certify.
SEARCHING_SHARE = 0.78
CERTIFYING_SHARE = 0.88
FEW_ROWS = 150  # with fewer, a residual moves more as series enter, so working sets are wider


def series_per_scan(size: int) -> int:
    """How many series a scan returns for a fit that selects `size` predictors."""
    return max(100, 8 * size)


@dataclass(eq=False)
class Fit:
    """The base selector on one half of the rows, from its first working set until it is exact."""

    target: Target
    rows: np.ndarray  # (n,)
    size: SelectionSize
    working_set: Sequence[str]  # ids, in order
    shares_lambda_of: Fit | None = None  # the fit on all rows, under the shared rule
    is_stale: bool = True  # whether it must be solved again
    solution: Solution = field(init=False)
    # Residuals r of the last scan, each with the largest |z'r| / n outside the working set.
    scanned: list[tuple[np.ndarray, float]] = field(default_factory=list)

    def is_certified(self, share: float = 1) -> bool:
        """Whether |z'r| / n <= share * lambda provably holds outside the working set.

        With a share of 1 that is the KKT condition, and the fit is exact.
        """
        return all(self._holds(r, share * lam) for r, lam in self.solution.residuals_to_check)

    def _holds(self, residual: np.ndarray, lam: float) -> bool:
        """Whether |z'r| / n <= lam is proved for the `residual` r, which is (n,)."""
        size = float(rms(residual))  # no gradient of a standardised series can be larger
        bounds = [_gradient_bound(residual, *scanned) for scanned in self.scanned]
        return min([size, *bounds]) <= lam * (1 + TOLERANCE) + 1e-12 * size  # lambda may be zero


def _gradient_bound(residual: np.ndarray, scanned: np.ndarray, abs_gradient: float) -> float:
    """A bound on |z'r| / n for a `residual` r, from the `abs_gradient` of a `scanned` one, s.

    For a standardised z, |z'r| / n <= |a| |z's| / n + rms(r - a s), whatever a is. So a scan also
    certifies a residual that has since moved a little.
    """
    squares = scanned @ scanned
    slope = residual @ scanned / squares if squares else 0.0
    return abs(slope) * abs_gradient + float(rms(residual - slope * scanned))


@dataclass
class Fits:
    """All the fits of one selection, and how far the search for their working sets has come."""

    all: list[Fit]
    coverage: Coverage
    n_scans: int = 0
    unfinished: list[Fit] = field(default_factory=list)  # not yet known to be exact

    @property
    def is_gathering(self) -> bool:
        """Whether the next scan is likely to change the fits, and not just to certify them.

        Among factors, many series are nearly as strong as those that enter, so it takes two.
        """
        gathering_scans = 2 if self.all[0].target.factors else 1
        return bool(self.unfinished) and self.n_scans < gathering_scans

    def questions(self) -> list[Question]:
        """What the next scan is asked for each target that has unfinished fits."""
        groups = self._unfinished_by_target()
        return [Question(fits[0].target.cleaning, self._request(fits)) for fits in groups]

    def take(self, answers: Sequence[TopSeries]) -> None:
        """Give each unfinished fit what the scan found for it."""
        for fits, top in zip(self._unfinished_by_target(), answers, strict=True):
            # The columns of `top` are each fit's residuals, and then any from `_beside_factors`.
            counts = [len(fit.solution.residuals_to_check) for fit in fits]
            for_all = set(top.scores(sum(counts)))
            for number, fit in enumerate(fits):
                self._update(fit, top, sum(counts[:number]), for_all)
        if answers:
            self.n_scans += 1
            self.coverage = "screened"

    def check(self) -> None:
        """After solving, find which fits need a further scan."""
        if self.coverage == "rough":
            self.unfinished = self.all
        else:
            self.unfinished = [fit for fit in self.all if not fit.is_certified()]

    def start_second_stage(self) -> None:
        """Once all are exact, a selector with two stages must choose within its first."""
        selector = self.all[0].target.selector
        if self.coverage != "whole" and first_stage(selector) is not selector:
            self.coverage = "whole"
            for fit in self.all:
                fit.is_stale = True

    def _unfinished_by_target(self) -> list[list[Fit]]:
        return [list(fits) for _, fits in groupby(self.unfinished, key=lambda fit: fit.target)]

    @property
    def _needs_double_precision(self) -> bool:
        """Fits that are still unfinished by now are likely to have exact ties."""
        return self.n_scans >= 3

    def _request(self, fits: Sequence[Fit]) -> ScanRequest:
        """Later scans return ever more, so the search must end."""
        target = fits[0].target
        size = max(max(fit.size.q, len(fit.solution.support)) for fit in fits)
        keep = series_per_scan(size) * 2 ** max(0, self.n_scans - 1)
        if len(fits[0].rows) < FEW_ROWS:
            keep *= 2
        share = self._least_share(fits[0], keep)
        asked = []
        for fit in fits:
            for residual, lam in fit.solution.residuals_to_check:
                least = _as_correlation(share * lam, residual)
                asked.append(FitResidual(fit.rows, residual, least))
        if target.factors and self.n_scans == 0:
            asked += _beside_factors(target)
        grouped = isinstance(target.selector, GroupLasso)
        return ScanRequest(target.design, asked, keep, grouped, self._needs_double_precision)

    def _least_share(self, fit: Fit, keep: int) -> float:
        """The share of lambda below which a scan passes over a gradient."""
        if self.n_scans > 0:
            few_are_left = 4 * len(self.unfinished) < len(self.all)
            return SEARCHING_SHARE if few_are_left else CERTIFYING_SHARE
        if len(fit.rows) < FEW_ROWS:  # Its first lambda is too rough a guide to the final one.
            return SEARCHING_SHARE
        return max(SEARCHING_SHARE, _share_that_keeps(fit.size, keep))

    def _update(self, fit: Fit, top: TopSeries, first_column: int, for_all: Set[str]) -> None:
        """Certify a fit as it is, or else give it what the scan found for it and `for_all`."""
        margin = 1 if self._needs_double_precision else MARGIN
        working_set = set(fit.working_set)
        returned = set(for_all)
        outside_returned = []
        outside_working_set = []
        for column, (residual, _) in enumerate(fit.solution.residuals_to_check, first_column):
            scores = top.scores(column)
            returned.update(scores)
            others = (score for name, score in scores.items() if name not in working_set)
            best_other = next(others, top.floor[column])
            scale = margin * float(rms(residual))  # from a correlation to a gradient
            outside_returned.append((residual, scale * top.floor[column] ** 0.5))
            outside_working_set.append((residual, scale * best_other**0.5))
        fit.scanned = outside_working_set
        if self.coverage == "rough" or not fit.is_certified(RELEVANT):
            # From the third scan on a working set only grows, so the search cannot cycle.
            kept = working_set if self.n_scans >= 2 else working_set & fit.solution.relevant
            fit.working_set = sorted(returned | kept)
            fit.scanned = outside_returned
            fit.is_stale = True


def _beside_factors(target: Target) -> list[FitResidual]:
    """The target without the factors, on all rows. Its strongest series join every working set.

    A series may push the target one way while its factor pushes it the other. A fit's residual
    shows such a series only after others of its group have entered.
    """
    design = target.design
    controls = [lagged(factor, lag) for factor, lag in product(target.factors, design.lags)]
    most_controls = len(design.rows) // 4 + 1
    wider = with_controls(design, np.array(controls[:most_controls]))
    return [FitResidual(design.rows, wider.response(design.rows))]


def _share_that_keeps(size: SelectionSize, keep: int) -> float:
    """The share of lambda that `keep` unrelated series pass, if q of them pass lambda itself.

    Each task returns its own strongest series. In a large panel, most of those below this share
    would be scored and sent for nothing.
    """
    if keep >= size.p:
        return 0.0
    return chance_sigmas(keep / size.p) / chance_sigmas(size.q / size.p)


def _as_correlation(gradient: float, residual: np.ndarray) -> float:
    """The correlation with a `residual` of a standardised series that has this `gradient`."""
    size = float(rms(residual))
    return gradient / size if size else gradient


def solve(candidates: Candidates, selections: Sequence[Fits]) -> None:
    """Solve the stale fits on the workers. Those that set a shared lambda take a job before it."""
    fits: list[tuple[Fit, Coverage]] = []
    for selection in selections:
        fits += [(fit, selection.coverage) for fit in selection.all]
    on_all_rows = {fit.shares_lambda_of for fit, _ in fits}
    _solve_stale(candidates, [(fit, coverage) for fit, coverage in fits if fit in on_all_rows])
    for fit, _ in fits:
        if fit.shares_lambda_of and fit.size.lam != fit.shares_lambda_of.solution.lam:
            shared = fit.shares_lambda_of.solution
            fit.size = replace(fit.size, lam=shared.lam, guess=shared.support)
            fit.is_stale = True
    _solve_stale(candidates, fits)
    for selection in selections:
        selection.check()


def _solve_stale(candidates: Candidates, fits: Sequence[tuple[Fit, Coverage]]) -> None:
    stale = [(fit, coverage) for fit, coverage in fits if fit.is_stale]
    if not stale:
        return
    targets = list(dict.fromkeys(fit.target for fit, _ in stale))
    numbers = {target: number for number, target in enumerate(targets)}
    rows = [
        fit_row(numbers[fit.target], fit.rows, fit.working_set, coverage, fit.size)
        for fit, coverage in stale
    ]
    with stage(f"Solving {len(rows):,} fit(s)"):
        solutions = candidates.panel.workers.map_rows(
            partial(solve_rows, targets),
            pa.Table.from_pylist(rows, FITS),
            candidates.held,
            SOLUTIONS,
        )
    for (fit, _), solution in zip(stale, solutions, strict=True):
        fit.solution = Solution.of(solution)
        fit.is_stale = False
