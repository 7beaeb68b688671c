"""Estimates of a target before it is published. Start at `run.py`, which calls each stage in turn.

It takes a `Dataset`, selects on its training span, and replays the later steps with what was known
at each. It gives the selection's `Run`, with estimates, intervals and their accuracy.

    start.py, horizon.py       each target's training span, scale and plans
    inputs.py, shortlists.py   the selections, and the series that models use
    replay.py                  one target's estimates, on a worker
    calendar.py, timeline.py   the date of each estimate, in a `Schedule`
    gate.py, known.py          what was known and allowed on each date: all that a model can reach
    methods.py                 the product's method and each baseline
    models.py                  the members of the product's ensemble
    ensemble.py, rolling.py    weighting the members, and refitting each at every step
    borrowing.py, pooling/     what the targets learn from each other
    units.py, results.py       limits, intervals, accuracy and the tables that users get
    watch.py, following.py     noticing that a stable set has stopped working, and selecting again
    cautions.py                the warnings that go with them
"""
