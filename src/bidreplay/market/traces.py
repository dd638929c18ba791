"""The course of one replay, tick by tick."""

import numpy as np

from bidreplay.bidders.lineup import Strategy
from bidreplay.market.adapter import Duals
from bidreplay.market.episode import Row
from bidreplay.market.replay import Replay, ReplayResult
from bidreplay.settings.config import LOGGED


def trace_columns(replay: Replay, strategy: Strategy, result: ReplayResult) -> Row:
    """Return one strategy's rows of `traces`, as columns."""
    ledger, bounds = result.ledger, replay.sample.tick_bounds
    starts, ticks = replay.sample.tick_rows[:-1], len(bounds) - 1
    copies = replay.sample.copies_of(slice(None))
    tick_of_win = np.searchsorted(starts, ledger.won, side="right") - 1
    spend = np.bincount(tick_of_win, ledger.payments, ticks).astype(float)
    value_won = replay.briefing.values("true")[ledger.won] * ledger.exposures

    kind = "predicted" if strategy.values == LOGGED else strategy.values
    values = np.add.reduceat(replay.briefing.values(kind) * copies, starts)
    offers = np.add.reduceat(ledger.offers * copies, starts)
    return {
        "tick": np.arange(ticks),
        "auctions": np.diff(bounds),
        "wins": np.bincount(
            tick_of_win, np.broadcast_to(ledger.counts, len(tick_of_win)), ticks
        ).astype(int),
        "spend": spend,
        "remaining": np.maximum(ledger.budget - np.cumsum(spend), 0),
        "value": np.bincount(tick_of_win, value_won, ticks).astype(float),
        "multiplier": np.divide(offers, values, out=np.full(ticks, np.nan), where=values > 0),
        **dict(zip(Duals._fields, np.array(result.duals, float).T, strict=True)),
    }
