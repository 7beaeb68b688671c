"""Excel workbooks."""

import io
import zipfile
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from sparkbpa.errors import InputError, Notes
from sparkbpa.io.formats.ending import Part, as_one, heads_another_table
from sparkbpa.io.formats.header import HEAD_ROWS, NO_HEADER, Header, find_header, warn_of_details
from sparkbpa.io.formats.rows import ROWS, tabulate
from sparkbpa.io.limits import check_cells
from sparkbpa.model.names import matching, unknown
from sparkbpa.model.refusals import or_refusal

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
        return _whole_table(rows, header, notes)
    raise InputError(f"No sheet has a row of column names above rows of data. {NO_HEADER}.")


def _whole_table(rows: Sequence[Sequence[str]], header: Header, notes: Notes) -> pa.Table:
    """A sheet's data, which may be followed by further tables."""
    warn_of_details(header.details, notes)
    headers = [header]
    follows_a_gap = False
    for number in range(header.data_start, len(rows)):
        n_filled = sum(map(bool, rows[number]))
        if follows_a_gap:
            below = next(filter(any, rows[number + 1 : number + 4]), ())
            if heads_another_table(rows[number], below, headers[-1].names):
                headers.append(Header(rows[number], number + 1))
        follows_a_gap = not n_filled or (follows_a_gap and n_filled == 1)

    stops = [*(each.data_start - 1 for each in headers[1:]), len(rows)]
    first, *others = (
        pa.array(rows[each.data_start : stop], ROWS)
        for each, stop in zip(headers, stops, strict=True)
    )
    preamble = "\n".join(map(" ".join, rows[: header.data_start]))
    parts = [Part(tabulate(header.names, first, notes), preamble)]
    for (names, _, _), its_rows in zip(headers[1:], others, strict=True):
        parts.append(Part.of(or_refusal(tabulate, names, its_rows, Notes()), names, preamble))
    return as_one(parts, notes)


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
