"""What the rest of the code asks of a file system."""

import os
import re
import uuid
from abc import ABC, abstractmethod
from fnmatch import fnmatchcase
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import unquote, urlsplit

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


class Entry(NamedTuple):
    path: str
    is_folder: bool
    size: int
    modified_ms: int

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


def has_scheme(location: str) -> bool:
    return bool(_SCHEME.match(location))


def local_path(location: str) -> str | None:
    """The path that a plain path or a file: URI names; None for any other URI."""
    if location.startswith("file:"):
        return unquote(
            urlsplit(location, allow_fragments=False)._replace(scheme="", netloc="").geturl()
        )
    return None if has_scheme(location) else location


def glob_matches(name: str, glob: str) -> bool:
    if braces := re.search(r"\{([^{}]*)\}", glob):
        before, after = glob[: braces.start()], glob[braces.end() :]
        return any(glob_matches(name, before + option + after) for option in braces[1].split(","))
    return name == glob or fnmatchcase(name, glob)


def replace_locally(path: str, content: bytes) -> None:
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


class Storage(ABC):
    """Only `resolve` takes what a user typed. The other methods take what it returns."""

    @abstractmethod
    def resolve(self, location: str) -> str: ...

    @abstractmethod
    def exists(self, path: str) -> bool: ...

    @abstractmethod
    def children(self, folder: str) -> list[Entry]:
        """Empty if there is no such folder."""

    @abstractmethod
    def open(self, path: str) -> BinaryIO: ...

    @abstractmethod
    def write(self, path: str, content: bytes) -> None:
        """Readers see the old file or the whole new one, whenever the writer dies."""

    @abstractmethod
    def delete(self, path: str) -> None: ...

    def match(self, pattern: str) -> list[Entry]:
        """What a glob matches."""
        raise NotImplementedError

    def canonical(self, path: str) -> str:
        """One name for a file, whichever link led to it."""
        return f"file:{os.path.realpath(path[5:])}" if path.startswith("file:") else path

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def display(self, path: str) -> str:
        """The path as a person would type it."""
        return path.removeprefix("file:")
