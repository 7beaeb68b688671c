"""Usage: OUTPUT. One target and then forty, on 24,000 x 520 series in 8 partitions."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

import sparkbpa

WEEKS = pd.date_range("2010-01-03", periods=520, freq="7D")


def series(number):
    return np.random.default_rng(number).normal(size=len(WEEKS))


def generate(frames):
    for frame in frames:
        columns = {"series_id": "s" + frame["id"].astype(str), "start": WEEKS[0].date()}
        yield pd.DataFrame(columns | {"values": frame["id"].map(series)})


spark = SparkSession.builder.getOrCreate()
schema = "series_id string, start date, values array<double>"
candidates = spark.range(24_000, numPartitions=8).mapInPandas(generate, schema)
targets = pd.DataFrame({f"y{k}": series(k) + series(10**6 + k) for k in range(40)}, WEEKS)
outcome = {}
for name, columns in {"one": targets[["y0"]], "forty": targets}.items():
    spark.sparkContext.setJobGroup(name, name)
    selected = sparkbpa.select(candidates, columns, separate=True).selected
    jobs = spark.sparkContext.statusTracker().getJobIdsForGroup(name)
    found = (selected["target"].str[1:] == selected["series_id"].str[1:]).sum()
    outcome[name] = {"jobs": len(jobs), "found": int(found)}
Path(sys.argv[1]).write_text(json.dumps(outcome))
