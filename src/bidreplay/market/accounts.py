"""From a ledger to the columns of the result tables."""

import numpy as np

from bidreplay.market.clearing import Ledger
from bidreplay.market.episode import Row
from bidreplay.market.loop import Played
from bidreplay.market.seat import DUALS
from bidreplay.method import scores
from bidreplay.method.auctions import Auctions, Market

EXHAUSTED_SHARE = 0.99  # the last cents can last to the end, and buy nothing
_PARTING = 0.02


def totals(ledger: Ledger, true_rates: np.ndarray, target_cpa: float | None) -> Row:
    spend, conversions = ledger.spend, ledger.gained(true_rates)
    penalty = scores.penalty(spend, conversions, target_cpa)
    return {
        "wins": ledger.wins,
        "spend": spend,
        "budget": ledger.budget,
        "target_cpa": target_cpa,
        "conversions": conversions,
        "cpa": scores.cost_per_conversion(spend, conversions),
        "penalty": penalty,
        "score": conversions * penalty,
    }


def describe(ledger: Ledger, row: Row, auctions: Auctions, market: Market) -> Row:
    """`row` has the totals."""
    won, rows, labels = ledger.won, len(auctions), auctions.conversion
    last = np.searchsorted(np.cumsum(ledger.payments), EXHAUSTED_SHARE * ledger.budget)
    cpa, target = row["cpa"], row["target_cpa"]
    return row | {
        "auctions": rows,
        "observed_conversions": None if labels is None else int((labels[won] == 1).sum()),
        "sampled_conversions": int(
            (market.converted[won] & (ledger.taken <= market.seen_slots[won])).sum()
        ),
        "budget_spent": row["spend"] / ledger.budget if ledger.budget else None,
        "win_rate": ledger.wins / rows,
        "cpa_over_target": cpa / target if cpa is not None and target else None,
        "exhausted_at": float(won[last] + 1) / rows if last < len(won) else None,
    }


def fidelity(replayed: Row, auctions: Auctions, market: Market) -> Row:
    """The totals of the logged bids beside what the log says came of them."""
    assert auctions.bid is not None
    reached = (auctions.bid[:, None] >= market.ladder).sum(axis=1)
    won = np.flatnonzero((reached > 0) & (auctions.bid > 0) & market.clicked)
    slot = len(market.slots) - reached[won]
    exposures = np.array(market.slots)[slot]
    paid = auctions.bid[won] if market.first_price else market.ladder[won, slot]
    actual = {"wins": len(won), "spend": float((exposures * paid).sum())}
    parts = any(abs(replayed[name] - own) > _PARTING * own for name, own in actual.items())
    if auctions.conversion is not None and len(
        labelled := won[~np.isnan(auctions.conversion[won])]
    ):
        shown = len(labelled) if auctions.maturity is None else auctions.maturity[labelled].sum()
        worth = exposures.sum() / shown  # of one label
        actual["conversions"] = float(auctions.conversion[labelled].sum() * worth)
        ours, theirs = replayed["conversions"], actual["conversions"]
        parts |= abs(ours - theirs) > _PARTING * theirs + 4 * np.sqrt(worth * max(ours, theirs))
    return (
        replayed | {f"actual_{name}": own for name, own in actual.items()} | {"parts": bool(parts)}
    )


def share_from(ledger: Ledger, rates: np.ndarray, rows: np.ndarray | None) -> float:
    """The share of its conversions that came from those rows."""
    if rows is None or not (among := rows[ledger.won]).any():
        return 0.0
    gains = rates[ledger.won] * ledger.exposures
    return float(gains[among].sum() / (gains.sum() or 1))


def by_tick(played: Played, bounds: np.ndarray, fed: np.ndarray, true_values: np.ndarray) -> Row:
    ledger, starts = played.ledger, bounds[:-1]
    ticks = len(starts)
    tick_of_win = np.searchsorted(starts, ledger.won, side="right") - 1
    spend = np.bincount(tick_of_win, ledger.payments, ticks).astype(float)
    values, offers = np.add.reduceat(fed, starts), np.add.reduceat(ledger.offers, starts)
    gains = true_values[ledger.won] * ledger.exposures
    return {
        "tick": np.arange(ticks),
        "auctions": np.diff(bounds),
        "wins": np.bincount(tick_of_win, minlength=ticks),
        "spend": spend,
        "remaining": np.maximum(ledger.budget - np.cumsum(spend), 0),
        "value": np.bincount(tick_of_win, gains, ticks).astype(float),
        "multiplier": np.divide(offers, values, out=np.full(ticks, np.nan), where=values > 0),
        **dict(zip(DUALS, np.array(played.duals, float).T, strict=True)),
    }
