"""The job or the floor, with executors in processes of their own and Spark's default driver heap.

The log is reached through Hadoop's ViewFs: it is then not a local path, and yet no
network is timed.
"""

import os
import sys
from pathlib import Path

import pyspark

import bidreplay
from benchmarks import floor

if __name__ == "__main__":
    log, work = Path(sys.argv[1]), sys.argv[2]
    os.environ.setdefault("SPARK_HOME", os.path.dirname(pyspark.__file__))
    os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
    cluster = {
        "spark.master": "local-cluster[2,1,4096]",
        "spark.executor.memory": "4g",
        "spark.driver.memory": "1g",
        "spark.hadoop.fs.viewfs.mounttable.logs.link./all": log.parent.as_uri(),
    }
    path = f"viewfs://logs/all/{log.name}"
    if work == "floor":
        floor.hand_over(path, [7, 8], cluster)
    else:
        overrides = {"log.paths": path, "log.format": "auto", "periods.test": [8]}
        bidreplay.evaluate(
            config=bidreplay.load_config("conf/auctionnet.toml", overrides),
            output=log.parent / "results",
            spark=bidreplay.spark_session(cluster),
        )
