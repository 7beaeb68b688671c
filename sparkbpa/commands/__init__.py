"""What each command does, for the Python API and the command line alike.

It takes a mapping of options, and wires the readers and Spark to the numerics. It gives a run's
`Tables`, which it publishes if there is an output.
"""
