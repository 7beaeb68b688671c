"""Estimate the target from the stable set, step by step, beside some baselines."""
