"""A temporary folder that outlives no run for long, however the run ends.

It holds a copy of the log's rows. SIGTERM, with which schedulers end a job, skips Python's own
clean-up, so a handler removes the folder. After SIGKILL the next run does: each run locks a file
in its folder, and the system drops that lock when the process ends.
"""

import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

_PREFIX = "bidreplay-"
_LOCK = "run.lock"
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_process_of: dict[Path, int] = {}  # of each folder in use. A forked child inherits this.


@contextmanager
def scratch_folder(parent: str | None) -> Iterator[Path]:
    parent = os.path.abspath(parent or tempfile.gettempdir())
    _sweep(Path(parent))
    with ExitStack() as cleanup:
        cleanup.enter_context(_removed_on_signals())
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        _process_of[folder] = os.getpid()
        cleanup.callback(_process_of.pop, folder)
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        # It gets its name only once it is locked, so that no other run takes it for abandoned.
        lock = cleanup.enter_context(open(folder / "starting", "wb"))
        if _try_lock(lock):
            os.rename(lock.name, folder / _LOCK)
        yield folder


def _sweep(parent: Path) -> None:
    for folder in set(parent.glob(f"{_PREFIX}*")) - set(_process_of):
        with suppress(OSError), open(folder / _LOCK, "r+b") as lock:
            if _try_lock(lock) and folder.lstat().st_uid == os.getuid():
                shutil.rmtree(folder)


def _try_lock(file: IO[bytes]) -> bool:
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


@contextmanager
def _removed_on_signals() -> Iterator[None]:
    """Handle those signals that the program leaves to their default, which ends it."""
    may_handle = threading.current_thread() is threading.main_thread()
    ours = [kind for kind in _SIGNALS if may_handle and signal.getsignal(kind) == signal.SIG_DFL]
    for kind in ours:
        signal.signal(kind, _remove_and_end)
    try:
        yield
    finally:
        for kind in ours:
            if signal.getsignal(kind) is _remove_and_end:
                signal.signal(kind, signal.SIG_DFL)


def _remove_and_end(kind: int, _frame: object) -> None:
    for folder, process in list(_process_of.items()):
        if process == os.getpid():
            with suppress(OSError):  # renamed first, so that workers can add no more to it
                shutil.rmtree(folder.rename(f"{folder}-ended"), ignore_errors=True)
    signal.signal(kind, signal.SIG_DFL)
    signal.raise_signal(kind)
    os._exit(128 + kind)  # a container's first process is spared the default
