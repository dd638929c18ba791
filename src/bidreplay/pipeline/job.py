"""What the stages of one command share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from pyspark.sql import SparkSession

from bidreplay.errors import InputError
from bidreplay.filesystem import has_scheme
from bidreplay.results.runs import Results
from bidreplay.spark import facts
from bidreplay.spark.java import check_version
from bidreplay.spark.progress import Progress
from bidreplay.spark.workers import plain_errors


@dataclass(frozen=True)
class Job:
    spark: SparkSession
    results: Results | None  # None stores nothing
    progress: Progress
    cleanup: ExitStack
    started: str


@contextmanager
def start_job(spark: SparkSession, output: str | None) -> Iterator[Job]:
    """Within it, Spark's errors become ours. After it, nothing stays cached."""
    started = datetime.now(timezone.utc).isoformat(timespec="seconds")
    with plain_errors(), ExitStack() as cleanup:
        if facts.is_classic(spark):  # too new a Java starts Spark, and then dies inside Arrow
            jvm: Any = spark._jvm
            java = jvm.System.getProperty("java.specification.version").removeprefix("1.")
            if int(java) > 17 and spark.version < "4":
                check_version(spark.version, int(java))
        results = Results.at(output, spark) if output else None
        in_cluster = facts.setting(spark, "spark.submit.deployMode") == "cluster"
        if (
            in_cluster
            and results
            and results.folder.startswith("file:")
            and not has_scheme(str(output))
        ):
            raise InputError(
                f"in cluster deploy mode, the output {output} is on the driver's own disk, and "
                "would vanish with it; give --output a URI, such as s3a://bucket/results"
            )
        yield Job(spark, results, Progress(spark), cleanup, started)
