"""The bid landscape: the win rate at each bid, and the censored prices that it lets us impute."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidreplay.method import censoring
from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.bins import assign_bins, bin_edges

MOST_BANDS = 10  # of pcvr; each band has its own distribution of prices
LEAST_BAND_ROWS = 200
ENOUGH_ROWS = MOST_BANDS * LEAST_BAND_ROWS
MAX_EXTRAPOLATED_SHARE = 0.1  # above it, a score is marked `unsupported`
_MOST_BAND_ROWS = 16_384
_ROWS_FOR_MEDIANS = 20_000
_CURVE_POINTS = 24


@dataclass(frozen=True)
class CensoringIntervals:
    """What a log shows of each auction's price: it lies in (low, high], or equals both ends."""

    pcvr: np.ndarray
    low: np.ndarray  # −inf where the log gives no lower limit
    high: np.ndarray  # inf where it gives no upper limit

    @classmethod
    def of(cls, auctions: Auctions, rule: AuctionRule) -> "CensoringIntervals":
        assert auctions.won is not None
        bids = np.zeros(len(auctions)) if auctions.bid is None else auctions.bid
        offered = rule.bids_to_prices(bids, auctions.pctr)
        censored, outbid = np.isnan(auctions.price), ~auctions.won & (offered > 0)
        return cls(
            auctions.pcvr,
            low=np.where(censored, np.where(outbid, offered, -np.inf), auctions.price),
            high=np.where(censored, np.where(auctions.won, offered, np.inf), auctions.price),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["CensoringIntervals"]) -> "CensoringIntervals":
        parts = parts or [NO_INTERVALS]
        return cls(
            np.concatenate([part.pcvr for part in parts]),
            np.concatenate([part.low for part in parts]),
            np.concatenate([part.high for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.pcvr)

    @property
    def observed(self) -> np.ndarray:
        """Each row's price, or the bid at which it was censored."""
        return np.where(np.isneginf(self.low), self.high, self.low)

    @property
    def typical_price(self) -> float:
        """The median of `observed`, which makes campaigns with different prices comparable."""
        observed = self.observed
        observed = observed[(observed > 0) & np.isfinite(observed)]
        return float(np.median(observed)) if len(observed) else 1.0

    def sample(self, size: int) -> "CensoringIntervals":
        """Return up to `size` evenly spaced rows, from those that limit the price at all."""
        informative = np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))
        size = max(min(size, len(informative)), 0)
        if size == len(self):
            return self
        rows = informative[np.arange(size) * len(informative) // max(size, 1)]
        return CensoringIntervals(self.pcvr[rows], self.low[rows], self.high[rows])

    def scaled(self, factor: float) -> "CensoringIntervals":
        return CensoringIntervals(self.pcvr, self.low * factor, self.high * factor)


NO_INTERVALS = CensoringIntervals(np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class BidLandscape:
    """One episode's distribution of prices, in each band of pcvr.

    It assumes that, within a band, the logged bid knew nothing more about the price.
    """

    auctions: Auctions
    intervals: CensoringIntervals
    edges: np.ndarray  # between the bands of pcvr
    bands: np.ndarray  # of each auction
    distributions: Sequence[censoring.Distribution]  # of each band
    highest_bids: np.ndarray  # of each band; the log says nothing of prices above them
    overall: censoring.Distribution  # of all bands together, which reaches higher

    def impute(self, random: np.random.Generator) -> Auctions:
        """Return the auctions with each censored price imputed from within its interval."""
        price, support_limit = self.auctions.price.copy(), np.full(len(self.bands), np.nan)
        censored = np.flatnonzero(np.isnan(price))
        uniform, bands = random.random(len(censored)), self.bands[censored]
        for band, distribution in enumerate(self.distributions):
            in_band = np.flatnonzero(bands == band)
            rows = censored[in_band]
            low, high = self.intervals.low[rows], self.intervals.high[rows]
            price[rows] = imputed = distribution.draw(low, high, uniform[in_band])
            lowest = distribution.lowest_supported
            support_limit[rows[imputed < lowest]] = lowest
            support_limit[rows[np.isinf(imputed)]] = self.highest_bids[band]

        likely_price, rows = price.copy(), np.flatnonzero(np.isinf(price))
        estimates = self.overall.draw(support_limit[rows], price[rows], random.random(len(rows)))
        likely_price[rows] = np.minimum(estimates, self.highest_bids.max())
        return replace(
            self.auctions, price=price, support_limit=support_limit, likely_price=likely_price
        )

    def win_rate_curve(self) -> dict[str, np.ndarray]:
        """Return the columns of `prices`: each bid's win rate, and how much the log supports it."""
        shares = np.bincount(self.bands, minlength=len(self.highest_bids)) / len(self.bands)
        middle_band = np.searchsorted(np.cumsum(shares), 0.5)
        last_bid = 2 * float(self.highest_bids[middle_band]) or 1.0
        bids = np.linspace(0, last_bid, _CURVE_POINTS + 1)[1:]
        win_rates = np.array([band.win_rate(bids) for band in self.distributions])
        fully_seen = np.array([band.probabilities[-1] >= 1 for band in self.distributions])
        return {
            "point": np.arange(len(bids)),
            "bid": bids,
            "win_chance": shares @ win_rates,
            "supported": shares @ ((bids <= self.highest_bids[:, None]) | fully_seen[:, None]),
        }


def fit_landscape(
    auctions: Auctions,
    rule: AuctionRule,
    other_periods: CensoringIntervals,
    pooled_prior: CensoringIntervals,
) -> BidLandscape:
    """Fit one episode's landscape. With few rows, it adds those of the other two arguments.

    The campaign's `other_periods` come first. `pooled_prior` has other campaigns' rows, each in
    multiples of its campaign's typical price.
    """
    intervals = CensoringIntervals.of(auctions, rule)
    training = intervals.sample(len(auctions))
    if len(training) < ENOUGH_ROWS:
        added = other_periods.sample(ENOUGH_ROWS - len(training))
        training = CensoringIntervals.concatenate([training, added])
    if 0 < len(training) < LEAST_BAND_ROWS:
        added = pooled_prior.sample(LEAST_BAND_ROWS - len(training)).scaled(training.typical_price)
        training = CensoringIntervals.concatenate([training, added])

    band_count = min(max(len(training) // LEAST_BAND_ROWS, 1), MOST_BANDS)
    edges = bin_edges(np.sort(training.pcvr), band_count) if band_count > 1 else np.empty(0)
    bands = assign_bins(edges, training.pcvr).astype(np.int8)
    rows_by_band = [np.flatnonzero(bands == band) for band in range(len(edges) + 1)]
    observed = training.observed

    def estimate(rows: np.ndarray) -> censoring.Distribution:
        if len(rows) > _MOST_BAND_ROWS:
            kept = np.zeros(len(rows), bool)  # far quicker than np.union1d
            kept[np.arange(_MOST_BAND_ROWS) * len(rows) // _MOST_BAND_ROWS] = True
            kept[observed[rows].argmax()] = True  # so that the distribution reaches as high
            rows = rows[kept]
        return censoring.estimate(training.low[rows], training.high[rows])

    return BidLandscape(
        auctions,
        intervals,
        edges,
        bands=bands if training is intervals else assign_bins(edges, auctions.pcvr),
        distributions=[estimate(rows) for rows in rows_by_band],
        highest_bids=np.array([observed[rows].max(initial=0) for rows in rows_by_band]),
        overall=estimate(np.arange(len(training))),
    )


def median_prices(
    auctions: Auctions, rows: np.ndarray, rule: AuctionRule, pooled_prior: CensoringIntervals
) -> np.ndarray:
    """Return the prices of some won rows. A censored one is its median, given the logged bid."""
    prices = auctions.price[rows]
    if not len(censored := np.flatnonzero(np.isnan(prices))):
        return prices
    size = min(len(auctions), _ROWS_FOR_MEDIANS)
    sample = auctions.take(np.arange(size) * len(auctions) // size)
    landscape = fit_landscape(sample, rule, NO_INTERVALS, pooled_prior)
    intervals = CensoringIntervals.of(auctions.take(rows[censored]), rule)
    bands = assign_bins(landscape.edges, intervals.pcvr)
    for band, distribution in enumerate(landscape.distributions):
        low, high = intervals.low[bands == band], intervals.high[bands == band]
        prices[censored[bands == band]] = distribution.draw(low, high, np.full(len(low), 0.5))
    return prices


def extrapolated_share(
    bids: np.ndarray, prices: np.ndarray, support_limits: np.ndarray, wins: int
) -> float:
    """Return the share of a strategy's outcomes that depend on extrapolated prices.

    The arrays hold only the auctions whose price was imputed outside the logged bids. An
    outcome is either a win, or an auction that the log can't decide.
    """
    above_log = np.isinf(prices)
    below_limit = (bids > 0) & (bids < support_limits)
    undecided = np.count_nonzero(np.where(above_log, bids > support_limits, below_limit))
    undecided_wins = np.count_nonzero(~above_log & below_limit & (bids >= prices))
    return undecided / (undecided + wins - undecided_wins) if undecided else 0.0
