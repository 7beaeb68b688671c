"""What Spark's event log says that a session did."""

import json
from collections import Counter
from pathlib import Path
from typing import NamedTuple


class Job(NamedTuple):
    description: str | None
    plan: str | None  # None for a job on an RDD, which has no query
    tasks: list[int]  # that ran, in each of its stages
    result_bytes: int


def settings(folder):
    """The Spark settings that write one plain log into a folder."""
    values = {"enabled": "true", "compress": "false", "rolling.enabled": "false"}
    values["dir"] = Path(folder).as_uri()
    return {f"spark.eventLog.{key}": value for key, value in values.items()}


def read_jobs(log, offset=0):
    with open(log) as file:
        file.seek(offset)
        events = [json.loads(line) for line in file if line.endswith("\n")]
    plans = {
        str(event["executionId"]): event["physicalPlanDescription"]
        for event in events
        if event["Event"].endswith("SQLExecutionStart")
    }
    tasks, result_bytes = Counter(), Counter()
    for event in events:
        if event["Event"] == "SparkListenerTaskEnd":
            tasks[event["Stage ID"]] += 1
            result_bytes[event["Stage ID"]] += event.get("Task Metrics", {}).get("Result Size", 0)
    return [
        Job(
            event["Properties"].get("spark.job.description"),
            plans.get(event["Properties"].get("spark.sql.execution.id")),
            [tasks[stage] for stage in event["Stage IDs"] if tasks[stage]],
            sum(result_bytes[stage] for stage in event["Stage IDs"]),
        )
        for event in events
        if event["Event"] == "SparkListenerJobStart"
    ]


def jobs_of(spark, action):
    """The action's result, and the jobs that it started."""
    context = spark.sparkContext
    (log,) = Path(context.getConf().get("spark.eventLog.dir").removeprefix("file:")).glob("local-*")

    def written():
        spark.range(1).collect()  # the end of a job flushes the log
        context._jsc.sc().listenerBus().waitUntilEmpty()
        return log.stat().st_size

    offset = written()
    result = action()
    written()
    return result, read_jobs(log, offset)[:-1]
