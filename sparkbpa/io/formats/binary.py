"""Stata files, and the binary files that are only recognised."""

import io
import re
import struct

import pandas as pd

from sparkbpa.errors import InputError
from sparkbpa.io.vocabulary import SIGNATURES


def is_stata(head: bytes) -> bool:
    """Older versions open with their number, a byte order, and a file type of 1."""
    return bool(re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]", head))


def read_stata(data: bytes) -> pd.DataFrame:
    try:
        return pd.read_stata(io.BytesIO(data)).rename_axis("__index_level_0__")
    except (ValueError, struct.error, StopIteration) as error:
        raise InputError(f"This Stata file cannot be read ({error}). Save it as CSV.") from None


def not_a_text_table(data: bytes = b"") -> InputError:
    """The error for a file of another kind, which it names if its first bytes tell."""
    kind = next((kind for start, kind in SIGNATURES.items() if data.startswith(start)), None)
    detail = f": it is {kind}" if kind else ""
    return InputError(f"This is not a text table{detail}. Save it as CSV, xlsx or Parquet.")


def refuse_binary(data: bytes) -> None:
    """Text has no control characters, apart from the zero bytes of UTF-16 and UTF-32."""
    head = data[:400]
    zeros = [head[0::2].count(0), head[1::2].count(0)]  # at even and at odd positions
    has_byte_order_mark = head[:2] in (b"\xff\xfe", b"\xfe\xff")
    is_wide_text = has_byte_order_mark or min(zeros) < max(zeros) / 4
    has_controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 2
    if data.startswith(tuple(SIGNATURES)) or (has_controls and not is_wide_text):
        raise not_a_text_table(data)
