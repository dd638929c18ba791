"""Collects conversion delays during the scan, and turns them into label maturity."""

import numpy as np

from bidreplay.logs.rows.clock import NO_TIME
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.method import maturity
from bidreplay.method.maturity import MINUTE, Maturity

_ROW_BUCKET = 15 * MINUTE


def note_delays(notes: ScanNotes, time: np.ndarray, arrival: np.ndarray, as_of: int | None) -> None:
    """Count the delays of all rows read, in any period, since old rows show the long delays."""
    notes.latest = int(max(notes.latest, time.max(initial=0), arrival.max(initial=0)))
    came = (time > 0) & (arrival != NO_TIME) & (arrival >= time)
    if as_of is not None:
        came &= arrival <= as_of
    notes.add_histogram("delays", maturity.delay_buckets(arrival[came] - time[came]))
    notes.add_histogram("converting minutes", time[came] // MINUTE)


def note_ages(notes: ScanNotes, period: str, time: np.ndarray) -> None:
    notes.add_histogram(f"times of {period}", time // _ROW_BUCKET)


def find_maturity(notes: ScanNotes, as_of: int | None, by_hand: dict[float, float]) -> Maturity:
    as_of = notes.latest if as_of is None else as_of
    if by_hand:
        return maturity.from_settings(as_of, by_hand)
    return maturity.estimate(
        as_of, notes.histogram("delays"), notes.histogram("converting minutes")
    )


def mean_maturity(notes: ScanNotes, curve: Maturity, period: str) -> float:
    if not (times := notes.histogram(f"times of {period}")):
        return 1.0
    middles = np.array(list(times)) * _ROW_BUCKET + _ROW_BUCKET // 2
    return float(np.average(curve.of(middles), weights=list(times.values())))


def may_run_longer(notes: ScanNotes, curve: Maturity) -> bool:
    """Return whether conversions were still coming at the oldest age that the log can show."""
    if not (minutes := notes.histogram("converting minutes")):
        return False
    oldest = min(minutes) * MINUTE
    return bool(curve.of(np.array([oldest + (curve.as_of - oldest) // 5]))[0] < 0.99)
