"""Stage 1: open paths and data frames as tables of named columns.

Start at `open.py`, which chooses a reader for each input. `paths.py` finds the files and their
formats, `whole_file.py` reads those that the driver can hold, and `grouping.py` unites the files
that are parts of one table. The result is a `Table`, from `table.py`.
"""
