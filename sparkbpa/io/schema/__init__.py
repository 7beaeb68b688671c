"""Stage 2: work out what the columns of a table mean. Start at `layout.py`."""
