"""On one machine, rows stay in files on its disk, and a block only says where they are.

Spark then caches and shuffles a few bytes for each block, and its JVM never copies a row.
"""

import struct
import uuid
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa

_PLACE = np.dtype([("file", "V16"), ("start", "<i8"), ("bytes", "<i8")])


def write(folder: str, data: np.ndarray, bounds: np.ndarray) -> pa.Array:
    """A place for each run of bytes."""
    name, places = uuid.uuid4(), np.empty(len(bounds) - 1, _PLACE)
    Path(folder, name.hex).write_bytes(data.data)
    places["file"], places["start"] = np.void(name.bytes), bounds[:-1]
    places["bytes"] = np.diff(bounds)
    return pa.array(places.view("V32").tolist(), pa.binary())


def read(folder: str, places: Iterable[bytes]) -> np.ndarray:
    parts = [struct.unpack("<16sqq", place) for place in places]
    joined, done = np.empty(sum(part[2] for part in parts), np.uint8), 0
    for name, start, size in parts:
        with open(f"{folder}/{name.hex()}", "rb", buffering=0) as file:
            file.seek(start)
            done += file.readinto(joined[done : done + size].data)
    return joined[:done]
