"""Estimates of a target before it is published. Start at `run.py`, which calls each stage in turn.

It takes a `Dataset`, selects on its training span, and replays the later steps with what was known
at each. It gives the selection's `Run`, with estimates, intervals and their accuracy.

    horizon.py, inputs.py      the training span, the selections, and the series that models use
    calendar.py, timeline.py   what was known on each date, as a `Schedule` of estimates to make
    methods.py                 the product's method and each baseline, replayed on a schedule
    models.py                  the members of the product's ensemble
    ensemble.py, rolling.py    weighting the members, and refitting each at every step
    results.py                 intervals, accuracy and the tables that users get
"""
