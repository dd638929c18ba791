"""Telling the user which stage runs, and keeping the seconds that each took."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from bidreplay.engines.base import Engine

log = logging.getLogger("bidreplay")
_UPDATE_SECONDS = 15


class Progress:
    """Logs a line as each stage starts, and more while a long one runs."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str, message: str) -> Iterator[None]:
        log.info("%s", message)
        started, done = perf_counter(), threading.Event()
        watcher = threading.Thread(target=self._watch, args=(started, done), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
        self.seconds[name] = round(perf_counter() - started, 3)

    def _watch(self, started: float, done: threading.Event) -> None:
        while not done.wait(_UPDATE_SECONDS):
            if tasks := self._engine.task_progress():
                log.info("  %d of %d tasks, %.0f s", *tasks, perf_counter() - started)
            else:
                log.info("  %.0f s", perf_counter() - started)
