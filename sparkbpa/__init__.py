"""Stability selection and nowcasting over millions of time series."""

__version__ = "0.1.0"
