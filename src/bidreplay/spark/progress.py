"""Telling the user which stage runs, and keeping the seconds that each took."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from pyspark.sql import SparkSession

from bidreplay.spark.facts import is_classic

log = logging.getLogger("bidreplay")
_UPDATE_SECONDS = 15


class Progress:
    def __init__(self, spark: SparkSession) -> None:
        self._tracker = spark.sparkContext.statusTracker() if is_classic(spark) else None
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str, message: str) -> Iterator[None]:
        log.info("%s", message)
        start, done = perf_counter(), threading.Event()
        watcher = threading.Thread(target=self._watch, args=(start, done), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
        self.seconds[name] = round(perf_counter() - start, 3)

    def _watch(self, start: float, done: threading.Event) -> None:
        while not done.wait(_UPDATE_SECONDS):
            if self._tracker is None:
                log.info("  %.0f s", perf_counter() - start)
                continue
            for stage in map(self._tracker.getStageInfo, self._tracker.getActiveStageIds()[:1]):
                if stage:
                    log.info(
                        "  %d of %d tasks, %.0f s",
                        stage.numCompletedTasks,
                        stage.numTasks,
                        perf_counter() - start,
                    )
