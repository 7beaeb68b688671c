"""Stage 3: turn tables into sources of series. `base.py` has the interface."""
