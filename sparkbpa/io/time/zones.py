"""Time zones: as Spark spells them, which is Java's way, and as some times' offsets show them."""

import re
import zoneinfo
from contextlib import suppress

import numpy as np
import pyarrow as pa

from sparkbpa.model.grid import Times, offsets_in
from sparkbpa.model.steps import DAY, HOUR, SECOND

SPARK_ZONE = "Etc/Universal"  # UTC, on instants whose writer's zone Spark did not record
_SHORT_IDS = """
    ACT=Australia/Darwin AET=Australia/Sydney AGT=America/Argentina/Buenos_Aires ART=Africa/Cairo
    AST=America/Anchorage BET=America/Sao_Paulo BST=Asia/Dhaka CAT=Africa/Harare
    CNT=America/St_Johns CST=America/Chicago CTT=Asia/Shanghai EAT=Africa/Addis_Ababa
    ECT=Europe/Paris EST=-05:00 HST=-10:00 IET=America/Indiana/Indianapolis IST=Asia/Kolkata
    JST=Asia/Tokyo MIT=Pacific/Apia MST=-07:00 NET=Asia/Yerevan NST=Pacific/Auckland
    PLT=Asia/Karachi PNT=America/Phoenix PRT=America/Puerto_Rico PST=America/Los_Angeles
    SST=Pacific/Guadalcanal UT=UTC VST=Asia/Ho_Chi_Minh Z=UTC
"""
_NAMES = dict(pair.split("=") for pair in _SHORT_IDS.split())
_LIKELIEST = """
    America/New_York America/Chicago America/Denver America/Los_Angeles Europe/London Europe/Berlin
    Europe/Athens Australia/Sydney
"""
_OFFSET = re.compile(r"(?:UTC?|GMT)?([-+])(\d\d?)(?::?(\d\d?))?(?::?00)?")


def in_known_zone(times: pa.Array) -> pa.Array:
    """The same values, with a zone such as PST or UTC+8 under the name that pyarrow knows."""
    zone = getattr(times.type, "tz", None)
    if not zone:
        return times
    offset = _OFFSET.fullmatch(zone)
    if offset:
        sign, hours, minutes = offset.groups(default="0")
        zone = f"{sign}{int(hours):02}:{int(minutes):02}"
    return times.cast(pa.timestamp(times.type.unit, _NAMES.get(zone, zone)))


def zone_of(times: Times) -> str:
    """A zone whose clocks show these times. If there is none, the offset of the newest serves."""
    assert times.offset is not None
    instants, positions = np.unique(times.on(utc=True)[times.known], return_index=True)
    offsets = times.offset[times.known][positions]
    changes = np.flatnonzero(np.diff(offsets))
    telling = np.r_[0, changes, changes + 1, len(offsets) - 1]
    if len(changes):
        places = sorted(name for name in zoneinfo.available_timezones() if "/" in name)
        for zone in (*_LIKELIEST.split(), *places):
            with suppress(KeyError):  # pandas may not know a zone that the machine does.
                if (offsets_in(zone, instants[telling]) == offsets[telling]).all():
                    return zone
    hours, minutes = divmod(abs(int(offsets[-1])) // (60 * SECOND), 60)
    return f"{'-' if offsets[-1] < 0 else '+'}{hours:02}:{minutes:02}"


def are_midnights(utc: np.ndarray) -> bool:
    """Whether instants look like dates that were saved as midnight in some unrecorded zone."""
    if len(utc) == 0 or (utc % (HOUR // 4)).any():  # Zones differ from UTC by quarter hours.
        return False
    return bool(np.ptp((utc + DAY // 2) % DAY) <= HOUR)  # Summer time moves midnight by an hour.
