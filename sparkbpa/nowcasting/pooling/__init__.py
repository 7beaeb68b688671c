"""Related targets borrow from each other, through one regression whose coefficients they share.

own_series.py   each target's own copy of each query, found by the series' ids
rows.py         each target's rows of the regression, taken from its gate
turns.py        the order in which all the targets' estimates and outcomes become known
regression.py   the shared regression
weights.py      how far each estimate moves towards it, by the record so far
"""
