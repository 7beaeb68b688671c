"""`Result.features`: `reading.py` fetches the selected series, and `columns.py` prepares them."""
