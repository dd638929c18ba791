"""eCPM: what a bid for a click is worth for a thousand impressions.

Under `auction.rule = "ecpm"`, bids are for a click, while the log's prices are eCPMs.
"""

from typing import Any

_IMPRESSIONS = 1000


def ecpm_of_bid(bid: Any, click_rate: Any) -> Any:
    """Return the eCPM at which a bid competes. Compiled loops call this too.

    >>> ecpm_of_bid(2.0, click_rate=0.25)
    500.0
    """
    return bid * (_IMPRESSIONS * click_rate)


def cost_of_impression(ecpm: Any) -> Any:
    """Return the expected payment for one impression that is won at this eCPM."""
    return ecpm / _IMPRESSIONS
