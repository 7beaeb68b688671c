"""Stability selection itself. Start at `algorithm.py`, which calls each stage in turn.

It takes a `Panel` and a `Plan` for each selection. It gives a `Run`: the scores, the stable set
and the bound on its false selections.
"""
