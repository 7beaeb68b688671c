"""The options of a nowcast."""

from dataclasses import dataclass
from typing import Literal

from sparkbpa.errors import InputError
from sparkbpa.model.declaration import flag, option

Baseline = Literal["argo", "q-lasso", "cv-lasso", "elastic-net", "adaptive-lasso", "aic"]


@dataclass(frozen=True)
class NowcastOptions:
    """What to estimate and how, beside the `SelectOptions` of the nowcast's selection."""

    HEADING = "Nowcast"

    horizon: tuple[int, ...] = option(
        (), "steps ahead of the newest candidates to estimate, such as 0,1,2 (default: 0)", least=0
    )
    delay: int = option(0, "steps by which the target is published late", least=0)
    distrust: int = option(0, "how many of the target's last values are still incomplete", least=0)
    train: float = option(0.67, "share of the usable steps on which to select")
    train_end: str | None = option(
        None, "the last time on which to select, in place of --train", python_type="Time | None"
    )
    window: int | None = option(None, "refit on only the last N steps", least=10)
    reselect: int | None = option(None, "select again every N steps", least=1)
    selection: str | None = option(
        None,
        "the --output of an earlier run, whose stable set and exclusions to use",
        python_type="Path | Result | None",
    )
    level: float = option(0.9, "the share of outcomes that intervals should cover")
    quantiles: bool = option(False, "also give the 23 quantiles that forecast hubs take")
    limits: tuple[float | None, ...] = option(
        (),
        "the target's possible values, as LOW,HIGH; either may be empty, and a lone comma sets "
        "none (default: LOW is 0 while the target was never negative)",
        python_type="str | Sequence[float | None]",
    )
    model: Literal["robust", "plain"] = option(
        "robust", "the plain model uses only selected series, as they are"
    )
    pool: bool | None = option(
        None, "let the targets borrow from each other (default: from five targets)"
    )
    baselines: tuple[Baseline, ...] = option(
        (), "further methods to compare with", python_type="Baseline | Sequence[Baseline]"
    )

    def check(self) -> None:
        for name in ("train", "level"):
            if not 0 < getattr(self, name) < 1:
                raise InputError(f"{flag(name)} takes a share between 0 and 1, such as 0.8.")
        if self.selection and (self.reselect or self.train_end):
            raise InputError("--selection replaces the search: drop --reselect and --train-end.")
        low, high = (*self.limits, None, None)[:2]
        is_reversed = low is not None and high is not None and low >= high
        if len(self.limits) not in (0, 2) or is_reversed:
            raise InputError("--limits takes LOW,HIGH with LOW below HIGH, such as 0,100 or ,100.")

    @property
    def horizons(self) -> list[int]:
        return sorted({*self.horizon}) or [0]

    @property
    def ahead(self) -> int:
        """The longest horizon."""
        return self.horizons[-1]

    @property
    def first_lag(self) -> int:
        """How old the newest usable value of the target is, at that horizon."""
        return max(1, self.ahead + self.delay + self.distrust)
