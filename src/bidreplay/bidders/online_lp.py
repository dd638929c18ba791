"""The online linear programming (LP) baseline."""

from dataclasses import dataclass

import numpy as np

from bidreplay.bidders.base import Episode, Tick, TickBidder
from bidreplay.method.auctions import slot_steps
from bidreplay.settings.config import Positive


@dataclass
class OnlineLp(TickBidder):
    """Bids the multiplier that would have spent the remaining budget in calibration.

    It solves that linear program again at each tick, over the time of day still to come.
    """

    cap: Positive = 1.5

    feedback = ("payments", "history")
    bids_uniformly = True

    def start(self, episode: Episode) -> None:
        past = episode.history
        assert past is not None
        shape = past.ladder.shape
        values = np.broadcast_to(past.values[:, None], shape)
        clock = np.broadcast_to(past.clock[:, None], shape)
        # The forecast is of an episode as long as this one.
        weights = past.click_rates * past.weights * episode.auctions / (past.weights.sum() or 1)
        with np.errstate(invalid="ignore"):  # an infinite price with no chance of a click
            costs = slot_steps(past.ladder, episode.slots)[1] * weights[:, None]
        within = past.ladder < self.cap * values
        ratios = past.ladder[within] / values[within]
        order = np.argsort(ratios)
        self.ratios = ratios[order]
        self.costs, self.clock = costs[within][order], clock[within][order]
        self.share_at_cap = 0.0
        self.ticks = episode.ticks
        self.calibrated = len(past.prices) > 0

    def bid(self, tick: Tick) -> np.ndarray:
        if not self.calibrated:
            return min(1.0, self.cap) * tick.values
        to_come = self.clock >= tick.number / self.ticks
        last = np.searchsorted(np.cumsum(self.costs * to_come), tick.remaining)
        if last < len(self.ratios):
            return self.ratios[last] * tick.values
        if tick.remaining > 0:
            self.share_at_cap += len(tick.values) / self.episode.auctions
        return self.cap * tick.values
