"""This machine's disk. Paths are spelled as Spark spells them, so every engine records the same."""

import os
import shutil
import stat
import uuid
from pathlib import Path
from typing import BinaryIO

from bidreplay.filesystem import Entry, Storage, local_path


class LocalStorage(Storage):
    """The files of `file:` paths."""

    def resolve(self, location: str) -> str:
        plain = local_path(location)
        assert plain is not None
        return f"file:{Path(os.path.abspath(os.path.expanduser(plain))).as_posix()}"

    def entry(self, path: str) -> Entry | None:
        try:
            status = os.stat(_on_disk(path))
        except (FileNotFoundError, NotADirectoryError):
            return None
        is_folder, modified_ms = not stat.S_ISREG(status.st_mode), status.st_mtime_ns // 10**6
        return Entry(path, is_folder, status.st_size, modified_ms, status.st_ctime_ns)

    def children(self, folder: str) -> list[Entry]:
        try:
            names = os.listdir(_on_disk(folder))
        except (FileNotFoundError, NotADirectoryError):
            return []
        # A broken link, or another run's temporary file, is listed but is not there.
        return list(filter(None, (self.entry(f"{folder}/{name}") for name in names)))

    def open(self, path: str) -> BinaryIO:
        return open(_on_disk(path), "rb")

    def write(self, path: str, content: bytes) -> None:
        target = Path(_on_disk(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
        try:
            with open(temporary, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)

    def delete(self, path: str) -> None:
        target = Path(_on_disk(path))
        if target.is_dir() and not target.is_symlink():
            shutil.rmtree(target)
        else:
            target.unlink(missing_ok=True)


class LocalOrRemote(Storage):
    """Sends `file:` paths to this machine's disk, and all others to a session's file systems."""

    def __init__(self, remote: Storage) -> None:
        self._local, self._remote = LocalStorage(), remote

    def resolve(self, location: str) -> str:
        # As in Spark, an absolute path with no scheme is on the default file system.
        is_local = local_path(location) is not None and not location.startswith("/")
        return (self._local if is_local else self._remote).resolve(location)

    def entry(self, path: str) -> Entry | None:
        return self._of(path).entry(path)

    def match(self, pattern: str) -> list[Entry]:
        return self._of(pattern).match(pattern)

    def children(self, folder: str) -> list[Entry]:
        return self._of(folder).children(folder)

    def open(self, path: str) -> BinaryIO:
        return self._of(path).open(path)

    def write(self, path: str, content: bytes) -> None:
        self._of(path).write(path, content)

    def delete(self, path: str) -> None:
        self._of(path).delete(path)

    def _of(self, path: str) -> Storage:
        return self._local if path.startswith("file:") else self._remote


def _on_disk(path: str) -> str:
    return path.removeprefix("file:") or "/"
