"""A run's manifest, tables and report, and the folder in which they are published."""
