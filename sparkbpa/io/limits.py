"""How much input one process may hold."""

from sparkbpa.errors import InputError

MAX_CELLS = 400_000_000  # the most values that one process will hold


def check_cells(count: int) -> None:
    """Refuse a table that one process cannot hold."""
    if count > MAX_CELLS:
        raise InputError(
            f"It would be read by one process, which holds at most {MAX_CELLS:,} values. Keep "
            "the target in a small file, and write the candidates long or packed."
        )
