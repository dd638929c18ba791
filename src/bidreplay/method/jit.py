"""How kernels are compiled."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with numba, and cache the result if the source lies in a writable folder.

    A cache is dropped only when the kernel's own file changes, so a kernel calls no kernel
    from another file. From a zip or a read-only install, each process compiles once.
    """
    source = function.__code__.co_filename
    writable = os.path.isfile(source) and os.access(os.path.dirname(source), os.W_OK)
    return numba.njit(function, cache=writable, error_model="numpy")


def specialised(template: Callable[..., Any], key: object | None, **names: Any) -> Any:
    """Compile `template` with its own values for some global names.

    If a `key` identifies those values, the result is cached until one of our files changes.
    """
    function = FunctionType(template.__code__, template.__globals__ | names, template.__name__)
    if key is None:
        return numba.njit(function, error_model="numpy")
    digest = hashlib.sha256(repr((key, _source_stamp())).encode()).hexdigest()[:20]
    function.__qualname__ = f"{template.__name__}_{digest}"
    return kernel(function)


@cache
def _source_stamp() -> list[tuple[int, int]]:
    package = Path(__file__).parent.parent
    files = (
        file
        for folder in ("method", "bidders", "market", "serving")
        for file in sorted(package.glob(f"{folder}/*.py"))
    )
    return [(status.st_mtime_ns, status.st_size) for status in map(os.stat, files)]
