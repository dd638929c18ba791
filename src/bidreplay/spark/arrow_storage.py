"""Files as Arrow reaches them, for a Spark Connect client, which has no JVM."""

import os
import re
from collections.abc import Callable
from typing import BinaryIO

import pyarrow as pa
from pyarrow import fs

from bidreplay.errors import InputError
from bidreplay.filesystem import Entry, Storage, glob_matches, local_path, replace_locally

_S3_OPTIONS = {
    "endpoint_override": "fs.s3a.endpoint",
    "region": "fs.s3a.endpoint.region",
    "access_key": "fs.s3a.access.key",
    "secret_key": "fs.s3a.secret.key",
    "session_token": "fs.s3a.session.token",
}


class ArrowStorage(Storage):
    """Paths are spelled as Spark takes them. A local one must be the server's too."""

    def __init__(self, hadoop_setting: Callable[[str], str | None]) -> None:
        self._setting = hadoop_setting
        self._systems: dict[str, tuple[fs.FileSystem, str]] = {"file:": (fs.LocalFileSystem(), "")}

    def resolve(self, location: str) -> str:
        if (plain := local_path(location)) is not None:
            return f"file:{os.path.abspath(os.path.expanduser(plain))}"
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
        parent, _, name = pattern.rpartition("/")
        if not re.search(r"[*?\[{]", pattern):
            return []
        children = (child for own in self.match(parent) for child in self.children(own.path))
        return [child for child in children if glob_matches(child.name, name)]

    def children(self, folder: str) -> list[Entry]:
        system, inner = self._find(folder)
        if not (entry := self._entry(folder)) or not entry.is_folder:
            return []
        found = system.get_file_info(fs.FileSelector(inner))
        return [_as_entry(f"{folder}/{info.base_name}", info) for info in found]

    def open(self, path: str) -> BinaryIO:
        system, inner = self._find(path)
        return system.open_input_file(inner)

    def write(self, path: str, content: bytes) -> None:
        system, inner = self._find(path)
        if path.startswith("file:"):
            replace_locally(inner, content)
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
