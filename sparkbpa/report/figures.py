"""Numbers as text, with no more digits than they deserve."""

import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import NamedTuple

import pandas as pd


class Figures(NamedTuple):
    """One step's estimate, rounded to what its interval supports."""

    time: str
    estimate: str
    interval: str  # empty if there is none
    published: str  # empty if nothing is published yet

    @classmethod
    def of(cls, row: pd.Series) -> "Figures":
        """The figures of a row of the `nowcasts` table."""
        uncertainty = uncertainty_of(row)
        lower = rounded(row["lower"], uncertainty)
        upper = rounded(row["upper"], uncertainty)
        is_count = row["actual"] % 1 == 0
        return cls(
            time=time_text(row["time"]),
            estimate=rounded(row["estimate"], uncertainty),
            interval=f"{lower} to {upper}" if lower and upper else "",
            published=f"{row['actual']:,.10g}" if is_count else rounded(row["actual"], uncertainty),
        )


def uncertainty_of(row: pd.Series) -> float:
    """Half the width of an estimate's interval, or else a tenth of the estimate."""
    half_width = (row["upper"] - row["lower"]) / 2
    return half_width if 0 < half_width < math.inf else abs(row["estimate"]) / 10


def rounded(value: float, uncertainty: float, sign: str = "") -> str:
    """A number to the second significant digit of its uncertainty. `sign` may be "+"."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return str(value)
    decimals = 1 - math.floor(math.log10(uncertainty)) if 0 < uncertainty < math.inf else 0
    value = round(value, decimals) + 0.0  # Adding zero turns -0.0 into 0.0.
    return f"{value:{sign},.{max(0, decimals)}f}"


def evidence(value: float, if_infinite: str = "no bound") -> str:
    """A bound or a q-value, which more digits would make look more exact than it is."""
    if value < 0.001:
        return "<0.001"
    if not math.isfinite(value):
        return if_infinite
    return at_most(value, 2 if value >= 0.1 else 1)


def at_most(value: float, digits: int) -> str:
    """An upper bound to so many significant digits. It is rounded up, so that it still holds."""
    # The first rounding drops floating-point error, so that 0.1 + 0.2 stays 0.3.
    exact = Decimal(f"{value:.10g}")
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(exact)):g}"


def significant(value: float, digits: int) -> str:
    """A number to so many significant digits. At 2, 1234 is 1200 and not 1.2e+03."""
    shortened = float(f"{value:.{digits}g}")
    return f"{shortened:g}"


def time_text(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")
