"""The inputs of the outcome model, for each auction."""

from typing import NamedTuple

import numpy as np

from bidreplay.method.auctions import AuctionRule, Auctions

_LEAST_PCVR = 0.01  # of the mean: what a pcvr of 0 counts as, since no factor could correct a 0
_BIDS_IN_A_SLICE, _MOST_SLICES = 500, 48


class Features(NamedTuple):
    """Some auctions' inputs. A log is −inf for a price of 0."""

    log_pcvr: np.ndarray
    log_price: np.ndarray
    log_price_over_pcvr: np.ndarray  # bidders choose auctions by this, so it has its own curve
    log_bid_modifier: np.ndarray
    time_of_day: np.ndarray  # from 0 to 1
    field: np.ndarray


def positive_pcvr(auctions: Auctions) -> np.ndarray:
    pcvr = auctions.pcvr
    return pcvr if pcvr.all() else np.where(pcvr > 0, pcvr, _LEAST_PCVR * (pcvr.mean() or 1e-4))


def features_of(
    auctions: Auctions, rows: np.ndarray | slice, prices: np.ndarray, rule: AuctionRule
) -> Features:
    """Return the inputs of some rows of one episode, given a price for each of those rows."""
    pcvr = positive_pcvr(auctions)
    with np.errstate(divide="ignore"):
        log_pcvr, log_price = np.log(pcvr[rows]), np.log(prices)
        log_winning_bid = log_price
        if rule.kind == "ecpm":
            assert auctions.pctr is not None
            log_winning_bid = np.log(rule.prices_to_bids(prices, auctions.pctr[rows]))
    time_of_day = auctions.time_of_day
    if time_of_day is None:  # a period is usually a day, so its order is the next best thing
        time_of_day = np.arange(len(auctions)) / len(auctions)
    return Features(
        log_pcvr,
        log_price,
        log_winning_bid - log_pcvr,
        _log_bid_modifiers(auctions.bid, pcvr)[rows],
        time_of_day[rows],
        np.zeros(len(prices), np.int64) if auctions.field is None else auctions.field[rows],
    )


def _log_bid_modifiers(bids: np.ndarray | None, pcvr: np.ndarray) -> np.ndarray:
    """Return log(bid / pcvr), less its mean over the bids made at about the same time.

    That takes out the pacing multiplier, and leaves what the logged bidder knew of each auction.
    Auctions with no bid are dealt the modifiers of the others, so they are right on average.
    """
    if bids is None or not bids.any():
        return np.zeros(len(pcvr))
    has_bid = slice(None) if bids.all() else bids > 0
    logs = np.log(bids[has_bid] / pcvr[has_bid])
    for part in np.array_split(logs, min(max(len(logs) // _BIDS_IN_A_SLICE, 1), _MOST_SLICES)):
        part -= part.mean()
    if len(logs) == len(bids):
        return logs
    modifiers = np.resize(logs, len(bids))
    modifiers[has_bid] = logs
    return modifiers
