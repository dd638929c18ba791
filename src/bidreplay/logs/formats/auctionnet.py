"""AuctionNet's layout: a row for each advertiser in each auction, with its bid."""

import numpy as np

from bidreplay.logs.formats.base import Format
from bidreplay.method.jit import kernel
from bidreplay.settings.config import Config

_NAMES = {
    "campaign": "advertiserNumber",
    "period": "deliveryPeriodIndex",
    "step": "timeStepIndex",
    "impression": "pvIndex",
    "pcvr": "pValue",
    "sigma": "pValueSigma",
    "budget": "budget",
    "target_cpa": "CPAConstraint",
    "category": "advertiserCategoryIndex",
    "bid": "bid",
    "conversion": "conversionAction",
    "exposed": "isExposed",
}


class AuctionNet(Format):
    def names(self, config: Config) -> dict[str, str]:
        return _NAMES if config.log.price == "rival" else _NAMES | {"price": "leastWinningCost"}

    def required_roles(self, config: Config) -> tuple[str, ...]:
        return ("step", "impression", "bid" if config.log.price == "rival" else "price")

    def derive(self, columns: dict[str, np.ndarray]) -> None:
        # pvIndex can restart at each step, so it takes both to name an auction.
        with np.errstate(invalid="ignore"):  # rows that can't be cast are already marked bad
            step, impression = (
                columns["step"].astype(np.int64),
                columns["impression"].astype(np.int64),
            )
        columns["auction"] = step << 32 | impression
        if "conversion" in columns and "exposed" in columns:
            columns["conversion"] = np.where(columns["exposed"] == 1, columns["conversion"], np.nan)

    def slice_bits(self, config: Config) -> int | None:
        return 14 if config.log.price == "rival" else None

    def across_campaigns(self, records: np.ndarray, campaigns: np.ndarray) -> None:
        auctions = records["auction"] - records["auction"].min()
        records["price"] = best_other_bid(auctions, campaigns, np.ascontiguousarray(records["bid"]))


@kernel
def best_other_bid(auctions: np.ndarray, advertisers: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """For each row, the highest bid of another advertiser in its auction, or 0."""
    size = auctions.max() + 1
    best, runner_up, leader = np.zeros(size), np.zeros(size), np.full(size, -1)
    for row in range(len(bids)):
        auction, bid = auctions[row], bids[row]
        if advertisers[row] == leader[auction]:
            best[auction] = max(best[auction], bid)
        elif bid > best[auction]:
            runner_up[auction], best[auction], leader[auction] = (
                best[auction],
                bid,
                advertisers[row],
            )
        else:
            runner_up[auction] = max(runner_up[auction], bid)
    prices = np.empty(len(bids))
    for row in range(len(bids)):
        auction = auctions[row]
        prices[row] = runner_up[auction] if advertisers[row] == leader[auction] else best[auction]
    return prices
