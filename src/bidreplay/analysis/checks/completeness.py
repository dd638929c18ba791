"""Checks that the log covers the whole of each period, for each campaign."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bidreplay.analysis.checks.base import Check, Status, untestable
from bidreplay.analysis.measures import budget_binds, column_or_null
from bidreplay.analysis.wording import counted
from bidreplay.errors import abridge
from bidreplay.logs.flights import FLIGHT, shares_of_budget
from bidreplay.logs.spans import Span
from bidreplay.logs.statistics import EPISODE_KEYS
from bidreplay.settings.config import Config

_EARLY = 0.9  # of the period
_SILENT_GAPS = 7  # the mean gaps between rows that a thin episode may end with by chance
_SAME_END_GAPS, _SAME_END_SECONDS = 30, 1800
_MAX_TRUNCATED_SHARE = 0.05  # of the tested budgets; below it the check only warns


def complete_periods(spans: Mapping[str, Span], config: Config) -> Check:
    name, periods = "complete_periods", config.periods
    used = [period for period in (*periods.test, *periods.calibrate) if period in spans]
    if len(spans) < 2 or all(span.hours_with_rows == 1 for span in spans.values()):
        return untestable(
            name, "finding a period that is cut short needs two periods with times of day"
        )
    if not (short := [period for period in used if not spans[period].is_complete]):
        return Check(name, "passed", ["every period has rows in the hours in which the others do"])

    described = [
        f"{period} has rows in {counted(spans[period].hours_with_rows, 'hour')}, and "
        f"lacks {spans[period].missing_share:.0%} of the usual traffic"
        for period in short
    ]
    # A budget that is a share of the logged prices shrinks with the log.
    fails = short[0] in periods.test and config.campaigns.budget_share is None
    effect = (
        "A whole period's budget is then spent on part of its auctions"
        if fails
        else "Bidders then learn from, or are scored on, part of a period"
    )
    problem = (
        f"the log is incomplete: period {abridge(described, 3)}. {effect}. Leave it out, or set "
        "log.time_zone if the log's days start at another hour"
    )
    return Check(name, "failed" if fails else "warned", [problem])


def budget_truncation(
    episodes: pd.DataFrame, statistics: pd.DataFrame, spans: Mapping[str, Span], config: Config
) -> Check:
    """Check for campaigns whose rows stop when their budget is spent."""
    name = "budget_truncation"
    known = episodes.merge(statistics[[*EPISODE_KEYS, "budget_high", "last_time", FLIGHT]])
    stated = (config.campaigns.budget or known["budget_high"]) * shares_of_budget(known)
    known = known.assign(budget=np.fmin(stated, column_or_null(known, "logged_goal")))
    timed = [period for period, span in spans.items() if span.hours_with_rows > 1]
    known = known[known["period"].isin(timed) & (known["budget"] > 0)]
    if (known := known.dropna(subset=["logged_spend", "last_time"])).empty:
        reason = "telling whether rows stop when the budget is spent takes bids, budgets and times"
        return untestable(name, reason)

    truncated = _is_truncated(known, spans)
    if not truncated.any():
        return Check(name, "passed", ["no campaign's rows stop early with its budget spent"])
    tested = known["budget"] * (known["role"] == "test")
    fails = tested[truncated].sum() > _MAX_TRUNCATED_SHARE * tested.sum()
    status: Status = "failed" if fails else "warned"
    problem = (
        f"the log stops when the budget is spent: {truncated.sum():,} of {len(known):,} episodes "
        f"(campaign {abridge(known['campaign'][truncated].unique(), 3)}) spend it all, and have no "
        "rows for the rest of the period. Any bidder that paces is then undervalued. Go on logging "
        "the auctions that a spent campaign could have entered, with a bid of 0; a sample with its "
        "sample_rate is enough"
    )
    return Check(name, status, [problem])


def _is_truncated(episodes: pd.DataFrame, spans: Mapping[str, Span]) -> pd.Series:
    start = episodes["period"].map({period: span.start for period, span in spans.items()})
    length = episodes["period"].map({period: span.length for period, span in spans.items()})
    end = episodes["last_time"] - start
    gap = end / episodes["rows"]
    ends_early = (end < _EARLY * length) & (length - end > _SILENT_GAPS * gap)
    spent = budget_binds(episodes["logged_spend"], episodes["budget"])
    return spent & ends_early & ~_has_schedule(episodes["campaign"], end, gap, spent)


def _has_schedule(
    campaign: pd.Series, end: pd.Series, gap: pd.Series, spent: pd.Series
) -> pd.Series:
    """Return whether each episode's campaign ends at the same time in every period.

    A busy campaign's budget also runs out at much the same time each day, so its ends must agree
    within a few rows, unless it once ended there with money left.
    """
    ends = end.groupby(campaign)
    spread = ends.transform("max") - ends.transform("min")
    within_gaps, within_time = spread <= _SAME_END_GAPS * gap, spread <= _SAME_END_SECONDS
    always_spent = spent.groupby(campaign).transform("all")
    same_end = (within_gaps & within_time).where(always_spent, within_gaps | within_time)
    return (same_end | (spread <= _SILENT_GAPS * gap)) & (ends.transform("size") > 1)
