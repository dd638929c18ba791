"""Checking that the workers have what a run needs, and getting their errors back."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bidreplay import __version__
from bidreplay.engines.allocator import keep_freed_memory
from bidreplay.engines.spark import properties
from bidreplay.errors import BidderError, BidreplayError, InputError
from bidreplay.logs.read_errors import REMOVED_OR_LOCAL

_PACKAGES = ("numpy", "pandas", "pyarrow", "scipy", "numba", "pydantic", "bidreplay")
_NO_LOCAL_FILE = (
    r"FileNotFoundException: (File )?file:|(?<!\S)(?=\S*file:\S)\S+ File does not exist"
)
_MARK = "bidreplay-error:"
# Under a limit on its address space, a worker may fail as early as in loading a library.
_OUT_OF_MEMORY = (
    r"(?<!OutOf)MemoryError|failed to map segment|[Cc]annot allocate memory|bad_alloc"
    r"|Memory allocation (still )?failed|Could not find/load shared object"
)
_MEMORY_LIMIT = "spark.executor.pyspark.memory"


def check_workers(spark: SparkSession, packed_lineup: bytes | None = None) -> None:
    """Name what the workers lack, before any data is scanned."""
    packages, version, out_of_memory = _PACKAGES, __version__, _OUT_OF_MEMORY

    # Nested, so that it is sent whole and needs nothing but Python to run.
    def lacking() -> Iterator[str]:
        import importlib
        import pickle
        import socket

        worker = f"the worker on {socket.gethostname()}"
        for package in packages:
            try:
                module = importlib.import_module(package)
            except ImportError as error:
                if re.search(out_of_memory, str(error)):
                    raise
                yield f"{worker} lacks the package {package} ({error})"
                return
        if module.__version__ != version:
            yield f"{worker} has bidreplay {module.__version__}, and the driver has {version}"
            return
        try:
            pickle.loads(packed_lineup or pickle.dumps(None))
        except ImportError as error:
            yield f"{worker} can't load a bidder ({error})"

    if properties.is_one_machine(spark):
        return
    tasks = 2 * properties.cores(spark)
    ask = F.udf(lambda _: next(lacking(), None), "string", useArrow=False)
    answers = spark.range(tasks, numPartitions=tasks).select(ask("id")).collect()
    if problems := sorted({answer for [answer] in answers if answer}):
        raise BidreplayError(
            f"{'; '.join(problems[:5])}. docs/cluster.md shows how to ship packages"
        )


def on_worker(results: Iterable[Any]) -> Iterator[Any]:
    """Run a task, and mark our errors so that the driver can find them in Spark's stack trace."""
    keep_freed_memory()
    try:
        yield from results
    except BidreplayError as error:
        raise RuntimeError(_MARK + json.dumps([type(error).__name__, *error.args])) from error


@contextmanager
def plain_errors(spark: SparkSession) -> Iterator[None]:
    """Turn Spark's stack traces into our errors, on the driver."""
    try:
        yield
    except Exception as error:
        from_java = type(error).__name__ == "Py4JJavaError"  # a Connect client may lack py4j
        if not (from_java or isinstance(error, PySparkException)):
            raise
        text = str(error)
        if marked := re.search(re.escape(_MARK) + r'(\[".*"\])', text):
            name, *arguments = json.loads(marked[1])
            kinds = {kind.__name__: kind for kind in (InputError, BidderError)}
            raise kinds.get(name, BidreplayError)(*arguments) from error
        causes = re.findall(r"^(?:Caused by: |: )?([\w.]+(?:Exception|Error)\b.*)", text, re.M)
        cause = (causes[-1] if causes else text.strip().partition("\n")[0])[:600]
        if shortage := _shortage(spark, text):
            raise BidreplayError(f"{shortage}. Spark said: {cause}") from error
        if re.search(_NO_LOCAL_FILE, text):
            raise InputError(f"a worker can't find a file: {REMOVED_OR_LOCAL}. {cause}") from error
        unreadable = re.search(r"error while reading file (\S+)", text)
        if unreadable and "FileNotFound" not in text:
            raise InputError(f"Spark can't read {unreadable[1].rstrip('.')}: {cause}") from error
        if "ParquetDecodingException" in text:  # Spark 3.5 may not say which
            raise InputError(f"a parquet file is damaged: {cause}") from error
        if not causes and from_java:
            cause = "its JVM has ended, most often for lack of memory (spark.driver.memory)"
        raise BidreplayError(f"Spark failed: {cause}. --verbose shows more") from error


def _shortage(spark: SparkSession, trace: str) -> str | None:
    """Return what a worker ran out of, if a stack trace shows it."""
    if re.search("No space left on device|Disk quota exceeded", trace):
        if re.search("FileFormatWriter|TASK_WRITE_FAILED", trace):
            return "the disk of the output is full"
        return "a scratch disk is full. Free some space, or move it with spark.local.dir"
    crashed = "Python worker exited unexpectedly" in trace
    if not (crashed or re.search(_OUT_OF_MEMORY, trace)):
        return None
    if limit := properties.setting(spark, _MEMORY_LIMIT):
        return (
            f"a Python worker {'died, most likely as it ' * crashed}went over its memory limit, "
            f"{_MEMORY_LIMIT} = {limit}. That counts mapped libraries too, so raise it or unset it"
        )
    return (
        f"a Python worker {'died, from a crash in a bidder or as it ' * crashed}ran out of memory. "
        "Raise spark.executor.memoryOverhead"
    )
