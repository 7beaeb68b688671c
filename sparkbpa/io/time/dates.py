"""Times as people write them. Each spelling is decided once, from a column's distinct values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.arrow import contiguous
from sparkbpa.io.time.hints import INTEGER, TimeHints
from sparkbpa.io.time.one_column import from_text, translated
from sparkbpa.io.time.several_columns import SEPARATOR, from_parts
from sparkbpa.io.time.spellings import from_format
from sparkbpa.io.time.stamps import from_typed
from sparkbpa.io.time.summaries import without_summaries
from sparkbpa.io.vocabulary import FISCAL, squeezed
from sparkbpa.model.grid import Times
from sparkbpa.model.names import listing
from sparkbpa.model.steps import NO_TIME, WEEKLY, Step

_FULL_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+")


def time_keys(table: pa.Table | pa.RecordBatch, names: Sequence[str]) -> pa.Array:
    """One value for each row's time, however many columns spell it."""
    keys = table[names[0]]
    if len(names) > 1:
        parts = [table[name].cast(pa.string()).fill_null("") for name in names]
        keys = pc.binary_join_element_wise(*parts, SEPARATOR)
    return contiguous(keys)


@dataclass(frozen=True)
class TimeFormat(TimeHints):
    """Reads the times that some columns spell."""

    def keys(self, table: pa.Table | pa.RecordBatch) -> pa.Array:
        return time_keys(table, self.columns)

    def parse(self, keys: pa.Array, notes: Notes) -> Times:
        """Read distinct `keys`. Words, and summaries of longer periods, are NO_TIME."""
        typed = pa.types.is_timestamp(keys.type) or pa.types.is_date(keys.type)
        if typed and keys.null_count < len(keys):
            times = from_typed(keys)
        else:
            times = self._written(keys, notes)
        if not times.step:
            return times
        if times.step.unit == "month":
            _warn_of_fiscal_names(keys, self.columns, notes)
        return replace(times, step=self.labelled(times.step))

    def labelled(self, step: Step) -> Step:
        """The step, with its labels at the end of their periods that is known to be theirs."""
        if step == WEEKLY and self.options.week_ending is not None:
            return replace(step, ends_on_label=True if self.options.week_ending == "all" else None)
        return step.labelled(self.ends_on_label())

    def _written(self, keys: pa.Array, notes: Notes) -> Times:
        cells = keys.cast(pa.string()).fill_null("").to_pandas().str.normalize("NFKC").str.strip()
        text = cells[cells.str.contains(r"\d") & ~cells.isin(self.options.na_values)].str.upper()
        if text.empty:
            raise InputError(
                f"Column {listing(self.columns)} holds no times. Name another with --time-col."
            )
        times = self._stated(text, notes)
        if times is None:
            if len(self.columns) > 1:
                text, times = from_parts(self, text, notes)
            else:
                text = without_summaries(translated(text), notes)
                times = from_text(self, text, notes)
        # `text` now holds only the keys that are times, under their positions among all the keys.
        wall = np.full(len(keys), NO_TIME)
        wall[text.index] = times.wall
        offset = None
        if times.offset is not None:
            offset = np.zeros(len(keys), np.int64)
            offset[text.index] = times.offset
        return Times(wall, offset, times.dated, times.step)

    def _stated(self, text: pd.Series, notes: Notes) -> Times | None:
        """The times under the first of the user's formats that fits most of them."""
        joined = text.str.replace(SEPARATOR, "-")
        spellings = [spelling for spelling in self.options.time_format if spelling != INTEGER]
        for spelling in spellings:
            times = from_format(joined, spelling)
            if times is not None:
                return times
        if spellings:
            notes.warn(
                f"No --time-format fits {joined.iloc[0]!r} in column {listing(self.columns)}, so "
                "its spelling was detected."
            )
        return None


def _warn_of_fiscal_names(keys: pa.Array, columns: Sequence[str], notes: Notes) -> None:
    label = str(keys.drop_null()[0])
    is_fiscal = FISCAL.search(squeezed(columns[0])) or FISCAL.search(squeezed(label))
    if is_fiscal and not _FULL_DATE.match(label):
        notes.warn(
            f"{listing(columns)} does not say when its fiscal year starts, so it was read as the "
            "calendar's. To say so, date each period by its last day."
        )
