"""Choosing the engine of a command, and starting it."""

import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from bidreplay import limits
from bidreplay.engines.base import Engine
from bidreplay.engines.spark import session, settings
from bidreplay.errors import BidreplayError, InputError
from bidreplay.filesystem import local_path
from bidreplay.settings.config import EngineChoice

log = logging.getLogger("bidreplay")


@dataclass(frozen=True)
class Workload:
    """What decides the engine."""

    locations: Sequence[str]  # every path that is read or written
    needs_spark_for: str | None = None  # a feature that only Spark has
    stored_bytes: int = 0  # of the local files that will be scanned
    uses_catalog: bool = False
    time_zone: str | None = None  # in place of the session's or the machine's


def why_spark(choice: EngineChoice, workload: Workload, spark: Any = None) -> str | None:
    """Return why the command runs on Spark, or None if it runs on the local engine."""
    need = workload.needs_spark_for or why_remote(workload.locations)
    if choice == "local" and need:
        raise InputError(f'engine = "local" can\'t do this run, because {need}; set it to "auto"')
    if choice != "auto":
        return 'engine = "spark"' if choice == "spark" else None
    if need:
        return need
    if spark is not None:
        return "it was given a session"
    if session.is_submitted():
        return "spark-submit started it"
    if "SPARK_REMOTE" in os.environ:
        return "SPARK_REMOTE is set"
    if reason := why_default_file_system(workload.locations):
        return reason
    if workload.stored_bytes > limits.LOCAL_ENGINE_BYTES:
        return (
            f"the log takes {workload.stored_bytes / 1e9:,.1f} GB, over the "
            f'{limits.LOCAL_ENGINE_BYTES / 1e9:g} GB for which "auto" takes the local engine '
            '(engine = "local" has no limit)'
        )
    return None


def why_remote(locations: Sequence[str]) -> str | None:
    remote = [path for path in locations if local_path(path) is None]
    return f"{remote[0]} is a remote path" if remote else None


def why_default_file_system(locations: Sequence[str]) -> str | None:
    absolute = [path for path in locations if path.startswith("/")]
    if absolute and session.may_have_default_file_system():
        return f"{absolute[0]} is on Hadoop's default file system"
    return None


def start_engine(
    choice: EngineChoice, workload: Workload, cleanup: ExitStack, spark: Any = None
) -> Engine:
    """Start the engine that suits the workload, and say which it is. `cleanup` ends it."""
    if reason := why_spark(choice, workload, spark):
        spark = spark or start_spark(reason, workload.uses_catalog)
        from bidreplay.engines.spark.engine import SparkEngine  # pyspark is now known to be there

        engine = SparkEngine(spark, cleanup, workload.time_zone)
        log.info("Running on Spark (%s), because %s", engine.master, reason)
        return engine

    from bidreplay.engines.local.engine import LocalEngine

    zone = workload.time_zone
    if not zone and (running := session.running_session()):
        zone = settings.own_time_zone(running)  # as the program would get on Spark
    local = LocalEngine(cleanup, zone)
    log.info("Running on the local engine, with up to %d cores", local.cores)
    return local


def start_spark(reason: str, uses_catalog: bool = False) -> Any:
    """Return a session. If Spark can't start, the error also says why it was needed."""
    try:
        return session.spark_session(verbose=log.isEnabledFor(logging.DEBUG), hive=uses_catalog)
    except BidreplayError as error:
        raise BidreplayError(f"this needs Spark, because {reason}. But {error}") from None
