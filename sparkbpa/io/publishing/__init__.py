"""Storing runs. It takes a run's `Tables` and gives an output folder, or the reverse."""
