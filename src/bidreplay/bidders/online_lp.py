"""The online LP baseline: spend what is left as the calibration period would have allowed."""

from dataclasses import dataclass

import numpy as np

from bidreplay.bidders.base import Episode, Tick, TickBidder
from bidreplay.settings.config import Positive


@dataclass
class OnlineLp(TickBidder):
    cap: Positive = 1.5

    feedback = ("payments", "history")

    def start(self, episode: Episode) -> None:
        past = episode.history
        assert past is not None
        rows = np.flatnonzero(past.prices < self.cap * past.values)
        rows = rows[np.argsort(past.prices[rows] / past.values[rows])]
        self.ratios = past.prices[rows] / past.values[rows]
        self.costs = past.prices[rows] * past.click_rates[rows] * past.weights[rows]
        self.clock = past.clock[rows]
        self.ticks = episode.ticks
        self.calibrated = len(past.prices) > 0

    def bid(self, tick: Tick) -> np.ndarray:
        if not self.calibrated:
            return min(1.0, self.cap) * tick.values
        to_come = self.clock >= tick.number / self.ticks
        last = np.searchsorted(np.cumsum(self.costs * to_come), tick.remaining)
        return (self.ratios[last] if last < len(self.ratios) else self.cap) * tick.values
