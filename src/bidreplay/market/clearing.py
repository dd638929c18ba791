"""What a win costs, how it is booked and what its bidder is told. Both loops are built of these."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from bidreplay.bidders.base import Outcome

# Rounding in the running budget must not decide the last wins, or the currency would.
BUDGET_ROUNDING = 1e-12
inlined = numba.njit(inline="always", error_model="numpy")


class Ledger:
    """One strategy's accounts over one episode."""

    def __init__(
        self, rows: int, budget: float, slots: tuple[float, ...], record_bids: bool
    ) -> None:
        self.budget = self.remaining = float(budget)
        self.slots = slots
        self.wins = 0
        self.compile_seconds = 0.0
        self.offers = np.empty(rows if record_bids else 0)  # bids before the cap ...
        self.bids = np.empty(rows if record_bids else 0)  # ... and after
        self.book = new_book(rows)

    @property
    def won(self) -> np.ndarray:
        """The positions of the auctions that were won."""
        return self.book[0][: self.wins]

    @property
    def payments(self) -> np.ndarray:
        return self.book[1][: self.wins]

    @property
    def taken(self) -> np.ndarray:
        """The slot of each win, from 1."""
        return self.book[2][: self.wins]

    @property
    def exposures(self) -> np.ndarray | float:
        return self.slots[0] if len(self.slots) == 1 else np.array(self.slots)[self.taken - 1]

    @property
    def spend(self) -> float:
        return min(float(self.payments.sum()), self.budget)

    def gained(self, rates: np.ndarray) -> float:
        return float((rates[self.won] * self.exposures).sum())


def new_book(rows: int) -> tuple[np.ndarray, ...]:
    """Room for each win's auction, payment and slot."""
    return np.empty(rows, np.int64), np.empty(rows), np.empty(rows, np.int8)


@inlined
def capped(offer: float, remaining: float, rounding: float) -> float:
    """The highest price that an offer reaches; below 0 if it is no bid."""
    return min(offer, remaining + rounding) if min(offer, remaining) > 0 else -1.0


@inlined
def charge(
    offer: float,
    price: float,
    exposure: float,
    first_price: bool,
    remaining: float,
    rounding: float,
) -> tuple[float, float]:
    """The expected payment for a slot, and what is then left."""
    paid = exposure * min(offer if first_price else price, remaining)
    return paid, remaining - paid if remaining - paid > rounding else 0.0


@lru_cache(maxsize=128)
def teller(feedback: tuple[str, ...], slots: tuple[float, ...]) -> Callable[..., Outcome]:
    """Makes an outcome with None for all that the bidder did not declare."""
    sees_prices, sees_clicks = "prices" in feedback, "clicks" in feedback
    told_prices, sees_conversions = (
        sees_prices or "win_prices" in feedback,
        "conversions" in feedback,
    )
    sees_exposures, exposures = sees_conversions or "exposures" in feedback, np.array([0.0, *slots])
    only = slots[0] if len(slots) == 1 else 0.0

    @numba.njit(error_model="numpy")
    def tell(
        slot: int,
        paid: float,
        bid: float,
        ladder: Any,
        next_bid: float,
        clicked: bool,
        converted: bool,
        seen_slots: int,
    ) -> Outcome:
        won = slot > 0
        seen = won and slot <= seen_slots
        price = ladder[-1] if sees_prices else ladder[max(slot - 1, 0)] if won else np.nan
        return Outcome(
            won,
            paid,
            price if told_prices else None,
            clicked if sees_clicks else None,
            (seen and converted) if sees_conversions else None,
            only * won if only else exposures[slot],
            slot,
            bid,
            ladder if sees_prices else None,
            next_bid if sees_prices else None,
            seen if sees_exposures else None,
        )

    return tell
