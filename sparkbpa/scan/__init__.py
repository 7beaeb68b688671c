"""Passes over all the candidates.

It takes a `Panel` and some requests, such as for the series most correlated with a residual. It
gives an answer to each, and the values of the few series that the answers name. Every score
comes from the one correlation kernel, in kernel.py.
"""
