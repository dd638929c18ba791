"""What a strategy bought in each hour, and in each value of the columns in `log.segments`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bidreplay.market.clearing import Ledger
from bidreplay.market.episode import Row
from bidreplay.market.sample import EpisodeSample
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
        won, outcomes, exposures = ledger.won, self._sample.outcomes, ledger.exposures
        mean_order = self._sample.episode.mean_order
        amounts = {"spend": ledger.payments, "conversions": outcomes.rates[won] * exposures}
        if mean_order:
            amounts["revenue"] = mean_order * outcomes.gains[won] * exposures
        counts = None if isinstance(ledger.counts, int) else ledger.counts
        for dimension, (positions, codes) in self._dimensions.items() if len(won) else ():
            of_wins = positions[won]
            wins = np.bincount(of_wins, counts)
            used = np.flatnonzero(wins)
            sums = {name: np.bincount(of_wins, amount)[used] for name, amount in amounts.items()}
            yield {
                "dimension": dimension,
                "code": codes[used],
                "wins": wins[used].astype(np.int64),
                "revenue": np.full(len(used), np.nan),
                **sums,
            }
