"""The adapter for Spark: every line that imports pyspark.

It takes a session, classic or Connect. It gives a `Panel` that lives in a DataFrame, `Workers`
that are its executors, and the file systems that the session reaches.
"""
