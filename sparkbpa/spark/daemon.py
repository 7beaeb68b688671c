"""Spark's Python daemon for one machine: `--conf spark.python.daemon.module=sparkbpa.spark.daemon`.

Each worker is a fork of the daemon. With Spark's own, every worker imports pandas and the numerics
for itself, and walks through all their objects to collect garbage after each task.
"""

import gc
from importlib import import_module

PRELOADED = ("pyspark.worker", "sparkbpa.io.read", "sparkbpa.stability.algorithm")


def preload() -> None:
    """Import what the tasks need, and hide it from the garbage collector."""
    gc.disable()
    for name in PRELOADED:
        import_module(name)
    gc.freeze()
    gc.enable()


if __name__ == "__main__":
    from pyspark.daemon import manager

    preload()
    manager()
