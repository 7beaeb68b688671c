"""Stability selection as a whole: from options and a data set to a result."""
