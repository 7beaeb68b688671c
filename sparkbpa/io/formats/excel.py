"""Excel workbooks."""

import io
import zipfile
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.header import HEAD_ROWS, NO_HEADER, ROWS, find_header, tabulate
from sparkbpa.io.limits import check_cells
from sparkbpa.model.names import matching, unknown

CELL_BYTES = 25  # of XML, for a short number


def read_workbook(
    data: bytes, sheets: Sequence[str], header_row: int | None, notes: Notes
) -> pa.Table:
    """The table of the sheet that is asked for, or else of the largest."""
    from openpyxl import load_workbook

    try:
        check_cells(
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            // CELL_BYTES
        )
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (KeyError, OSError, zipfile.BadZipFile):
        raise InputError("This is not an xlsx workbook. If it is an archive, unpack it.") from None
    titles = [sheet.title for sheet in book.worksheets]
    chosen = matching(sheets, titles)[:1]
    if sheets and not chosen and len(titles) > 1:
        raise unknown("--sheet", sheets[0], titles)
    grids = {title: _cells(book[title]) for title in chosen or titles}
    for title, rows in sorted(
        grids.items(), key=lambda item: -sum(len(r) for r in item[1] if any(r))
    ):
        if found := find_header(rows[:HEAD_ROWS], header_row):
            if len(grids) > 1:
                notes.warn(f"Only the sheet {title!r} was read. --sheet chooses another.")
            names, skip = found
            return tabulate(names, pa.array(rows[skip:], ROWS), notes)
    raise InputError(f"No sheet has a row of column names above rows of data. {NO_HEADER}.")


def _cells(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()
    cells = sheet.iter_rows(values_only=True)
    rows = [["" if cell is None else str(cell).strip() for cell in row] for row in cells]
    width = max(map(len, rows[:HEAD_ROWS]), default=0)
    return [row + [""] * (width - len(row)) for row in rows]
