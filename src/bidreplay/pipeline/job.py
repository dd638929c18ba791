"""What the stages of one command share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime, timezone

from pyspark.sql import SparkSession

from bidreplay.results.runs import Results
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
        results = Results.at(output, spark) if output else None
        yield Job(spark, results, Progress(spark), cleanup, started)
