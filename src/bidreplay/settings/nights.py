"""Which days a nightly run covers."""

from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from bidreplay.errors import InputError
from bidreplay.settings.config import Config


def nights(first: date | None, last: date | None, time_zone: str, now: datetime) -> list[date]:
    """Return the days from `first` to `last`.

    `last` defaults to yesterday in the time zone, and `first` to `last`.
    """
    yesterday = now.astimezone(ZoneInfo(time_zone)).date() - timedelta(1)
    last = last or yesterday
    first = first or last
    if first > last:
        raise InputError(f"the range of dates runs backwards, from {first} to {last}")
    return [first + timedelta(days) for days in range((last - first).days + 1)]


def config_for(night: date, config: Config) -> Config:
    before = range(config.nightly.calibration_days, 0, -1)
    calibrate = [(night - timedelta(days)).isoformat() for days in before]
    return config.replace("periods", calibrate=calibrate, test=[night.isoformat()])
