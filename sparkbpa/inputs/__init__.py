"""Files, tables and data frames, read onto one time grid.

Data flow down this list. `reading` holds the options and the notes that every stage shares.

    files, index             paths -> the data files behind them
    text, sheets, parquet    a file's bytes -> columns
    tables, rows             files and frames -> tables, held here or left to the executors
    layouts, values, dates   which columns hold what, and how numbers and times are spelt
    local, packed, reshape   a table -> a source of series: held here, large packed, or large long
    sources                  the candidates' and the target's sources, from the options
    grid, timeline, records  one time grid, and each source's values placed on it
    review                   codes that mean missing, and copies of the target
    assemble, inspection     `read` and `inspect`
    packing, writer          `pack`
"""

from sparkbpa.inputs.assemble import read
from sparkbpa.inputs.inspection import describe, inspect
from sparkbpa.inputs.packing import pack
from sparkbpa.inputs.reading import Reading
from sparkbpa.inputs.sources import needs_spark

__all__ = ["Reading", "describe", "inspect", "needs_spark", "pack", "read"]
