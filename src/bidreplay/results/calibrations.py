"""A campaign's calibration as bytes: a line of JSON that names the arrays, then their data.

`bidreplay calibrate` stores these, so they are part of the result format. They hold no pickle.
"""

import json
import math
from typing import Any

import numpy as np
import pyarrow as pa

from bidreplay.method.calibration import Calibration
from bidreplay.method.history import History
from bidreplay.method.landscape import CensoringIntervals

TABLE = "calibration"
SCHEMA = pa.schema([("campaign", pa.string()), ("payload", pa.binary())])
# The format keeps the censoring intervals as three rows of one array, under this name.
_INTERVALS = "price_evidence"
_NO_LOWER_LIMIT = -1


def table_rows(blocks: pa.RecordBatch) -> pa.RecordBatch:
    """Return the rows of the `calibration` table that these blocks hold."""
    return blocks.select(SCHEMA.names)


def encode(calibration: Calibration) -> bytes:
    parts = dict(vars(calibration))
    history, intervals = parts.pop("history"), parts.pop("price_intervals")
    low = np.where(np.isneginf(intervals.low), _NO_LOWER_LIMIT, intervals.low)
    parts |= {_INTERVALS: np.stack([intervals.pcvr, low, intervals.high]), **vars(history)}
    arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
    header = {
        "numbers": {name: part for name, part in parts.items() if name not in arrays},
        "arrays": [(name, array.dtype.str, array.shape) for name, array in arrays.items()],
    }
    return b"".join(
        [json.dumps(header).encode(), b"\n", *(array.tobytes() for array in arrays.values())]
    )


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
    pcvr, low, high = parts.pop(_INTERVALS, np.empty((3, 0)))
    intervals = CensoringIntervals(pcvr, np.where(low == _NO_LOWER_LIMIT, -np.inf, low), high)
    return Calibration(history=history, price_intervals=intervals, **parts)
