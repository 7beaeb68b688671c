"""Excel workbooks."""

import io
import zipfile
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.header import HEAD_ROWS, NO_HEADER, find_header
from sparkbpa.io.formats.rows import ROWS, tabulate
from sparkbpa.io.limits import check_cells
from sparkbpa.model.names import matching, unknown

CELL_BYTES = 25  # of XML, for a short number


def read_workbook(
    data: bytes, sheets: Sequence[str], header_row: int | None, notes: Notes
) -> pa.Table:
    """The table of the sheet that is asked for, or else of the largest."""
    from openpyxl import load_workbook

    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        check_cells(sum(member.file_size for member in members) // CELL_BYTES)
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (KeyError, OSError, zipfile.BadZipFile):
        raise InputError("This is not an xlsx workbook. If it is an archive, unpack it.") from None
    titles = [sheet.title for sheet in book.worksheets]
    chosen = matching(sheets, titles)[:1]
    if sheets and not chosen and len(titles) > 1:
        raise unknown("--sheet", sheets[0], titles)
    rows_by_sheet = {title: _cells(book[title]) for title in chosen or titles}
    largest_first = sorted(rows_by_sheet, key=lambda title: -_size(rows_by_sheet[title]))
    for title in largest_first:
        rows = rows_by_sheet[title]
        header = find_header(rows[:HEAD_ROWS], header_row)
        if header is None:
            continue
        if len(rows_by_sheet) > 1:
            notes.warn(f"Only the sheet {title!r} was read. --sheet chooses another.")
        return tabulate(header.names, pa.array(rows[header.data_start :], ROWS), notes)
    raise InputError(f"No sheet has a row of column names above rows of data. {NO_HEADER}.")


def _size(rows: Sequence[Sequence[str]]) -> int:
    """The number of cells in the rows that are not empty."""
    return sum(len(row) for row in rows if any(row))


def _cells(sheet: Any) -> list[list[str]]:
    """A sheet's rows as text, with the short ones padded."""
    sheet.reset_dimensions()  # The size that a workbook records may be wrong.
    rows = []
    for row in sheet.iter_rows(values_only=True):
        rows.append(["" if cell is None else str(cell).strip() for cell in row])
    width = max(map(len, rows[:HEAD_ROWS]), default=0)
    return [row + [""] * (width - len(row)) for row in rows]
