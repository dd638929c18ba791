"""Logged auctions, and the market that an auction rule makes of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Rule(NamedTuple):
    kind: str = "second_price"  # or first_price or ecpm
    reserve: float = 0.0
    slots: tuple[float, ...] = (1.0,)  # each one's chance of being seen


@dataclass(frozen=True)
class Auctions:
    """One campaign's rows in auction order. A column that the log lacks is None."""

    pcvr: np.ndarray
    price: np.ndarray  # NaN where the log lacks it; once drawn, infinite above all that it saw
    sigma: np.ndarray | None = None
    conversion: np.ndarray | None = None  # NaN where it was not seen
    true_cvr: np.ndarray | None = None
    pctr: np.ndarray | None = None
    bid: np.ndarray | None = None
    step: np.ndarray | None = None
    field: np.ndarray | None = None  # a hash of the values of `calibration.fields`
    lower: np.ndarray | None = None  # a column for each of the second, third, ... rival bids
    auction_id: np.ndarray | None = None  # this and the next two are for a live market
    moment: np.ndarray | None = None
    outside_price: np.ndarray | None = None
    won: np.ndarray | None = None
    edge: np.ndarray | None = None  # of the logged bids, where a price was drawn outside them
    guess: np.ndarray | None = None  # the price, and where that is infinite, a likely one
    maturity: np.ndarray | None = None  # the share of a label that the row counts as

    def __len__(self) -> int:
        return len(self.pcvr)

    @property
    def finite_price(self) -> np.ndarray:
        """For scales and shares of the cost, never for an auction."""
        return self.price if self.guess is None else self.guess

    def take(self, rows: np.ndarray) -> "Auctions":
        return Auctions(**{name: c[rows] for name, c in vars(self).items() if c is not None})

    @staticmethod
    def pool(parts: Sequence["Auctions"]) -> "Auctions":
        if len(parts) == 1:
            return parts[0]
        names = [name for name, column in vars(parts[0]).items() if column is not None]
        return Auctions(**{n: np.concatenate([getattr(p, n) for p in parts]) for n in names})


@dataclass(frozen=True)
class Market:
    """What bidders bid against. Every strategy of an episode meets the same one."""

    ladder: np.ndarray  # the least bid that wins each slot, a row for each auction
    next_bids: np.ndarray  # the best rival bid that wins no slot; with one slot, the price
    click_rates: np.ndarray
    clicked: np.ndarray  # only a clicked win counts; always true outside `ecpm`
    converted: np.ndarray  # drawn from the true rate, for bidders that learn from conversions
    seen_slots: np.ndarray  # drawn: how many of the slots would be seen
    first_price: bool
    slots: tuple[float, ...]

    @property
    def prices(self) -> np.ndarray:
        """The least winning bids."""
        return self.ladder[:, -1]


def click_rates(auctions: Auctions, rule: Rule) -> np.ndarray:
    if rule.kind != "ecpm":
        return np.ones(len(auctions))
    assert auctions.pctr is not None
    return auctions.pctr


def bid_reach(auctions: Auctions, rule: Rule) -> np.ndarray:
    """The price that each logged bid meets."""
    bids = np.zeros(len(auctions)) if auctions.bid is None else auctions.bid
    return bids * (1000 * click_rates(auctions, rule)) if rule.kind == "ecpm" else bids


def as_bids(prices: np.ndarray, auctions: Auctions, rule: Rule) -> np.ndarray:
    """Infinite where no bid wins: under `ecpm`, where pctr is 0."""
    if rule.kind != "ecpm":
        return prices
    pctr = click_rates(auctions, rule)
    return np.divide(prices, 1000 * pctr, out=np.full(len(prices), np.inf), where=pctr > 0)


def least_winning_bids(auctions: Auctions, rule: Rule) -> np.ndarray:
    prices = as_bids(auctions.price, auctions, rule)
    if auctions.won is not None and auctions.bid is not None and len(rule.slots) == 1:
        # Ties and rounding go as they went in the log.
        won, bids = auctions.won, auctions.bid
        prices = np.where(
            won, np.minimum(prices, bids), np.maximum(prices, np.nextafter(bids, np.inf))
        )
    return np.maximum(prices, rule.reserve) if rule.reserve else prices


def rival_bids(auctions: Auctions, rule: Rule, count: int) -> np.ndarray:
    """The least bids that reach the best `count` rivals. The last that is known stands in."""
    columns = [least_winning_bids(auctions, rule)]
    for prices in () if auctions.lower is None else auctions.lower.T[: count - 1]:
        columns.append(np.maximum(as_bids(prices, auctions, rule), rule.reserve))
    return (
        columns[0][:, None]
        if count == 1
        else np.column_stack([*columns, *columns[-1:] * count][:count])
    )


def slot_steps(ladder: np.ndarray, slots: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The exposure and the payment that reaching each slot adds to the slot below it."""
    exposures = np.array(slots)
    with np.errstate(invalid="ignore"):
        payments = -np.diff(ladder * exposures, axis=1, append=0)
    return np.broadcast_to(-np.diff(exposures, append=0), ladder.shape), payments


def cost_of_winning_all(auctions: Auctions, rule: Rule) -> float:
    """The expected cost with no reserve, so that a reserve moves no budget and no target."""
    return float(auctions.finite_price.sum()) / (1000 if rule.kind == "ecpm" else 1)


def open_market(
    auctions: Auctions,
    true_rates: np.ndarray,
    rule: Rule,
    stream_for: Callable[[str], np.random.Generator],
) -> Market:
    rows = len(auctions)
    pctr = click_rates(auctions, rule)
    slots = len(rule.slots)
    rivals = rival_bids(auctions, rule, slots + (slots > 1))
    converted = stream_for("conversions").random(rows) < true_rates
    seen = np.ones(rows, np.int8)
    if rule.slots != (1.0,):
        draws = stream_for("exposures").random(rows)
        seen = np.searchsorted(-np.array(rule.slots), -draws).astype(np.int8)
    clicked = np.ones(rows, bool)
    if rule.kind == "ecpm":
        clicked = stream_for("clicks").random(rows) < pctr
    return Market(
        ladder=np.ascontiguousarray(rivals[:, :slots]),
        next_bids=np.ascontiguousarray(rivals[:, -1]),
        seen_slots=seen,
        slots=rule.slots,
        click_rates=pctr,
        clicked=clicked,
        converted=converted,
        first_price=rule.kind == "first_price",
    )


def tick_bounds(auctions: Auctions, slices: int) -> np.ndarray:
    """Where each tick starts, then the end: from `step`, or else equal slices."""
    rows = len(auctions)
    if auctions.step is None:
        return np.unique(np.arange(slices + 1) * rows // slices)
    changes = np.flatnonzero(auctions.step[1:] != auctions.step[:-1]) + 1
    return np.concatenate([[0], changes, [rows]])
