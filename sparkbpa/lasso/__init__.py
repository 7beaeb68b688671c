"""The base selectors, on plain arrays.

It takes one fit's `Problem`: a target and a small working set of series, on some rows. It gives
that fit's coefficients, and the residuals by which a scan can check them.
"""
