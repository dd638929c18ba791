"""A campaign's calibration as bytes: a line of JSON that names the arrays, then their data.

`bidreplay calibrate` stores these, so they are part of the result format. They hold no pickle.
"""

import json
import math
from typing import Any

import numpy as np

from bidreplay.method.calibration import Calibration
from bidreplay.method.history import History


def encode(calibration: Calibration) -> bytes:
    parts = {name: part for name, part in vars(calibration).items() if name != "history"}
    parts |= vars(calibration.history)
    arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
    header = {
        "numbers": {name: part for name, part in parts.items() if name not in arrays},
        "arrays": [(name, array.dtype.str, array.shape) for name, array in arrays.items()],
    }
    return b"".join([json.dumps(header).encode(), b"\n", *(a.tobytes() for a in arrays.values())])


def decode(payload: bytes) -> Calibration:
    offset = payload.index(b"\n") + 1
    header = json.loads(payload[:offset])
    parts: dict[str, Any] = header["numbers"]
    for name, kind, shape in header["arrays"]:
        parts[name] = np.frombuffer(payload, kind, math.prod(shape), offset).reshape(shape).copy()
        offset += parts[name].nbytes
    history = History(
        **{name: parts.pop(name) for name in History.__dataclass_fields__ if name in parts}
    )
    return Calibration(history=history, **parts)
