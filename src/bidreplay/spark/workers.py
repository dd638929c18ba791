"""Getting code to the workers, and their errors back."""

import copy
import io
import json
import pickle
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from importlib import import_module
from typing import Any

from pyspark import cloudpickle
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bidreplay import __version__
from bidreplay.bidders.lineup import Lineup, Strategy
from bidreplay.errors import BidderError, BidreplayError, InputError
from bidreplay.spark import facts

_PACKAGES = ("numpy", "pandas", "pyarrow", "scipy", "numba", "pydantic", "bidreplay")
_MARK = "bidreplay-error:"


class _Pickler(cloudpickle.CloudPickler):
    """A TorchScript model refuses to be pickled, but can save itself."""

    def reducer_override(self, thing: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch and isinstance(thing, torch.jit.ScriptModule):
            torch.jit.save(thing, saved := io.BytesIO())
            return _load_script, (saved.getvalue(),)
        return super().reducer_override(thing)


def _load_script(saved: bytes) -> Any:
    return import_module("torch").jit.load(io.BytesIO(saved))


def _pickled(thing: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(thing)
    return file.getvalue()


def _shippable(strategy: Strategy) -> Strategy:
    """A built agent that can't travel is built on the workers instead."""
    try:
        _pickled(copy.deepcopy(strategy.prototype))
    except Exception:
        strategy = replace(strategy, prototype=None)
    return replace(strategy, candidates=tuple(map(_shippable, strategy.candidates)))


def pack_lineup(lineup: Lineup) -> bytes:
    """Bidders from modules that are not installed travel with their code."""
    installed = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
    names = {str(getattr(s.source, "__module__", "")).partition(".")[0] for s in lineup.strategies}
    loose = [
        sys.modules[name]
        for name in names - {"bidreplay", "__main__"} - cloudpickle.list_registry_pickle_by_value()
        if name in sys.modules
        and not str(getattr(sys.modules[name], "__file__", "")).startswith(installed)
    ]
    for module in loose:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _pickled(replace(lineup, strategies=list(map(_shippable, lineup.strategies))))
    except Exception as error:
        raise InputError(
            f"a bidder can't be pickled, so it can't reach the workers: {error}"
        ) from error
    finally:
        for module in loose:
            cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=4)
def unpack_lineup(packed: bytes) -> Lineup:
    """Cached, so that a worker's tasks share the same functions and each compiles once."""
    try:
        lineup: Lineup = pickle.loads(packed)
    except ImportError as error:
        raise BidderError(
            f"a worker can't load a bidder: {error}; install it there, or ship it with --py-files"
        ) from error
    return lineup


def check_workers(spark: SparkSession, packed_lineup: bytes | None = None) -> None:
    """Name what the workers lack, before any data is scanned."""
    packages, version = _PACKAGES, __version__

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
                yield f"{worker} lacks the package {package} ({error})"
                return
        if module.__version__ != version:
            yield f"{worker} has bidreplay {module.__version__}, and the driver has {version}"
            return
        try:
            pickle.loads(packed_lineup or pickle.dumps(None))
        except ImportError as error:
            yield f"{worker} can't load a bidder ({error})"

    if facts.is_classic(spark) and facts.is_local(spark):
        return  # the workers are this Python
    tasks = 2 * facts.cores(spark)
    ask = F.udf(lambda _: next(lacking(), None), "string", useArrow=False)
    answers = spark.range(tasks, numPartitions=tasks).select(ask("id")).collect()
    if problems := sorted({answer for [answer] in answers if answer}):
        raise BidreplayError(
            f"{'; '.join(problems[:5])}. docs/cluster.md shows how to ship packages"
        )


def with_marked_errors(results: Iterable[Any]) -> Iterator[Any]:
    """On a worker: Spark passes an exception on as text, so mark ours to be found there."""
    try:
        yield from results
    except BidreplayError as error:
        raise RuntimeError(_MARK + json.dumps([type(error).__name__, *error.args])) from error


@contextmanager
def plain_errors() -> Iterator[None]:
    """On the driver: turn Spark's stack traces into our errors."""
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
        unreadable = re.search(r"error while reading file (\S+)", text)
        if unreadable and "FileNotFound" not in text:
            raise InputError(f"Spark can't read {unreadable[1].rstrip('.')}: {cause}") from error
        if "ParquetDecodingException" in text:  # Spark 3.5 may not say which
            raise InputError(f"a parquet file is damaged: {cause}") from error
        if not causes and from_java:
            cause = "its JVM has ended, most often for lack of memory (spark.driver.memory)"
        raise BidreplayError(f"Spark failed: {cause}. --verbose shows more") from error
