"""The local disk, with no JVM."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from bidreplay.errors import InputError
from bidreplay.filesystem import Entry, Storage, local_path, replace_locally


class LocalStorage(Storage):
    def resolve(self, location: str) -> str:
        path = local_path(location)
        if path is None:
            raise InputError(f"{location} is not a local folder; pass a Spark session to open it")
        return Path(os.path.abspath(os.path.expanduser(path))).as_posix()

    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def children(self, folder: str) -> list[Entry]:
        entries = []
        for child in Path(folder).iterdir() if os.path.isdir(folder) else ():
            with suppress(FileNotFoundError):  # another run's temporary file
                facts = child.stat()
                entries.append(
                    Entry(
                        child.as_posix(), child.is_dir(), facts.st_size, int(facts.st_mtime * 1000)
                    )
                )
        return entries

    def open(self, path: str) -> BinaryIO:
        return open(path, "rb")

    def write(self, path: str, content: bytes) -> None:
        replace_locally(path, content)

    def delete(self, path: str) -> None:
        if os.path.isdir(path):
            shutil.rmtree(path)
        else:
            Path(path).unlink(missing_ok=True)
