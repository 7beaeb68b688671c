"""What the user asks of a selection. None means that the preset, or else the data, decides."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, Literal

from sparkbpa.errors import InputError
from sparkbpa.model.declaration import option

Switch = Literal["auto", "on", "off"]
TransformName = Literal["auto", "none", "log", "log1p", "signed-log1p", "sqrt"]


@dataclass(frozen=True)
class Budget:
    """The score that makes a predictor stable, or the false selections to allow."""

    HEADING = "Threshold and error budget"

    phi: float | None = option(None, "the score that makes a predictor stable")
    max_false: float | None = option(
        None, "expected false selections to allow (default: 1; nowcast: 2)"
    )
    max_false_share: float | None = option(None, "that budget as a share of p: the paper's l")
    score: Literal["bpa", "sbs"] | None = option(
        None, "share of fits (bpa, the default), or of pairs in which both halves agree"
    )
    assumption: Literal["none", "unimodal", "r-concave"] | None = option(
        None, "what the bound assumes of the scores of noise (default: r-concave)"
    )

    def check(self) -> None:
        check_budget(self.phi, self.max_false, self.max_false_share)

    @property
    def has_budget(self) -> bool:
        return bool(self.max_false or self.max_false_share)


@dataclass(frozen=True)
class Threshold(Budget):
    """The options that decide the stable set once the fits are done, as in `rethreshold`."""

    confirm: bool | None = option(
        None,
        "judge each predictor given the others (default: yes, unless --q, --phi, --score, "
        "--selector or --preset paper is set)",
    )


@dataclass(frozen=True)
class PlainOptions:
    """The options that a run uses just as they are given."""

    HEADING = "Method"

    separate: bool = option(
        False, "treat each target as a run of its own, with shared scans and no cross lags"
    )
    preset: Literal["default", "paper"] = option(
        "default", "the paper preset is Algorithm 1 as published"
    )
    pairs: int = option(50, "B, the number of draws", least=1)
    groups: int = option(2, "disjoint groups of blocks in a draw: the d of d-BPA", least=2)
    seed: int = option(0, "seed of the draws", least=0)
    difference: bool = option(False, "select on changes from one step to the next")
    period: tuple[float, ...] = option((), "steps in a season (default: by the calendar)", least=2)
    ridge: float = option(0.5, "the elastic net's ridge penalty, on standardised data", least=0)
    null_runs: int = option(0, "also run N times with the target shifted in time", least=0)


@dataclass(frozen=True)
class SelectOptions(PlainOptions, Threshold):
    """All the options of a selection. The preset or the data settle those declared here.

    Each of them therefore has a field of the same name in `Settings`.
    """

    q: int | None = option(None, "predictors that each fit selects (default: up to 20)", least=1)
    lags: tuple[int, ...] = option((), "lags of the candidates, such as 0,1 (default: 0)", least=0)
    target_lags: int | None = option(
        None,
        "use the target's own last N values (default: if they matter; 1 with several targets)",
        least=0,
    )
    penalize_target_lags: bool | None = option(None, "make those lags compete, not controls")
    transform: TransformName | None = option(
        None, "applied to the target and every candidate (default: auto)"
    )
    prewhiten: Switch | None = option(None, "filter all series alike (default: auto)")
    season: Switch | None = option(None, "control for the target's season (default: auto)")
    trend: Switch | None = option(None, "control for a linear trend (default: auto)")
    extra_controls: bool | None = option(
        None, "also look for holidays, level shifts and sharp seasons (default: yes)"
    )
    robust: bool | None = option(
        None, "allow for outliers and changing data, where they show (default: with confirmation)"
    )
    cluster: bool | None = option(None, "score near-copies as one (default: yes)")
    block_length: int | None = option(None, "steps in a block (default: from the data)", least=1)
    gap: int | None = option(None, "unused steps between blocks (default: from the data)", least=0)
    random_offset: bool | None = option(None, "start each pair's blocks at random (default: yes)")
    selector: Any = option(
        None,
        "one of lasso, elastic-net, adaptive-lasso, group-lasso, or your own as module:name "
        "(default: lasso)",
        python_type="str | Callable[..., Any] | BaseEstimator | None",
    )
    lambda_rule: Literal["shared", "per-fit"] | None = option(
        None, "one lambda from all rows, or each fit its own (default: per-fit)"
    )

    def check(self) -> None:
        super().check()
        if self.q and self.phi and self.has_budget and not self.confirm:
            raise InputError("Any two of --q, --phi and --max-false give the third: drop one.")
        if self.difference and self.prewhiten == "on":
            raise InputError("--difference is a filter of its own: drop it or --prewhiten on.")

    @property
    def is_automatic(self) -> bool:
        """Whether confirmation and the data-driven defaults apply.

        Whoever sets q, phi, a score, a selector or the paper preset has chosen a rule, and their
        results must not change under them unless they ask for confirmation.
        """
        if self.confirm:
            return True
        if self.preset == "paper":
            return False
        return all(value is None for value in (self.q, self.phi, self.score, self.selector))


def check_budget(phi: float | None, max_false: float | None, share: float | None) -> None:
    """Refuse a threshold or a budget that is out of range, or a budget that is stated twice."""
    check_positive("--phi", phi, 1)
    check_positive("--max-false", max_false)
    check_positive("--max-false-share", share, 1)
    if max_false is not None and share is not None:
        raise InputError("--max-false and --max-false-share say the same thing: give one.")


def check_positive(name: str, value: Any, most: float = math.inf) -> None:
    """Refuse a value of the flag `name` that is not a number in (0, most]. None is allowed."""
    if value is None:
        return
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and 0 < value <= most):
        limit = f" and at most {most}" if most < math.inf else ""
        raise InputError(f"{name} takes a number above 0{limit}, not {value!r}.")
