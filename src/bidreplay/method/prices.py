"""Completing the prices that a bidder's own log lacks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidreplay.method import censoring
from bidreplay.method.auctions import Auctions, Rule, bid_reach
from bidreplay.method.bins import assign_bins, bin_edges

BANDS, BAND_ROWS = 10, 200
ENOUGH_ROWS = BANDS * BAND_ROWS
UNSUPPORTED = 0.1  # of `beyond_log`
NO_EVIDENCE = np.empty((3, 0))
_MOST_BAND_ROWS = 16_384
_CURVE_POINTS = 24


def evidence(auctions: Auctions, rule: Rule) -> np.ndarray:
    """Three rows: pcvr, and the two ends of the interval that each price is known to lie in."""
    assert auctions.won is not None
    reach, missing = bid_reach(auctions, rule), np.isnan(auctions.price)
    low = np.where(missing, np.where(auctions.won | (reach <= 0), -1, reach), auctions.price)
    high = np.where(missing, np.where(auctions.won, reach, np.inf), auctions.price)
    return np.stack([auctions.pcvr, low, high])


def sample(known: np.ndarray, size: int) -> np.ndarray:
    """Evenly spaced rows, of those that say anything. If that is all of them, `known` itself."""
    rows = np.flatnonzero((known[1] >= 0) | np.isfinite(known[2]))
    size = max(min(size, len(rows)), 0)
    if size == known.shape[1]:
        return known
    return known[:, rows[np.arange(size) * len(rows) // max(size, 1)]]


def level(known: np.ndarray) -> float:
    """A campaign's usual amount, by which its evidence is scaled when another borrows it."""
    seen = np.where(known[1] < 0, known[2], known[1])
    seen = seen[(seen > 0) & np.isfinite(seen)]
    return float(np.median(seen)) if len(seen) else 1.0


def rescaled(known: np.ndarray, factor: float) -> np.ndarray:
    return np.stack([known[0], np.where(known[1] < 0, -1, known[1] * factor), known[2] * factor])


@dataclass(frozen=True)
class PriceModel:
    """One episode's distribution of prices in each band of pcvr."""

    auctions: Auctions
    known: np.ndarray
    bands: np.ndarray
    distributions: Sequence[censoring.Distribution]
    tops: np.ndarray  # above a band's highest bid, the log says nothing
    overall: censoring.Distribution  # of all bands together, which reaches further

    def complete(self, random: np.random.Generator) -> Auctions:
        price, edge = self.auctions.price.copy(), np.full(len(self.bands), np.nan)
        missing = np.flatnonzero(np.isnan(price))
        uniform, bands = random.random(len(missing)), self.bands[missing]
        for band, distribution in enumerate(self.distributions):
            own = np.flatnonzero(bands == band)
            rows = missing[own]
            price[rows] = drawn = distribution.draw(
                self.known[1, rows], self.known[2, rows], uniform[own]
            )
            edge[rows[drawn < distribution.lowest]] = distribution.lowest
            edge[rows[np.isinf(drawn)]] = self.tops[band]
        guess, rows = price.copy(), np.flatnonzero(np.isinf(price))
        likely = self.overall.draw(edge[rows], price[rows], random.random(len(rows)))
        guess[rows] = np.minimum(likely, self.tops.max())
        return replace(self.auctions, price=price, edge=edge, guess=guess)

    def curve(self) -> dict[str, np.ndarray]:
        """The chance of winning by bid, and the share of auctions that the log can tell it for."""
        shares = np.bincount(self.bands, minlength=len(self.tops)) / len(self.bands)
        reach = 2 * float(self.tops[np.searchsorted(np.cumsum(shares), 0.5)]) or 1.0
        bids = np.linspace(0, reach, _CURVE_POINTS + 1)[1:]
        chances = np.array([own.chance(bids) for own in self.distributions])
        certain = np.array([own.chances[-1] >= 1 for own in self.distributions])
        return {
            "point": np.arange(len(bids)),
            "bid": bids,
            "win_chance": shares @ chances,
            "supported": shares @ ((bids <= self.tops[:, None]) | certain[:, None]),
        }


def fit_prices(auctions: Auctions, rule: Rule, own: np.ndarray, others: np.ndarray) -> PriceModel:
    """A thin episode borrows from its campaign's `own` other periods, then from `others`.

    Those are in multiples of their campaigns' `level`.
    """
    known = evidence(auctions, rule)
    pooled = sample(known, len(auctions))
    if pooled.shape[1] < ENOUGH_ROWS:
        pooled = np.hstack([pooled, sample(own, ENOUGH_ROWS - pooled.shape[1])])
    if 0 < pooled.shape[1] < BAND_ROWS:
        lent = sample(others, BAND_ROWS - pooled.shape[1])
        pooled = np.hstack([pooled, rescaled(lent, level(pooled))])
    count = min(max(pooled.shape[1] // BAND_ROWS, 1), BANDS)
    edges = bin_edges(np.sort(pooled[0]), count) if count > 1 else np.empty(0)
    bands = assign_bins(edges, np.ascontiguousarray(pooled[0])).astype(np.int8)
    seen = np.where(pooled[1] < 0, pooled[2], pooled[1])
    members = [np.flatnonzero(bands == band) for band in range(len(edges) + 1)]

    def estimate(rows: np.ndarray) -> censoring.Distribution:
        if len(rows) > _MOST_BAND_ROWS:  # the highest stays, so that F reaches as far
            even = np.arange(_MOST_BAND_ROWS) * len(rows) // _MOST_BAND_ROWS
            kept = np.zeros(len(rows), bool)  # far quicker than np.union1d
            kept[even] = kept[seen[rows].argmax()] = True
            rows = rows[kept]
        return censoring.estimate(pooled[1, rows], pooled[2, rows])

    return PriceModel(
        auctions,
        known,
        bands=bands if pooled is known else assign_bins(edges, auctions.pcvr),
        distributions=[estimate(rows) for rows in members],
        tops=np.array([seen[rows].max(initial=0) for rows in members]),
        overall=estimate(np.arange(len(seen))),
    )


def beyond_log(bids: np.ndarray, prices: np.ndarray, edges: np.ndarray, wins: int) -> float:
    """The share of a strategy's outcomes that hang on prices outside the logged bids."""
    above = np.isinf(prices)
    unknown = np.count_nonzero(np.where(above, bids > edges, (bids > 0) & (bids < edges)))
    guessed_wins = np.count_nonzero(~above & (bids > 0) & (bids < edges) & (bids >= prices))
    return unknown / (unknown + wins - guessed_wins) if unknown else 0.0
