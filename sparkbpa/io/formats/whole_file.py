"""Read a whole file on the driver, in any format but Parquet."""

import os

from sparkbpa.errors import InputError, Notes, errors_in
from sparkbpa.io.formats.binary import read_stata
from sparkbpa.io.formats.excel import read_workbook
from sparkbpa.io.formats.json import read_json
from sparkbpa.io.formats.pandas_frames import from_pandas
from sparkbpa.io.formats.paths import File
from sparkbpa.io.formats.table import Table, with_keys, without_repeats
from sparkbpa.io.formats.text import Dialect, decode, find_encoding, read_within_limit
from sparkbpa.model.read_options import FileOptions


def read_whole_file(file: File, options: FileOptions, notes: Notes) -> Table:
    """A file's table, with every row in memory. A new file format gets its branch here."""
    with errors_in(file.name):
        header_row = stated_header_row(file, options)
        delimiter = ","
        if file.format == "xlsx":
            data = read_workbook(file.read(), options.sheet, header_row, notes)
        elif file.format == "stata":
            data = from_pandas(read_stata(file.read())).data
        elif file.format == "json":
            data = read_json(_read_text(file, options, notes), notes)
        else:
            text = _read_text(file, options, notes)
            dialect = Dialect.sniff(text, header_row)
            data = dialect.whole_table(text, notes)
            delimiter = dialect.delimiter
        return Table(file.name, with_keys(without_repeats(data), file.keys), delimiter=delimiter)


def _read_text(file: File, options: FileOptions, notes: Notes) -> str:
    data = read_within_limit(file)
    return decode(data, find_encoding(data, options.encoding, notes))


def stated_header_row(file: File, options: FileOptions) -> int | None:
    """The line that --header-row gives for this file, or else for all files."""
    line_by_file = {}
    for entry in options.header_row:
        name, _, line = entry.rpartition("=")
        line_by_file[name] = line
    if not all(line.isdecimal() for line in line_by_file.values()):
        raise InputError("--header-row takes a line number, as N or FILE=N.")
    for name in (file.name, os.path.basename(file.name), ""):
        if name in line_by_file:
            return int(line_by_file[name])
    return None
