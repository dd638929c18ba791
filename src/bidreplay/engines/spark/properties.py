"""A session's properties, whether it is a classic one or goes through Spark Connect."""

import re
from contextlib import suppress
from typing import TYPE_CHECKING

from bidreplay.engines.local_storage import LocalOrRemote
from bidreplay.engines.spark.connect_storage import ConnectStorage
from bidreplay.engines.spark.hadoop import HadoopStorage
from bidreplay.filesystem import Storage

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_CONNECT_CORES = 8  # where the server does not say


def is_classic(spark: "SparkSession") -> bool:
    return ".connect" not in type(spark).__module__


def setting(spark: "SparkSession", key: str) -> str | None:
    """Return a setting, or None if it is not set or the service hides it."""
    from pyspark.errors import PySparkException

    with suppress(PySparkException):
        return spark.conf.get(key, None)
    return None


def master(spark: "SparkSession") -> str:
    return setting(spark, "spark.master") or "connect"


def is_local(spark: "SparkSession") -> bool:
    return master(spark).partition("[")[0] == "local"


def cores(spark: "SparkSession") -> int:
    if is_classic(spark):
        return spark.sparkContext.defaultParallelism
    return int(setting(spark, "spark.default.parallelism") or _CONNECT_CORES)


def is_one_machine(spark: "SparkSession") -> bool:
    """Return whether the workers are this machine's, and this Python."""
    return is_classic(spark) and is_local(spark)


def driver_is_temporary(spark: "SparkSession") -> bool:
    """Return whether the driver's disk vanishes when the job ends."""
    # In Kubernetes' cluster mode, the driver's pod submits the job again, in client mode.
    in_pod = setting(spark, "spark.kubernetes.submitInDriver") == "true"
    return in_pod or setting(spark, "spark.submit.deployMode") == "cluster"


def split_bytes(spark: "SparkSession") -> int:
    text = (setting(spark, "spark.sql.files.maxPartitionBytes") or "128m").strip().lower()
    number, unit = re.findall(r"(\d+)([kmgtp]?)", text)[0]
    return int(number) << 10 * " kmgtp".index(unit or " ")


def storage_of(spark: "SparkSession") -> Storage:
    """Return Hadoop's file systems if there is a JVM, since they have the cluster's credentials."""
    return LocalOrRemote(HadoopStorage(spark) if is_classic(spark) else ConnectStorage(spark))
