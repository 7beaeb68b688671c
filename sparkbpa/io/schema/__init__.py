"""Stage 2: work out what the columns of a table mean. It takes a `Table` and gives a `Layout`.

Start at `layout.py`. It asks `time_columns.py`, `id_columns.py` and `value_columns.py` in turn.
"""
