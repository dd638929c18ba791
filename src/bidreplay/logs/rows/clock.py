"""Times as nanoseconds since 1970, from epochs in any unit and from local clocks."""

from datetime import date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from bidreplay.method.times import DAY, to_local

NO_TIME = np.iinfo(np.int64).min
EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
QUARTER_HOUR = DAY // 96
_UNITS = np.array([10**9, 10**6, 10**3, 1])  # a second, and so on
_LATEST = 4_200_000_000  # in seconds: the year 2103
_DIGITS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%f"}


def nanoseconds(moment: datetime, zone: str) -> int:
    moment = moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(zone))
    return 1000 * ((moment - EPOCH) // timedelta(microseconds=1))


def from_numbers(values: np.ndarray, zone: str) -> np.ndarray:
    """Read numbers as times. What is not a time becomes NO_TIME.

    A number is a date in digits, or an epoch in s, ms, µs or ns, as its size tells.

    >>> set(from_numbers(np.array([1767486200, 1767486200000, 20260104002320]), "UTC").tolist())
    {1767486200000000000}
    """
    unit = _UNITS[np.searchsorted([10**11, 10**14, 10**17], values, side="right")]
    valid = (values >= 0) & (values // (10**9 // unit) < _LATEST)
    whole = np.where(valid, values, 0).astype(np.int64)
    keys = np.where(valid, whole * unit, NO_TIME)
    if values.dtype.kind == "f":
        keys += np.where(valid, np.round((values - whole) * unit, -3), 0).astype(np.int64)
    for digits, layout in _DIGITS.items():
        # As epochs, these would lie in the 1970s or after 2600.
        rows = (values >= 1990 * 10 ** (digits - 4)) & (values < 2100 * 10 ** (digits - 4))
        if rows.any():
            text = values[rows].astype(np.int64).astype(str)
            dates = pd.to_datetime(text, format=layout, errors="coerce")
            local = from_local(np.asarray(dates, "datetime64[ns]").view(np.int64), zone)
            keys[rows] = np.where(local == NO_TIME, keys[rows], local)
    return keys


def from_local(keys: np.ndarray, zone: str) -> np.ndarray:
    """Convert local times to UTC. An hour that repeats when clocks go back is read as the first."""
    if zone == "UTC":
        return keys
    local = pd.DatetimeIndex(keys.view("datetime64[ns]"))
    return local.tz_localize(zone, np.ones(len(keys), bool), "shift_forward").asi8


def days(keys: np.ndarray, zone: str) -> tuple[np.ndarray, list[str]]:
    """Return a code for each time, and the local date of each code, or "" for no time."""
    if zone != "UTC":
        keys = to_local(keys, zone)
    codes, numbers = pd.factorize(keys // DAY)
    return codes, [
        "" if number == NO_TIME // DAY else (date(1970, 1, 1) + timedelta(number)).isoformat()
        for number in numbers.tolist()
    ]
