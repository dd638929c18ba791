"""What a strategy bought in each hour, and in each value of the columns in `log.segments`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bidreplay.market.clearing import Ledger
from bidreplay.market.episode import Row
from bidreplay.market.sample import EpisodeSample
from bidreplay.method.jit import kernel
from bidreplay.settings.columns import HOUR, PART_OF_PERIOD


class SegmentTotals:
    """Splits the ledgers of one sample by segment."""

    def __init__(self, sample: EpisodeSample) -> None:
        self._sample, context = sample, sample.timetable.context
        name, hours = HOUR, context["hour"]
        if sample.timetable.times is None:
            name, hours = PART_OF_PERIOD, 24 * context["clock"]
        # Each row's position among a dimension's codes, and those codes.
        self._dimensions = {name: (np.minimum(hours.astype(np.int64), 23), np.arange(24))}
        for index, column in enumerate(sample.episode.config.log.segments):
            self._dimensions[column] = pd.factorize(context["segments"][:, index])

    def columns(self, ledger: Ledger) -> Iterator[Row]:
        """Yield the rows of `segment_totals` for each dimension, as columns."""
        if not ledger.wins:
            return
        outcomes, mean_order = self._sample.outcomes, self._sample.episode.mean_order
        entries = ledger.won, ledger.counts, ledger.payments, ledger.exposures
        for dimension, (positions, codes) in self._dimensions.items():
            used, wins, spend, conversions, gain = _sum_by_position(
                positions, len(codes), *entries, outcomes.rates, outcomes.gains
            )
            yield {
                "dimension": dimension,
                "code": codes[used],
                "wins": wins,
                "spend": spend,
                "conversions": conversions,
                "revenue": gain * (mean_order or np.nan),
            }


@kernel
def _sum_by_position(
    positions: np.ndarray,
    size: int,
    won: np.ndarray,
    counts: np.ndarray | int,
    payments: np.ndarray,
    exposures: np.ndarray | float,
    rates: np.ndarray,
    gains: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions that have any wins, and their wins, spend, conversions and gain."""
    count_of, exposure_of = np.broadcast_to(counts, len(won)), np.broadcast_to(exposures, len(won))
    wins, sums = np.zeros(size, np.int64), np.zeros((3, size))
    for entry, row in enumerate(won):
        position = positions[row]
        wins[position] += count_of[entry]
        sums[0, position] += payments[entry]
        sums[1, position] += rates[row] * exposure_of[entry]
        sums[2, position] += gains[row] * exposure_of[entry]
    used = np.flatnonzero(wins)
    return used, wins[used], sums[0][used], sums[1][used], sums[2][used]
