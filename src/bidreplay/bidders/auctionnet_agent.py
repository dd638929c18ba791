"""Runs an unchanged AuctionNet agent as a tick bidder, as AuctionNet's own simulator would."""

import inspect
import random
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bidreplay.bidders.base import Episode, Tick, TickBidder, TickOutcome

FACTS = ("budget", "cpa", "category")


def is_agent(candidate: object) -> bool:
    return callable(getattr(candidate, "bidding", None))


def facts_needed(build: Callable[..., Any]) -> list[str]:
    """Those that it can't be built without. The others are set once it is."""
    accepted = inspect.signature(build).parameters
    return [n for n in FACTS if n in accepted and accepted[n].default is inspect.Parameter.empty]


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


@contextmanager
def restoring_global_generators() -> Iterator[None]:
    """Agents draw from the global generators, which the caller gets back as they were."""
    torch = sys.modules.get("torch")
    before = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])
        if torch:
            torch.set_rng_state(before[2])


def build_seeded(build: Callable[[], Any], seed: int) -> Any:
    had_torch = "torch" in sys.modules
    seed_globals(seed)
    built = build()
    # It imported torch itself, too late to be seeded.
    return built if had_torch or "torch" not in sys.modules else build_seeded(build, seed)


class AuctionNetAgent(TickBidder):
    feedback = ("payments", "prices", "conversions")  # what its histories hold

    def __init__(self, build: Callable[..., Any], configured: Collection[str] = ()) -> None:
        self.build, self.configured = build, configured

    def start(self, episode: Episode) -> None:
        facts = dict(
            zip(FACTS, (episode.budget, episode.target_cpa, episode.category), strict=True)
        )
        needed = {name: facts[name] for name in facts_needed(self.build)}
        self.agent = build_seeded(lambda: self.build(**needed), int(episode.random.integers(2**32)))
        for name, fact in {**facts, "remaining_budget": episode.budget}.items():
            if name not in self.configured or "budget" in name:
                setattr(self.agent, name, fact)
        self.agent.reset()
        self.histories: list[list[np.ndarray]] = [[], [], [], [], []]

    def bid(self, tick: Tick) -> np.ndarray:
        # As in AuctionNet, a NumPy float: agents divide by it, and at 0 that must not raise.
        self.agent.remaining_budget = np.float64(tick.remaining)
        with np.errstate(divide="ignore", invalid="ignore"):
            bids = self.agent.bidding(tick.number, tick.rates.copy(), tick.sigmas, *self.histories)
        self.given = np.array(bids)
        return self.given

    def observe(self, tick: Tick, outcome: TickOutcome) -> None:
        costs = outcome.paid / np.where(outcome.won, outcome.exposures, 1)
        least = outcome.prices
        if len(self.episode.slots) > 1:  # the best bid left with no slot, which may be its own
            lost = np.maximum(outcome.next_bids, np.minimum(outcome.bids, least))
            least = np.where(outcome.won, least, lost)
        latest = (
            np.column_stack([tick.rates, tick.sigmas]),
            self.given.astype(float),
            np.column_stack([outcome.won, outcome.slots, costs]),
            np.column_stack([outcome.seen, outcome.converted]).astype(float),
            # A price above all that the log saw is infinite, which no agent expects.
            np.where(np.isinf(least), 2 * outcome.bids, least),
        )
        for history, entry in zip(self.histories, latest, strict=True):
            history.append(entry)
