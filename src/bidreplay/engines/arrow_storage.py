"""Files as Arrow reaches them, with no JVM: for the local engine and Spark Connect clients."""

import os
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
from pyarrow import fs

from bidreplay.errors import InputError
from bidreplay.filesystem import Entry, Storage, expand_braces, glob_matches, local_path

_S3_OPTIONS = {
    "endpoint_override": "fs.s3a.endpoint",
    "region": "fs.s3a.endpoint.region",
    "access_key": "fs.s3a.access.key",
    "secret_key": "fs.s3a.secret.key",
    "session_token": "fs.s3a.session.token",
}


class ArrowStorage(Storage):
    """Paths are spelled as Spark spells them, so that every engine records the same inputs.

    `hadoop_setting` looks up a Spark session's settings for S3.
    """

    def __init__(self, hadoop_setting: Callable[[str], str | None] = lambda key: None) -> None:
        self._setting = hadoop_setting
        self._systems: dict[str, tuple[fs.FileSystem, str]] = {"file:": (fs.LocalFileSystem(), "")}

    def resolve(self, location: str) -> str:
        if (plain := local_path(location)) is not None:
            return f"file:{Path(os.path.abspath(os.path.expanduser(plain))).as_posix()}"
        try:
            self._find(location)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"can't open {location} through Spark Connect: {error}") from None
        return location.rstrip("/")

    def exists(self, path: str) -> bool:
        return self._entry(path) is not None

    def match(self, pattern: str) -> list[Entry]:
        if entry := self._entry(pattern):
            return [entry]
        if not re.search(r"[*?\[{\\]", pattern):
            return []
        matches = []
        for choice in expand_braces(pattern):
            parent, _, name = choice.rpartition("/")
            for folder in self.match(parent):
                children = self.children(folder.path)
                matches += [child for child in children if glob_matches(child.name, name)]
        return matches

    def children(self, folder: str) -> list[Entry]:
        system, inner = self._find(folder)
        if not (entry := self._entry(folder)) or not entry.is_folder:
            return []
        found = system.get_file_info(fs.FileSelector(inner))
        # A broken link, or another run's temporary file, is listed but is not there.
        present = (info for info in found if info.type != fs.FileType.NotFound)
        return [_as_entry(f"{folder}/{info.base_name}", info) for info in present]

    def open(self, path: str) -> BinaryIO:
        system, inner = self._find(path)
        return open(inner, "rb") if path.startswith("file:") else system.open_input_file(inner)

    def write(self, path: str, content: bytes) -> None:
        system, inner = self._find(path)
        if path.startswith("file:"):
            _replace_locally(inner, content)
            return
        with system.open_output_stream(inner, compression=None) as stream:
            stream.write(content)

    def delete(self, path: str) -> None:
        if entry := self._entry(path):
            system, inner = self._find(path)
            (system.delete_dir if entry.is_folder else system.delete_file)(inner)

    def _entry(self, path: str) -> Entry | None:
        system, inner = self._find(path)
        info = system.get_file_info(inner)
        return None if info.type == fs.FileType.NotFound else _as_entry(path, info)

    def _find(self, path: str) -> tuple[fs.FileSystem, str]:
        root = "file:" if path.startswith("file:") else "/".join(path.split("/", 3)[:3])
        if root not in self._systems:
            if re.match(r"s3[an]?:", root):
                options = {name: self._setting(key) for name, key in _S3_OPTIONS.items()}
                self._systems[root] = fs.S3FileSystem(**options), root.rpartition("/")[2]
            else:
                self._systems[root] = fs.FileSystem.from_uri(f"{root}/")
        system, prefix = self._systems[root]
        return system, prefix.rstrip("/") + path[len(root) :]


def _as_entry(path: str, info: fs.FileInfo) -> Entry:
    return Entry(path, not info.is_file, info.size or 0, (info.mtime_ns or 0) // 10**6)


def _replace_locally(path: str, content: bytes) -> None:
    target = Path(path)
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
