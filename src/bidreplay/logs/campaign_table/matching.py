"""Matching a campaign table to a scanned log."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd

from bidreplay.errors import abridge
from bidreplay.identifiers import as_day, natural_key
from bidreplay.logs.campaign_table import budgets, history, keys
from bidreplay.logs.campaign_table.guesses import is_date, names_a_day
from bidreplay.logs.campaign_table.history import FOR_EVERY_PERIOD, Changes, History, Span
from bidreplay.logs.campaign_table.remarks import Remarks
from bidreplay.logs.campaign_table.table import CampaignTable
from bidreplay.logs.flights import TYPE_COLUMN, with_periods_of_flights
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows.clock import nanoseconds
from bidreplay.logs.spans import period_spans
from bidreplay.logs.statistics import EPISODE_KEYS, ScanStatistics
from bidreplay.settings.columns import AD_GROUP, CAPS, FLIGHT_COLUMNS, TARGETS
from bidreplay.settings.config import Config
from bidreplay.settings.flights import UNLIMITED
from bidreplay.settings.table_columns import CHANGED_AT, VALID_TO

OF_BUDGET = ("budget", *FLIGHT_COLUMNS)  # the campaign owns these, whatever its ad groups


@dataclass
class MatchedTable:
    """A campaign table's rows for one log. There are none if it has problems."""

    rows: pd.DataFrame = field(default_factory=pd.DataFrame)
    remarks: Remarks = field(default_factory=Remarks)
    names: dict[str, str] = field(default_factory=dict)  # of campaigns, by id
    found_by_values: dict[str, str] = field(default_factory=dict)  # roles, by the column's name
    matches_no_campaign: bool = False
    shared_budget_id: str | None = None  # its column, if shared budgets were refused


def match_table(
    table: CampaignTable, statistics: ScanStatistics, plan: ReadPlan, skipped: Collection[str]
) -> MatchedTable:
    """`skipped` are the log's periods whose folders were never opened."""
    config, episodes, matched = plan.config, statistics.episodes, MatchedTable()
    remarks = matched.remarks
    periods = {*episodes["period"], *config.periods.calibrate, *config.periods.test}
    campaigns = set(episodes["campaign"])
    keyed = list(_keyed_parts(table, campaigns, periods, config, matched))
    if remarks.problems:
        return matched
    rows, others = (pd.concat(frames, ignore_index=True) for frames in zip(*keyed, strict=True))
    keys.refuse_near_misses(rows["campaign"], campaigns, remarks)
    keys.warn_of_unmatched(rows["campaign"], campaigns, remarks)
    is_logged = rows["campaign"].isin(episodes["campaign"])
    rows, others = rows[is_logged].copy(), others[is_logged].fillna("")
    _refuse_other_periods(rows, {*periods, *statistics.notes.other_periods, *skipped}, remarks)
    rows[AD_GROUP] = rows[AD_GROUP].fillna("") if AD_GROUP in rows else ""
    if "campaign_name" in rows:
        named = rows[rows["campaign_name"].fillna("") != ""].sort_values("campaign_name")
        matched.names = dict(zip(named["campaign"], named["campaign_name"], strict=True))
    if "budget" in rows and config.campaigns.unlimited_budget:
        rows["budget"] = rows["budget"].replace(np.inf, config.campaigns.unlimited_budget)

    rows = _by_period(rows, others, statistics, plan, matched)
    if AD_GROUP not in plan.roles:
        rows[AD_GROUP] = ""
    _refuse_several_values(rows, others, periods, remarks)
    _refuse_no_limit(rows, table, periods, config, remarks)
    if not remarks.problems:
        matched.rows = rows
    return matched


def _keyed_parts(
    table: CampaignTable,
    campaigns: set[str],
    periods: set[str],
    config: Config,
    matched: MatchedTable,
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Yield the rows and the other columns of each part that has some of the log's campaigns."""
    remarks = matched.remarks
    found = [(part, keys.find_key(part, campaigns, config, remarks)) for part in table.parts]
    matched.matches_no_campaign = not any(key for _, key in found)
    tell = remarks.refuse if matched.matches_no_campaign else remarks.warn
    for part in [part for part, key in found if key is None][:3]:
        tell(keys.describe_mismatch(part, campaigns, config))
    for part, key in found:
        if key is None:
            continue
        matched.found_by_values[key] = "campaign"
        rows = keys.with_logs_days(keys.keyed_rows(part, key, remarks), part, periods, remarks)
        rows = budgets.with_one_budget(rows, part, config, remarks)
        if not config.campaigns.sets("budget"):
            budgets.refuse_budgets_of_ad_groups(rows, part, remarks)
        if shared := budgets.refuse_shared_budgets(rows, part, key, campaigns, config, remarks):
            matched.shared_budget_id = shared
        role = next((one for one in ("budget_type", "total_budget") if one in part.rows), None)
        others = part.others.loc[rows.index].drop(columns=key, errors="ignore")
        yield rows.assign(**{TYPE_COLUMN: role and part.describe(role)}), others


def _refuse_other_periods(rows: pd.DataFrame, periods: set[str], remarks: Remarks) -> None:
    if not rows["period"].isin(["", *periods]).any():
        theirs, ours = (sorted(set(names), key=natural_key) for names in (rows["period"], periods))
        remarks.refuse(
            f"none of its periods ({abridge(theirs, 3)}) is one of the log's ({abridge(ours, 3)}). "
            'If its rows hold for every period, set campaigns.columns.period = ""'
        )


def _by_period(
    rows: pd.DataFrame,
    others: pd.DataFrame,
    statistics: ScanStatistics,
    plan: ReadPlan,
    matched: MatchedTable,
) -> pd.DataFrame:
    """Return the rows with a period in place of their flight's days or their time of change."""
    config, episodes, remarks = plan.config, statistics.episodes, matched.remarks
    if times := history.find_change_times(rows, others, config, remarks):
        starts = history.seconds(others[times[CHANGED_AT]], times[CHANGED_AT], config, remarks)
        ends = np.full(len(rows), np.nan)
        if name := times.get(VALID_TO):
            ends = history.ends(others[name], name, config)
        rows = rows.assign(**{CHANGED_AT: np.nan_to_num(starts, nan=-np.inf), VALID_TO: ends})
        matched.found_by_values |= {name: role for role, name in times.items()}
        types = rows.groupby("campaign")[TYPE_COLUMN].first()
        rows = History(times, config, remarks).by_episode(
            with_periods_of_flights(rows, episodes), episodes, _spans(statistics, plan)
        )
        return rows.assign(**{TYPE_COLUMN: rows["campaign"].map(types)})
    start = min((span.start for span in _spans(statistics, plan).values()), default=np.inf)
    history.warn_of_later_edits(rows, others, start, config, remarks)
    stated = rows.columns.intersection([*TARGETS, *CAPS])
    rows[stated] = rows[stated].where(rows[stated] > 0)
    rows = with_periods_of_flights(rows, episodes)
    return rows.assign(**{FOR_EVERY_PERIOD: rows["period"] == ""})


def _spans(statistics: ScanStatistics, plan: ReadPlan) -> dict[tuple[str, str], Span]:
    episodes, zone = statistics.episodes, plan.config.log.zone
    periods = list(episodes["period"].unique())
    timed = period_spans(statistics.notes, periods, zone)
    timed = timed if any(span.shows_time_of_day for span in timed.values()) else {}
    days = {}
    for period in periods:
        if day := as_day(period):
            midnights = (datetime.combine(day + timedelta(later), time()) for later in (0, 1))
            start, end = (nanoseconds(midnight, zone) / 1e9 for midnight in midnights)
            days[period] = Span(start, end - 1, has_times=False)
    spans = {}
    for campaign, period, last in episodes[[*EPISODE_KEYS, "last_time"]].itertuples(index=False):
        if period in timed and pd.notna(last):
            spans[campaign, period] = Span(timed[period].start, last, bool(plan.time_field))
        elif period in days:
            spans[campaign, period] = days[period]
    return spans


def given_values(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the distinct values of one column, with their keys."""
    given = rows[[*EPISODE_KEYS, AD_GROUP, FOR_EVERY_PERIOD, name]].dropna()
    return (given.assign(ad_group="") if name in OF_BUDGET else given).drop_duplicates()


def _refuse_several_values(
    rows: pd.DataFrame, others: pd.DataFrame, periods: set[str], remarks: Remarks
) -> None:
    for name in reversed(rows.columns.intersection(history.VALUES)):
        given = given_values(rows, name)
        for row in given[given.duplicated(list(given.columns[:-1]))].head(1).itertuples():
            where = f" for ad group {row.ad_group}" if row.ad_group else ""
            where += f" in period {row.period}" if row.period else ""
            remedy = (
                "keep one row, or name the column that tells them apart in campaigns.columns: as "
                "period, or as time if a row holds from then on"
            )
            if name not in OF_BUDGET and not row.ad_group:
                remedy += ", or as ad_group, which the log must have too"
            remarks.refuse(f"campaign {row.campaign} has more than one {name}{where}; {remedy}")
            if not row.period:
                _guess_day_column(others, periods, remarks)
            return


def _guess_day_column(others: pd.DataFrame, periods: set[str], remarks: Remarks) -> None:
    """Propose the column of days: as the period if it has all the log's, or else as a history."""
    for name, texts in others.items():
        if not names_a_day(name):
            continue
        days = texts.map(lambda text: keys.as_logged_period(text, periods))
        counts = days.value_counts().reindex(list(periods), fill_value=0)
        if counts.min() > counts.max() / 2:
            remarks.guess_column("period", name, "it has the log's periods")
            return
        if texts.map(is_date).all() and texts.nunique() > 1:
            question = (
                f"does a row of campaigns.paths hold from its {name} on? If it is for that period "
                f"alone, name {name} in campaigns.columns.period instead"
            )
            remarks.guess_column(CHANGED_AT, name, "a campaign has several rows", question)
            return


def _refuse_no_limit(
    rows: pd.DataFrame, table: CampaignTable, periods: set[str], config: Config, remarks: Remarks
) -> None:
    if "budget" not in rows or config.campaigns.sets("budget"):
        return
    used = rows[rows["period"].isin(["", *periods])]
    highest = used["budget"].map(lambda value: max(amounts_of(value))).astype(float)
    if len(unlimited := used["campaign"][np.isinf(highest)].unique()):
        part = next(part for part in table.parts if {"budget", "total_budget"} & {*part.rows})
        roles = [role for role in ("budget_type", "budget", "total_budget") if role in part.rows]
        is_typed = roles[0] == "budget_type" and (part.rows[roles[0]] == UNLIMITED).any()
        role = roles[0] if is_typed or roles[0] != "budget_type" else roles[1]
        what = f"by {part.describe(role)}, campaign {abridge(unlimited)} has no limit on its budget"
        remarks.refuse(
            f"{what}, and a bidder needs an amount to pace. Set {budgets.UNLIMITED_KEY} to a daily "
            "amount that it could never spend"
        )
        reason = "it stands in for no limit"
        remarks.guesses.append(budgets.stand_in_for_no_limit(highest, reason, what))


def amounts_of(value: float | Changes | None) -> list[float]:
    """Return every amount that a cell stands for, or only NaN."""
    if not isinstance(value, Changes):
        return [np.nan if value is None else value]
    amounts = (value.first, *(amount for _, amount in value.later))
    return [amount for amount in amounts if amount is not None]
