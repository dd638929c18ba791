"""On one machine, payloads stay in scratch files, and a block only says where its payload is.

Workers then share rows through the page cache, and the engine moves a few bytes for each block.
"""

import struct
import tempfile
import uuid
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import numpy as np
import pyarrow as pa

from bidreplay.engines.scratch_folder import scratch_folder
from bidreplay.errors import BidreplayError
from bidreplay.logs.rows import blocks

_MOST_OPEN_FILES = 100  # macOS allows a process 256
_LOCATION = np.dtype([("file", "V16"), ("start", "<i8"), ("size", "<i8")])
_LOCATION_FIELDS = struct.Struct("<16sqq")


@dataclass(frozen=True)
class Scratch:
    """A folder of payloads that every worker can reach."""

    folder: str

    @classmethod
    def create(cls, cleanup: ExitStack, parent: str | None = None) -> "Scratch":
        try:
            return cls(str(cleanup.enter_context(scratch_folder(parent))))
        except OSError as error:
            raise _unwritable(parent or tempfile.gettempdir(), error) from None

    def store(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Write the payloads to a new file. Returns the blocks, with locations for payloads."""
        data, bounds = blocks.payload_bytes(batch)
        name = uuid.uuid4()
        try:
            Path(self.folder, name.hex).write_bytes(data.data)
        except OSError as error:
            raise _unwritable(self.folder, error) from None
        locations = np.empty(len(batch), _LOCATION)
        locations["file"] = np.void(name.bytes)
        locations["start"], locations["size"] = bounds[:-1], np.diff(bounds)
        payloads = blocks.payloads(locations, np.arange(len(batch) + 1))
        return blocks.with_columns(batch, payload=payloads)

    @staticmethod
    def sizes(locations: Iterable[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(locations), _LOCATION)["size"]

    def read(self, locations: Iterable[bytes]) -> np.ndarray:
        with self.reader() as reader:
            return reader.read(locations)

    def reader(self) -> "closing[ScratchReader]":
        return closing(ScratchReader(self.folder))


class ScratchReader:
    """Keeps files open between reads, since each of many small episodes needs the same ones."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._files: dict[bytes, FileIO] = {}

    def read(self, locations: Iterable[bytes]) -> np.ndarray:
        """Return the payloads at these locations end to end, as bytes."""
        parts = list(map(_LOCATION_FIELDS.unpack, locations))
        joined, done = np.empty(sum([size for _, _, size in parts]), np.uint8), 0
        space = joined.data
        for name, start, size in parts:
            file = self._files.get(name) or self._open(name)
            file.seek(start)
            done += file.readinto(space[done : done + size])
        return joined[:done]

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()

    def _open(self, name: bytes) -> FileIO:
        if len(self._files) == _MOST_OPEN_FILES:
            self._files.popitem()[1].close()  # the newest, since episodes read them in one order
        self._files[name] = FileIO(f"{self._folder}/{name.hex()}")
        return self._files[name]


def _unwritable(folder: str, error: OSError) -> BidreplayError:
    return BidreplayError(
        f"can't write to the scratch folder {folder}: {error.strerror}. Free some space, or move "
        "it with TMPDIR (on Spark, with spark.local.dir)"
    )
