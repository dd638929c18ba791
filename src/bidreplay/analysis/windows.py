"""Warnings about flights, windows and carried state."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import pandas as pd

from bidreplay.analysis.measures import column_or_null
from bidreplay.analysis.wording import counted
from bidreplay.errors import abridge
from bidreplay.identifiers import oldest_first
from bidreplay.logs.flights import FLIGHT, shares_of_budget
from bidreplay.logs.statistics import EPISODE_KEYS
from bidreplay.settings.config import Config
from bidreplay.settings.flights import Flight, day_number

_LONGEST_FLIGHT = 5 * 366  # days
_LEAST_FALLS = 2  # days in a row; one fall is an ordinary cut


def flight_oddities(episodes: pd.DataFrame, statistics: pd.DataFrame) -> Iterator[str]:
    """Yield signs that the flights' columns mean something else."""
    known = episodes.merge(statistics[[*EPISODE_KEYS, FLIGHT, "budget_high"]])
    spent = column_or_null(known, "logged_spend") > 0
    outside = known[spent & (known["role"] == "test") & (shares_of_budget(known) == 0)]
    if len(outside):
        yield (
            f"the logged bids of {_campaigns(outside)} spent money outside the flight, first in "
            f"period {outside['period'].iloc[0]}. No strategy has a budget on such a day. Check "
            "flight_start, flight_end and log.time_zone"
        )
    if len(untyped := _where(known, lambda one: all(one[1:]) and not one.budget_type)):
        yield (
            f"there are flight dates but no budget_type for {_campaigns(untyped)}, so `budget` is "
            'read as daily. Confirm that with campaigns.budget_type = "daily", or set it to "total"'
        )
    totals = _where(known[shares_of_budget(known) > 0], lambda flight: flight.is_total)
    if len(endless := _where(totals, lambda flight: flight.days > _LONGEST_FLIGHT)):
        yield (
            f"the total budget of {_campaigns(endless)} is spread over more than five years, so "
            "flight_end may stand for no end. Give the real end, or a daily budget"
        )
    totals = totals.iloc[totals["period"].map(day_number).argsort()]
    changes = totals.groupby(["campaign", FLIGHT])["budget_high"].diff().dropna()
    falls = (changes < 0).groupby(totals["campaign"]).agg(["all", "size"])
    if len(falling := falls[falls["all"] & (falls["size"] >= _LEAST_FALLS)].reset_index()):
        yield (
            f"the total budget of {_campaigns(falling)} falls every day, so it may be what was "
            "left. Give the whole flight's budget"
        )


def window_warnings(
    episodes: pd.DataFrame, statistics: pd.DataFrame, config: Config
) -> Iterator[str]:
    """Yield the settings that could not do what they were set for."""
    tested, settings = episodes[episodes["role"] == "test"], config.campaigns
    days = column_or_null(tested, "window_days").dropna()
    if days.empty and (settings.cap_on_a_day(is_total=False) != 1 or settings.pace != 1):
        yield (
            "campaigns.daily_cap and campaigns.pace change nothing, since no budget spans days. "
            'Set campaigns.window, or budget_type = "total"'
        )
    if len(days) and days.max() == 1:
        yield (
            "each flight, week or month has only one test day, so no money moves between days, and "
            "the target is judged on that day. To compare pacing across days, test on more of them"
        )
    if len(cut_short := _flights_that_stop_early(statistics, config.periods.test)):
        yield (
            f"the rows of {_campaigns(cut_short)} stop before the flight and the test days end, so "
            "strategies have only the days with rows to spend on. Go on logging when the budget is "
            "spent, since a bidder that paces better would still be buying"
        )
    warm = statistics[statistics["period"].isin(config.warm_up)]
    warm = warm[shares_of_budget(warm) > 0]
    if not settings.sets("budget"):
        warm = warm[warm["budget_low"].notna()]
    if config.evaluation.carry_state and len(
        cold := tested[~tested["campaign"].isin(warm["campaign"])]
    ):
        yield (
            f"the bidders of {_campaigns(cold)} start afresh on their first test day, since the "
            "last calibration period has no rows or no budget for them to warm up on"
        )


def _flights_that_stop_early(statistics: pd.DataFrame, tested: list[str]) -> pd.DataFrame:
    """Return the last episodes of campaigns whose total budget also covers a later test day."""
    periods = oldest_first(tested)
    following = dict(pairwise(periods))
    ages = statistics["period"].map({period: age for age, period in enumerate(periods)}).dropna()
    last = statistics.loc[ages.sort_values().index].drop_duplicates("campaign", keep="last")
    goes_on = [
        flight.is_total and period in following and not flight.days_away(following[period])
        for flight, period in zip(last[FLIGHT], last["period"], strict=True)
    ]
    return last.loc[goes_on]


def _where(episodes: pd.DataFrame, holds: Callable[[Flight], bool]) -> pd.DataFrame:
    return episodes[episodes[FLIGHT].map(holds).astype(bool)]


def _campaigns(episodes: pd.DataFrame) -> str:
    names = episodes["campaign"].unique()
    return f"{counted(len(names), 'campaign')} ({abridge(names, 3)})"
