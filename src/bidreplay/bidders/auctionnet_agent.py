"""Runs an unchanged AuctionNet agent as a tick bidder."""

import inspect
import random
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from bidreplay.bidders.base import Episode, Tick, TickBidder, TickOutcome


def is_agent(candidate: object) -> bool:
    return callable(getattr(candidate, "bidding", None))


class AuctionNetAgent(TickBidder):
    feedback = ("payments", "prices", "conversions")  # what its histories hold

    def __init__(self, build: Callable[..., Any]) -> None:
        self.build = build

    def start(self, episode: Episode) -> None:
        # Agents draw from the global generators, so these must follow the run's seed too.
        seed = int(episode.random.integers(2**32))
        random.seed(seed)
        np.random.seed(seed)
        if "torch" in sys.modules:
            sys.modules["torch"].manual_seed(seed)

        facts = {"budget": episode.budget, "cpa": episode.target_cpa, "category": episode.category}
        accepted = inspect.signature(self.build).parameters
        self.agent = self.build(**{name: facts[name] for name in facts if name in accepted})
        for name, fact in {**facts, "remaining_budget": episode.budget}.items():
            setattr(self.agent, name, fact)
        self.agent.reset()
        self.histories: list[list[np.ndarray]] = [[], [], [], [], []]

    def bid(self, tick: Tick) -> np.ndarray:
        # As in AuctionNet, a NumPy float: agents divide by it, and at 0 that must not raise.
        self.agent.remaining_budget = np.float64(tick.remaining)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.agent.bidding(tick.number, tick.rates.copy(), tick.sigmas, *self.histories)

    def observe(self, tick: Tick, outcome: TickOutcome) -> None:
        won = outcome.won.astype(float)  # one slot, always exposed
        latest = (
            np.column_stack([tick.rates, tick.sigmas]),
            outcome.bids,
            np.column_stack([won, won, outcome.paid]),
            np.column_stack([won, outcome.converted]),
            # A price above all that the log saw is infinite, which no agent expects.
            np.where(np.isinf(outcome.prices), 2 * outcome.bids, outcome.prices),
        )
        for history, entry in zip(self.histories, latest, strict=True):
            history.append(entry)
