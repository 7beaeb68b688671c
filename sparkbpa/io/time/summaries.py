"""Rows of yearly or other summaries, which statistical offices list among their shorter periods."""

import numpy as np
import pandas as pd

from sparkbpa.errors import Notes
from sparkbpa.io.time.words import DATE, MONTH, WEEK, YEAR
from sparkbpa.model.names import listing


def without_summaries(text: pd.Series, notes: Notes) -> pd.Series:
    """The times of the commonest kind, without those of other periods and labelled rows."""
    is_label = text.str.contains(r"[^\W\d]{4}") & text.map(DATE.match).isna()
    kept = ~is_label if is_label.mean() < 0.5 else pd.Series(True, text.index)
    kinds = _period_kinds(text)
    if np.logical_or.reduce([*kinds, ~kept]).all():
        kept = max(kinds, key=pd.Series.sum)
    if not kept.all():
        notes.warn(
            f"Rows of yearly or other summaries, or of notes, were skipped: {listing(text[~kept])}."
        )
    return text[kept]


def _period_kinds(text: pd.Series) -> list[pd.Series]:
    """Masks of the weeks, months, quarters, half-years and whole years among some times."""
    year = r"\d{4}[-:_ ]?"
    # 201913 is a whole year, unless 201914 or the like shows that these are weeks.
    are_weeks = text.str.fullmatch(r"\d{4}(1[4-9]|[2-5]\d)").any() or text.str[:4].nunique() < 2
    thirteenths = text.str.fullmatch(r"\d{4}13") & (not are_weeks)
    weeks = text.str.fullmatch(rf"{year}{WEEK}\d\d?")
    months = text.str.fullmatch(rf"{year}(M(?!13)\d\d?|{MONTH})|\d{{4}}-?\d\d", case=False)
    quarters = text.str.fullmatch(rf"{year}Q0?[1-4]")
    half_years = text.str.fullmatch(rf"{year}[SH]0?[12]")
    years = text.str.fullmatch(rf"{YEAR.pattern}|{year}(M13|Q0?5|[SH]0?3|A0?1)")
    return [weeks, months & ~thirteenths, quarters, half_years, years | thirteenths]
