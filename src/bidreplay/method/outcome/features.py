"""The inputs of the outcome model, for each auction."""

from typing import NamedTuple

import numpy as np

from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.weights import whole_counts

_LEAST_PCVR = 0.01  # of the mean: what a pcvr of 0 counts as, since no factor could correct a 0
_BIDS_IN_A_SLICE, _MOST_SLICES = 500, 48
_RIDGE = 1e-6  # disagreements add up to 0, so their regression needs one
GOLDEN_RATIO = (5**0.5 - 1) / 2


class Features(NamedTuple):
    """Some auctions' inputs. A log is −inf for a price of 0."""

    log_pcvr: np.ndarray
    log_price: np.ndarray
    log_price_over_pcvr: np.ndarray  # bidders choose auctions by this, so it has its own curve
    log_bid_modifier: np.ndarray
    time_of_day: np.ndarray  # from 0 to 1
    categories: np.ndarray  # hashes: a column for the fields, if any, and one for each segment
    log_user_counts: np.ndarray  # of `Auctions.user_counts`, or no column
    # With several prediction models, a column for each. Bidders on each choose by their own ratio.
    disagreements: np.ndarray
    log_price_over_models: np.ndarray
    feature_scores: np.ndarray  # a column for each of `log.features`

    def at(self, rows: np.ndarray) -> "Features":
        return Features(*(column[rows] for column in self))


def positive_pcvr(auctions: Auctions) -> np.ndarray:
    pcvr = auctions.pcvr
    return pcvr if pcvr.all() else np.where(pcvr > 0, pcvr, _LEAST_PCVR * (pcvr.mean() or 1e-4))


def positive_sizes(auctions: Auctions) -> np.ndarray:
    assert auctions.order_size is not None
    return np.where(auctions.order_size > 0, auctions.order_size, _LEAST_PCVR)


def features_of(
    auctions: Auctions, rows: np.ndarray | slice, prices: np.ndarray, rule: AuctionRule
) -> Features:
    """Return the inputs of some rows of one episode, given a price for each of those rows."""
    pcvr = positive_pcvr(auctions)
    # A bid for revenue follows the order value too, so prices and bids are set against the gain.
    gains = pcvr if auctions.order_size is None else pcvr * positive_sizes(auctions)
    with np.errstate(divide="ignore"):
        log_pcvr, log_price = np.log(pcvr[rows]), np.log(prices)
        log_gain = log_pcvr if gains is pcvr else np.log(gains[rows])
        log_winning_bid = log_price
        if rule.kind == "ecpm":
            assert auctions.pctr is not None
            log_winning_bid = np.log(rule.prices_to_bids(prices, auctions.pctr[rows]))
    time_of_day, weights = auctions.time_of_day, auctions.auctions_per_row
    if time_of_day is None:  # a period is usually a day, so its order is the next best thing
        counts = np.ones(len(auctions)) if weights is None else weights
        time_of_day = (np.cumsum(counts) - counts) / counts.sum()
    categories = [part[rows] for part in (auctions.field, auctions.segments) if part is not None]
    no_column, log_price_over_pcvr = np.empty((len(prices), 0)), log_winning_bid - log_gain
    of_rates = no_column if auctions.rate_disagreement is None else auctions.rate_disagreement[rows]
    of_values = 0 if auctions.value_disagreement is None else auctions.value_disagreement[rows]
    return Features(
        log_pcvr,
        log_price,
        log_price_over_pcvr,
        _log_bid_modifiers(auctions.bid, gains, weights, auctions.covariates)[rows],
        time_of_day[rows],
        np.column_stack([np.empty((len(prices), 0), np.int64), *categories]),
        no_column if auctions.user_counts is None else np.log(auctions.user_counts[rows].clip(1)),
        of_rates,
        log_price_over_pcvr[:, None] - (of_rates + of_values),
        no_column if auctions.feature_scores is None else auctions.feature_scores[rows],
    )


def _log_bid_modifiers(
    bids: np.ndarray | None,
    pcvr: np.ndarray,
    weights: np.ndarray | None,
    covariates: np.ndarray | None,
) -> np.ndarray:
    """Return log(bid / pcvr), less its mean over the bids made at about the same time.

    That takes out the pacing multiplier, and leaves what the logged bidder knew of each auction.
    What the covariates explain of that is left to their own curves.
    Auctions with no bid are dealt the modifiers of the others, so they are right on average.
    """
    if bids is None or not bids.any():
        return np.zeros(len(pcvr))
    has_bid = slice(None) if bids.all() else bids > 0
    logs = np.log(bids[has_bid] / pcvr[has_bid])
    weights = None if weights is None else weights[has_bid]
    _centre_in_slices(logs, weights)
    if covariates is not None:
        _centre_in_slices(known := covariates[has_bid].astype(float), weights)
        ridge = _RIDGE * len(logs) * np.eye(known.shape[1])
        logs -= known @ np.linalg.solve(known.T @ known + ridge, known.T @ logs)
    if len(logs) == len(bids):
        return logs
    dealt = logs
    if weights is not None:
        dealt = np.repeat(logs, whole_counts(weights / weights.mean()))
        dealt = dealt[np.argsort(np.arange(len(dealt)) * GOLDEN_RATIO % 1)]  # part the repeats
    modifiers = np.resize(dealt, len(bids))
    modifiers[has_bid] = logs
    return modifiers


def _centre_in_slices(rows: np.ndarray, weights: np.ndarray | None) -> None:
    start = 0
    for part in np.array_split(rows, min(max(len(rows) // _BIDS_IN_A_SLICE, 1), _MOST_SLICES)):
        part -= np.average(part, 0, None if weights is None else weights[start:][: len(part)])
        start += len(part)
