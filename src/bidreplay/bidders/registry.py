"""Finds a bidder by name: a built-in, an installed entry point, or an import path."""

import importlib
import os
import sys
from functools import lru_cache
from importlib.metadata import EntryPoints, entry_points
from typing import Any

from bidreplay.bidders.linear import Linear
from bidreplay.bidders.min_pacing import MinPacing
from bidreplay.bidders.mirror_descent import MirrorDescent
from bidreplay.bidders.online_lp import OnlineLp
from bidreplay.bidders.pacer import Pacer
from bidreplay.bidders.pid import Pid
from bidreplay.bidders.planner import Planner
from bidreplay.bidders.throttle import Throttle
from bidreplay.bidders.ucb import Ucb
from bidreplay.errors import InputError

ENTRY_POINT_GROUP = "bidreplay.bidders"

BUILT_IN = {
    "mirror_descent": MirrorDescent,
    "ucb": Ucb,
    "linear": Linear,
    "pacer": Pacer,
    "throttle": Throttle,
    "pid": Pid,
    "online_lp": OnlineLp,
    "min_pacing": MinPacing,
    "planner": Planner,
}


def known_names() -> list[str]:
    return [*BUILT_IN, *sorted(_installed().names - set(BUILT_IN))]


def installed_path(name: str) -> str | None:
    """Return the import path of the installed bidder of that name, or None."""
    paths = {entry.value for entry in _installed().select(name=name)}
    if len(paths) + (name in BUILT_IN) > 1:
        raise InputError(
            f"more than one bidder is called {name!r}, among them {min(paths)}; "
            f'give one a name of its own with [bidders.NAME] use = "module:Class"'
        )
    return paths.pop() if paths else None


def _installed() -> EntryPoints:
    """Return the installed bidders. The search is slow, so only an install repeats it."""
    folders = filter(os.path.exists, map(os.path.abspath, sys.path))
    return _entry_points(tuple((folder, os.stat(folder).st_mtime_ns) for folder in folders))


@lru_cache(maxsize=1)
def _entry_points(folders_and_times: object) -> EntryPoints:
    """Read every package's metadata. The argument is only the cache's key."""
    return entry_points(group=ENTRY_POINT_GROUP)


def split_path(path: str) -> tuple[str, str]:
    """Return the module and the name in `module:name` or `module.name`."""
    module, _, name = path.rpartition(":" if ":" in path else ".")
    return module, name


def import_object(path: str) -> Any:
    """Import `module:name` or `module.name`. The module may be in the working directory."""
    module, name = split_path(path)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(f"can't import {path!r}: {type(error).__name__}: {error}") from error
