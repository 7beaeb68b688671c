"""Dates that may have a time of day and an offset, as text or in a type of their own."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkbpa.io.time.spellings import from_clock, from_days, micros, require
from sparkbpa.io.time.words import CLOCK, DATE, RANGE
from sparkbpa.io.time.zones import SPARK_ZONE, are_midnights
from sparkbpa.model.grid import Times
from sparkbpa.model.steps import DAY, HOUR, NO_TIME, SECOND

MOST_ZONES = 12  # in one column; more different offsets are the ends of ranges
_OFFSET = r"(?(2) ?[+-]\d\d:?\d*|(?!))"  # only after a time of day, or 2024-01 would have one
_STAMP = rf"^(.*?)(?:(?:T|,? +){CLOCK.pattern}|T(\d\d))? ?(Z|UTC|GMT|{_OFFSET})?$"


def from_stamps(text: pd.Series, name: str, day_first: bool | None) -> Times:
    """Dates in upper case, from the column `name`. A range is labelled by its start."""
    starts = text.str.split(RANGE, n=1).str[0]
    is_range = bool(starts.map(DATE.match).notna().all() and (starts != text).all())
    first = starts if is_range else text
    # The groups are the date, the four of CLOCK, an hour that stands alone, and the zone.
    parts = first.str.extract(_STAMP)
    codes, days = pd.factorize(parts[0].fillna(first))
    clock = from_clock(parts[[1, 2, 3, 4]], text)
    clock += parts[5].astype(float).fillna(0).to_numpy(np.int64) * HOUR
    wall = from_days(pd.Series(days), name, day_first)[codes] + clock
    zones = parts[6]
    if zones.nunique() > MOST_ZONES and zones.str.startswith("-").all():
        return labelled(Times.of(wall), False)  # These are ranges, as in 09:00-10:00.
    offset = None
    if zones.notna().any() and (wall % DAY).any():
        require(zones.notna(), text, "has no UTC offset, unlike other times")
        offset = zones.map({zone: _offset(zone) for zone in zones.unique()}).to_numpy(np.int64)
    return labelled(Times.of(wall, offset), False if is_range else ends_by_clock(clock))


def ends_by_clock(clock: np.ndarray) -> bool | None:
    """Times of day that run up to 24:00 name the ends of their intervals."""
    return True if clock.max() == DAY and 0 < clock.min() < DAY else None


def labelled(times: Times, ends_on_label: bool | None) -> Times:
    """The times, whose labels lie at that end of their periods."""
    return replace(times, step=times.step.labelled(ends_on_label)) if times.step else times


def from_typed(keys: pa.Array) -> Times:
    """Dates or timestamps of Arrow's own types."""
    zone = getattr(keys.type, "tz", None)
    instants = keys.cast(pa.timestamp("us", zone), safe=False)
    utc = instants.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if zone is None:
        return Times.of(utc)
    wall = micros(pd.DatetimeIndex(instants.to_pandas()).tz_localize(None))
    known = utc != NO_TIME
    if not (wall[known] % DAY).any():
        return Times.of(wall)
    if zone == SPARK_ZONE and are_midnights(utc[known]):
        return Times.of(np.where(known, (utc + DAY // 2 - 1) // DAY * DAY, NO_TIME))
    return Times.of(wall, wall - utc)


def with_offsets(times: Times, keys: pa.Array) -> Times:
    """Zoned midnights pass for dates. This makes them instants again."""
    if getattr(keys.type, "tz", None) in (None, SPARK_ZONE):
        return times
    utc = keys.cast(pa.timestamp("us", keys.type.tz), safe=False).cast(pa.int64()).to_numpy()
    return replace(times, offset=times.wall - utc)


def _offset(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    minutes = int(digits[:2]) * 60 + int(digits[2:])
    sign = -1 if "-" in zone else 1
    return sign * minutes * 60 * SECOND
