"""Thin adapters that run the numerics on Spark."""
