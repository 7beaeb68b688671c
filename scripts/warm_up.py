"""Touch the parts of Spark that the jobs use, so that the JVM can archive their classes."""

import tempfile

from sparkbpa.spark.session import session

spark = session()
with tempfile.TemporaryDirectory() as folder:
    rows = spark.createDataFrame([("a", 1.0), ("b", 2.0)], "id string, value double")
    rows.write.parquet(f"file:{folder}/rows")
    rows = spark.read.parquet(f"file:{folder}/rows")
    packed = rows.groupBy("id").agg({"value": "collect_list"}).toDF("id", "values")
    packed.repartition(2, "id").sortWithinPartitions("id").mapInArrow(
        lambda b: b, packed.schema
    ).collect()
    spark.range(0, 2, 1, 2).mapInPandas(lambda b: b, "id long").collect()
    spark.createDataFrame(rows.toPandas()).groupBy("id").sum().collect()
