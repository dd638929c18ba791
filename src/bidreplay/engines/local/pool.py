"""Running tasks in worker processes, or in this one where that is quicker.

The pool is loky's. Unlike the standard library's, it neither forks a process that has threads nor
imports the user's script again, so a notebook or a script with no `__main__` guard just works.
"""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import as_completed
from typing import Any, TypeVar

import loky
from threadpoolctl import threadpool_limits

from bidreplay.engines.allocator import keep_freed_memory
from bidreplay.errors import BidreplayError

Task = TypeVar("Task")
Result = TypeVar("Result")

# Starting the workers takes about as long as reading this many rows.
_LEAST_PARALLEL_ROWS = 1_000_000
_STANDARD_OUTPUT, _STANDARD_ERROR = 1, 2
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",  # each worker has one core, as on Spark
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # a large episode is no leak, so restart no worker for it
}


class Pool:
    """Up to one worker for each core, started when they are first needed."""

    def __init__(self) -> None:
        self.cores: int = loky.cpu_count()
        self.progress: tuple[int, int] | None = None  # finished and total tasks
        self._executor: Any = None
        self._workers = 0

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Sequence[Task],
        rows: int,
        isolated: bool = False,
    ) -> list[Result]:
        """Return each task's result. `rows` is the size of all the work.

        With `isolated`, even small work runs in workers, so that it can't change this process.
        """
        workers = min(self.cores, len(tasks))
        is_worthwhile = workers > 1 and (rows >= _LEAST_PARALLEL_ROWS or self._workers > 0)
        may_have_children = not multiprocessing.current_process().daemon
        try:
            if tasks and may_have_children and (isolated or is_worthwhile):
                return self._map_in_workers(function, tasks, workers)
            return self._map_here(function, tasks)
        finally:
            self.progress = None

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)
        self._executor, self._workers = None, 0

    def _map_here(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        results: list[Result] = []
        # One thread, as in a worker: with more, BLAS adds in another order and last digits differ.
        with threadpool_limits(1, "blas"):
            for task in tasks:
                self.progress = len(results), len(tasks)
                results.append(function(task))
        return results

    def _map_in_workers(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], workers: int
    ) -> list[Result]:
        if workers > self._workers:
            self.close()
            self._workers = workers
            self._executor = loky.ProcessPoolExecutor(
                workers,
                initializer=_start_worker,
                initargs=(os.getpid(),),
                env=_WORKER_ENVIRONMENT,
            )
        try:
            futures = [self._executor.submit(function, task) for task in tasks]
            self.progress = 0, len(tasks)
            for finished, future in enumerate(as_completed(futures), 1):
                future.result()  # so that the first failure ends the stage
                self.progress = finished, len(tasks)
        except loky.BrokenProcessPool as error:
            raise BidreplayError(
                "a worker process died, most often for lack of memory or from a crash in a "
                "bidder. To use fewer workers, set LOKY_MAX_CPU_COUNT; --verbose shows more"
            ) from error
        return [future.result() for future in futures]


def _start_worker(driver: int) -> None:
    keep_freed_memory()
    # Standard output is for results, so what a bidder prints goes to standard error.
    os.dup2(_STANDARD_ERROR, _STANDARD_OUTPUT)
    threading.Thread(target=_exit_with_driver, args=(driver,), daemon=True).start()


def _exit_with_driver(driver: int) -> None:
    """End this worker when the driver ends, since a killed driver can't stop its workers."""
    while os.name != "posix" or os.getppid() == driver:
        time.sleep(1)
    os._exit(1)
