"""A run in words and charts.

It takes a finished run's `Tables`. It gives the console's summary, the HTML report and a
notebook's display, which all word their answer through `answers.py`.
"""
