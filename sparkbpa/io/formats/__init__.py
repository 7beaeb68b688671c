"""Stage 1: open paths and data frames as tables of named columns. Start at `open.py`."""
