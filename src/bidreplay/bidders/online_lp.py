"""The online LP baseline: spend what is left as the calibration period would have allowed."""

from dataclasses import dataclass

import numpy as np

from bidreplay.bidders.base import Episode, Tick, TickBidder
from bidreplay.method.auctions import slot_steps
from bidreplay.settings.config import Positive


@dataclass
class OnlineLp(TickBidder):
    cap: Positive = 1.5

    feedback = ("payments", "history")

    def start(self, episode: Episode) -> None:
        past = episode.history
        assert past is not None
        shape = past.ladder.shape
        values, clock = (np.broadcast_to(own[:, None], shape) for own in (past.values, past.clock))
        # The forecast is of an episode as long as this one.
        weights = past.click_rates * past.weights * episode.auctions / (past.weights.sum() or 1)
        with np.errstate(invalid="ignore"):  # an infinite price with no chance of a click
            costs = slot_steps(past.ladder, episode.slots)[1] * weights[:, None]
        within = past.ladder < self.cap * values
        ratios = past.ladder[within] / values[within]
        order = np.argsort(ratios)
        self.ratios, self.costs, self.clock = (
            ratios[order],
            costs[within][order],
            clock[within][order],
        )
        self.share_at_cap = 0.0
        self.ticks = episode.ticks
        self.calibrated = len(past.prices) > 0

    def bid(self, tick: Tick) -> np.ndarray:
        if not self.calibrated:
            return min(1.0, self.cap) * tick.values
        to_come = self.clock >= tick.number / self.ticks
        last = np.searchsorted(np.cumsum(self.costs * to_come), tick.remaining)
        self.share_at_cap += (
            (last == len(self.ratios) and tick.remaining > 0)
            * len(tick.values)
            / self.episode.auctions
        )
        return (self.ratios[last] if last < len(self.ratios) else self.cap) * tick.values
