"""How evenly a ledger spent, and when its budget ran out."""

import math

import numpy as np

from bidreplay.compiling.kernels import kernel
from bidreplay.episodes.episode import Row
from bidreplay.episodes.sample import EpisodeSample
from bidreplay.method.auctions import auction_numbers
from bidreplay.simulation.ledger import Ledger

EXHAUSTED_SHARE = 0.99  # of the budget; the last cents may never be spent, since they buy nothing


@kernel
def pacing_error(spend_shares: np.ndarray, traffic_shares: np.ndarray) -> float:
    """Return the RMS gap between the shares of spend and of traffic so far, given at each win.

    Between wins the gap moves in a line, so its square has a closed integral.

    >>> round(pacing_error(np.array([1.0]), np.array([0.5])) ** 2 * 12, 9)
    1.0
    """
    integral = spent = traffic = 0.0
    for win in range(len(spend_shares)):
        integral += (traffic_shares[win] - spent) ** 3 - (traffic - spent) ** 3
        spent, traffic = spend_shares[win], traffic_shares[win]
    integral += (1 - spent) ** 3 - (traffic - spent) ** 3
    return math.sqrt(max(integral, 0.0) / 3)


def pacing_columns(sample: EpisodeSample, ledger: Ledger) -> Row:
    """Return its columns of `scores`."""
    won, spent = ledger.won, ledger.payments.cumsum()
    columns: Row = dict.fromkeys(("largest_hour", "pacing_error", "exhausted_at", "exhausted_hour"))
    columns["budget_spent"] = ledger.spend / ledger.budget if ledger.budget else None
    if len(won) and spent[-1] > 0:
        by_hour = np.bincount(sample.timetable.hours[won], ledger.payments)
        columns["largest_hour"] = float(by_hour.max() / spent[-1])
        columns["pacing_error"] = pacing_error(spent / spent[-1], sample.traffic_shares[won])
    if ledger.budget and ledger.goal <= (1 - EXHAUSTED_SHARE) * ledger.budget:
        # Its window's money went on earlier days.
        columns |= {"exhausted_at": 0.0, "exhausted_hour": _hour_of(sample, 0)}
    elif len(last_win := won[spent.searchsorted(EXHAUSTED_SHARE * ledger.goal) :][:1]):
        number = float(auction_numbers(sample.auctions, last_win[0] + 1))
        columns["exhausted_at"] = number / sample.auctions.auction_count
        columns["exhausted_hour"] = _hour_of(sample, last_win[0])
    return columns


def _hour_of(sample: EpisodeSample, row: int) -> float | None:
    hour = float(sample.timetable.context["hour"][row])
    return None if np.isnan(hour) else hour
