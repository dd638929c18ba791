"""Times as nanoseconds since 1970."""

import numpy as np
import pandas as pd

SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
DAY_SECONDS = DAY // SECOND


def to_local(times: np.ndarray, zone: str) -> np.ndarray:
    """Return what the zone's clocks showed at these times."""
    moments = pd.DatetimeIndex(times.view("datetime64[ns]"), tz="UTC")
    return moments.tz_convert(zone).tz_localize(None).asi8
