"""The types that every other layer shares, and nothing that decides a result.

A run starts from options (`*_options.py`), and a `Dataset` of targets beside a `Panel` of
candidates. It settles `Settings`, and ends in a `RunRecord` and `Tables`. The numerics reach Spark
only through the `Panel` and `Workers` interfaces.
"""
