"""What a log's cells mean, where only the whole log can tell. It is known after the scan."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bidreplay.logs.rows import outcomes
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.method.auctions import AuctionRule

MOST_WINS = 0.5  # from this share of wins at their own bid, the price is a first-price payment
SOME_WINS = 0.2  # and from this share, it may be so on some exchanges
_LEAST_WINS = 10
_PRIOR_CONVERSIONS = 5  # that pull a campaign's design effect toward the log's


def share_at_bid(counts: Counter[str], rule: str) -> float:
    """Return the share of wins whose price is their bid. `rule` is first_price or second_price."""
    wins = counts[f"{rule}_wins"]
    return counts[f"{rule}_wins_at_bid"] / wins if wins >= _LEAST_WINS else 0.0


@dataclass(frozen=True)
class Conventions:
    """How one log records its prices, and how much its weights inflate the noise of labels."""

    price_is_payment: bool = False  # at first price, so it says only that the bid was enough
    zero_is_no_price: bool = False  # on lost rows
    design_effects: Mapping[str, float] = field(default_factory=dict)  # by campaign

    @classmethod
    def of(cls, notes: ScanNotes, slots: int) -> "Conventions":
        return cls(
            price_is_payment=slots == 1 and share_at_bid(notes.counts, "first_price") > MOST_WINS,
            zero_is_no_price=notes.counts["zero_for_lost"] > 0,
            design_effects=_design_effects(notes),
        )

    def censor_prices(self, columns: dict[str, np.ndarray], rule: AuctionRule) -> None:
        """Empty the prices that are not the least bid that would have won."""
        if self.zero_is_no_price:
            columns["price"][~columns["won"] & (columns["price"] == 0)] = np.nan
        if self.price_is_payment:
            columns["won"] = outcomes.logged_wins(columns, rule)
            pays_bid = columns.get("first_price", rule.kind == "first_price")
            columns["price"][outcomes.price_is_bid(columns, rule) & pays_bid] = np.nan


def _design_effects(notes: ScanNotes) -> dict[str, float]:
    """Return Kish's design effect of each campaign's labels: Σ w²e² / Σ we², with e = label − pcvr.

    It is the variance of weighted conversions, over their variance had every row been logged.
    """
    first, second = (notes.histograms.get(f"weighted squares {n}", Counter()) for n in (1, 2))
    if not sum(first.values()):
        return {}
    overall = sum(second.values()) / sum(first.values())
    effects = {
        name: (second[name] + _PRIOR_CONVERSIONS * overall) / (first[name] + _PRIOR_CONVERSIONS)
        for name in first
    }
    # Rounded, since the sums depend in their last digits on how the log was split into tasks.
    return {name: float(f"{effect:.3g}") for name, effect in effects.items()}
