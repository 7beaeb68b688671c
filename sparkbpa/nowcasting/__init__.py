"""Estimates of a target before it is published.

It takes a `Dataset`, selects on its training span, and replays the later steps with what was known
at each. It gives the selection's `Run`, with estimates, intervals and their accuracy.
"""
