"""What a run settled: the user's options, completed by the preset and then by the data."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from sparkbpa.model.select_options import PlainOptions, SelectOptions, Threshold, TransformName

PAPER_PHI = 0.8


class Preset(NamedTuple):
    """The value of an option that the user left open."""

    default: Any
    paper: Any


PRESETS = {
    "lambda_rule": Preset("per-fit", "shared"),
    "assumption": Preset("r-concave", "unimodal"),
    "random_offset": Preset(True, False),
    "penalize_target_lags": Preset(False, True),
    "prewhiten": Preset("auto", "off"),
    "season": Preset("auto", "off"),
    "trend": Preset("auto", "off"),
    "cluster": Preset(True, False),
    "selector": Preset("lasso", "lasso"),
    "score": Preset("bpa", "bpa"),
}


class ThresholdDefaults(NamedTuple):
    """What settles q, phi and the filter when the user does not."""

    budget: float  # of expected false selections
    lowest_phi: float
    for_nowcast: bool = False


# One event lies in up to half of the fits, so a score of 1/2 may rest on a single coincidence.
# The lowest threshold for which Theorem 1 holds with 50 draws is 0.52.
FOR_SELECT = ThresholdDefaults(budget=1, lowest_phi=0.52)
# A nowcast loses more by a missed predictor than by a false one, which its refits discount.
# Its fits prefer what the target's own past does not already tell, and may use a series that
# only carries the season or the trend.
FOR_NOWCAST = ThresholdDefaults(budget=2, lowest_phi=0.25, for_nowcast=True)


@dataclass(frozen=True, kw_only=True)
class Settings(PlainOptions):
    """The value that a run uses for each of the `SelectOptions`. Its manifest records these."""

    lags: tuple[int, ...]
    target_lags: int
    penalize_target_lags: bool
    transform: TransformName  # "auto" until the targets have been looked at
    prewhiten: str
    season: str
    trend: str
    cluster: bool
    random_offset: bool
    selector: Any
    lambda_rule: str
    score: str
    assumption: str
    # A stored manifest may lack these three, and then its run used none of them.
    confirm: bool = False
    extra_controls: bool = False
    robust: bool = False
    # Each of these is None until the stage that chooses it, unless the user gave it.
    block_length: int | None
    gap: int | None
    q: int | None
    phi: float | None
    # These stay None unless the user gave a budget.
    max_false: float | None
    max_false_share: float | None

    @classmethod
    def of(cls, options: SelectOptions, n_targets: int, horizon: int = 0) -> Settings:
        """The options, with the preset's values wherever the user gave none.

        Parameters
        ----------
        options : SelectOptions
            What the user asked for.
        n_targets : int
            The number of targets that are modelled together.
        horizon : int
            The lag of the candidates if the user gave none.
        """
        defaults = {name: getattr(values, options.preset) for name, values in PRESETS.items()}
        defaults["confirm"] = options.is_automatic
        defaults["extra_controls"] = options.is_automatic
        defaults["robust"] = options.is_automatic and options.confirm is not False
        defaults["transform"] = "auto" if options.is_automatic else "none"
        defaults["target_lags"] = 1 if n_targets > 1 else 0
        if options.preset == "paper" and not (options.q and options.has_budget):
            defaults["phi"] = PAPER_PHI
        values = {item.name: getattr(options, item.name) for item in fields(options)}
        values |= {name: value for name, value in defaults.items() if values[name] is None}
        values["lags"] = tuple(sorted(set(options.lags))) or (horizon,)
        return cls(**values)

    @property
    def threshold(self) -> Threshold:
        """The part that decides the stable set, once the fits are done."""
        return Threshold(**{item.name: getattr(self, item.name) for item in fields(Threshold)})

    def budget(self, p: int) -> float | None:
        """The false selections that the user allows among p predictors, if they said."""
        return self.max_false_share * p if self.max_false_share else self.max_false
