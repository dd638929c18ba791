"""The settings that a run needs of its session, which other runs may be using too.

Spark keeps settings for a session, not for a thread. So runs that need the same ones share the
session, and a run that needs others waits until it is free.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bidreplay.engines.spark import properties

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

TIME_ZONE = "spark.sql.session.timeZone"
_BATCH_LIMIT = "spark.sql.execution.arrow.maxRecordsPerBatch"
_DEFAULT_BATCH_ROWS = 10_000
_PREFERRED = {
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    # Our batches are bounded already, and Spark 4 would measure one again after every row.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    # Or Spark 4.1 and later would read all large zips one after another, in one task.
    "spark.sql.unionOutputPartitioning": "false",
    # Or Spark would look up each of many files in a task of its own.
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "64",
}
# Reading past damage would give a plausible wrong number, whatever the session prefers.
_REQUIRED = {
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "parquet.page.verify-checksum.enabled": "true",
}


@dataclass
class _Use:
    """A session's settings while runs are using it."""

    zone: str
    own_zone: str  # as the user had it
    restore: ExitStack
    runs: int = 0


_uses: dict[int, _Use] = {}
_changed = threading.Condition()


def batch_rows(spark: "SparkSession") -> int:
    return max(int(properties.setting(spark, _BATCH_LIMIT) or 0), 0) or _DEFAULT_BATCH_ROWS


def own_time_zone(spark: "SparkSession") -> str:
    """Return the session's time zone as its user set it, whatever a run has made of it."""
    with _changed:
        use = _uses.get(_identity(spark))
        return use.own_zone if use else spark.conf.get(TIME_ZONE) or "UTC"


@contextmanager
def settings_for_run(spark: "SparkSession", time_zone: str | None) -> Iterator[None]:
    """Hold a run's settings. The last run to end restores the user's."""
    session = _identity(spark)
    with _changed:
        zone = time_zone or own_time_zone(spark)
        _changed.wait_for(lambda: session not in _uses or _uses[session].zone == zone)
        if session not in _uses:
            _uses[session] = _start_use(spark, zone)
        use = _uses[session]
        use.runs += 1
    try:
        yield
    finally:
        with _changed:
            use.runs -= 1
            if not use.runs:
                del _uses[session]
                _changed.notify_all()
                use.restore.close()


def _identity(spark: Any) -> int:
    # PySpark may wrap one of the JVM's sessions in several objects.
    return spark._jsparkSession.hashCode() if properties.is_classic(spark) else id(spark)


def _start_use(spark: "SparkSession", zone: str) -> _Use:
    own_zone = own_time_zone(spark)
    unset = {key: value for key, value in _PREFERRED.items() if not properties.setting(spark, key)}
    settings = unset | _REQUIRED | {_BATCH_LIMIT: str(batch_rows(spark))}
    return _Use(
        zone, own_zone, _set(spark, settings | ({} if zone == own_zone else {TIME_ZONE: zone}))
    )


def _set(spark: "SparkSession", settings: Mapping[str, str]) -> ExitStack:
    """Change settings. Closing the result restores them."""
    from pyspark.errors import PySparkException

    with ExitStack() as restore:
        for key, value in settings.items():
            before = properties.setting(spark, key)
            with suppress(PySparkException):  # a managed service keeps some to itself
                spark.conf.set(key, value)
                if before is None:
                    restore.callback(spark.conf.unset, key)
                else:
                    restore.callback(spark.conf.set, key, before)
        return restore.pop_all()
