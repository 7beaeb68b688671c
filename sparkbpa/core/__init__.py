"""The numerics. Nothing here imports Spark or touches a file."""
