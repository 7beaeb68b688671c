"""Judging a predictor given the others.

It takes a target's design and the series that its fits chose. It gives a model on all rows, whose
predictors are the proposals, and each proposal's rank among all predictors on each half.
"""
