"""Each target's regression, from the target alone.

It takes a target and the settings. It gives a `Design` with the transform, season, trend, holidays
and level shifts that the target shows, and the filters worth trying.
"""
