"""Making a process spend less of its time on managing memory."""

import ctypes
import gc
import os
import platform
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


@cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each freed array back to the system, and faulting it in again."""
    is_tuned = {"MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"} & os.environ.keys()
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        glibc = ctypes.CDLL(None)
        glibc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        glibc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def collect_less_often() -> None:
    """Libraries make a million lasting objects, which Python would keep searching for garbage."""
    gc.set_threshold(50_000)
