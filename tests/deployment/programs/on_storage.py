"""Usage: FOLDER URI. Run every command on the data at URI, and save what they gave in FOLDER."""

import pickle
import sys
from pathlib import Path
from unittest.mock import patch

import sparkbpa
from sparkbpa.spark.session import session

METHOD = {"q": 8, "phi": 0.7, "pairs": 5}


def outcomes(root, spark=None):
    """What each command gives. With a session, the long tables count as large."""
    found, target = {}, f"{root}/target.csv"
    with patch("sparkbpa.io.formats.open.LOCAL_BYTES", 1 << (18 if spark else 30)):
        sparkbpa.pack(f"{root}/csv", f"{root}/store", end="2013", spark=spark)
        sparkbpa.pack(f"{root}/long", f"{root}/store", start="2014", append=True, spark=spark)
        for _ in range(2):
            sparkbpa.select(f"{root}/store", target, output=f"{root}/out", spark=spark, **METHOD)
    published = sparkbpa.load(f"{root}/out", spark)
    found["scores"] = published.scores[["series_id", "bpa", "sbs", "selected"]].to_dict("list")
    found["changes"] = published.manifest["changes"] | {"since": None}
    options = {"selection": f"{root}/out", "output": f"{root}/now", "spark": spark}
    sparkbpa.nowcast(f"{root}/packed/*.parquet", f"{root}/later.csv", **options)
    found["nowcasts"] = sparkbpa.load(f"{root}/now", spark).nowcasts["estimate"].round(8).tolist()
    for name in ("daily", "by series"):
        facts = sparkbpa.inspect(f"{root}/{name}", target=target, spark=spark)
        found[name] = facts["n_times"], {key: round(m, 8) for key, m in facts["series"].items()}
    try:
        found["delta"] = sparkbpa.inspect(f"{root}/delta", spark=spark)["n_series"]
    except sparkbpa.InputError as error:
        found["delta"] = "in the delta format" in str(error)
    return found


if __name__ == "__main__":
    folder, root = sys.argv[1:]
    spark = session()
    if root.startswith("hdfs:"):
        path = spark._jvm.org.apache.hadoop.fs.Path
        system = path(root).getFileSystem(spark._jsc.hadoopConfiguration())
        system.copyFromLocalFile(path(f"{folder}/lake"), path(root))
    Path(folder, "outcomes").write_bytes(pickle.dumps(outcomes(root, spark)))
