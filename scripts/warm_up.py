"""Touch the parts of Spark that the jobs use, so that the JVM can archive their classes."""

import tempfile

import sparkbpa
from sparkbpa.model.panel import collect
from sparkbpa.spark.panel import SparkPanel
from sparkbpa.spark.session import session

spark = session()
planted = sparkbpa.search_panel(200, 60)
with tempfile.TemporaryDirectory() as folder:
    sparkbpa.select(planted.candidates, planted.target, spark=spark, output=folder, q=3, pairs=2)
    collect(SparkPanel.of_tasks(spark, [1, 2], 2))
    spark.range(2).write.parquet(f"file:{folder}/rows")
    spark.read.parquet(f"file:{folder}/rows").collect()
