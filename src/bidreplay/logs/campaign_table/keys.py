"""Matching a campaign table's rows to the log's campaigns and periods, by their values."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date, timedelta
from unicodedata import normalize

import pandas as pd

from bidreplay.errors import abridge
from bidreplay.identifiers import (
    SPREADSHEET_ERROR,
    as_day,
    campaign_name,
    natural_key,
    period_name,
    wanted_spelling,
)
from bidreplay.logs.campaign_table.guesses import words_of
from bidreplay.logs.campaign_table.reading import TablePart
from bidreplay.logs.campaign_table.remarks import Remarks
from bidreplay.logs.columns import loose_name
from bidreplay.logs.rows.clock import SERIAL_DAYS
from bidreplay.settings.columns import LOG_COLUMNS
from bidreplay.settings.config import Config
from bidreplay.settings.flights import is_blank
from bidreplay.settings.table_columns import TABLE_AMOUNTS

SERIAL_ORIGIN = date(1899, 12, 30)
_CAMPAIGN = re.compile(r"(\w+ )?campaign( id| name| key| code| number)?")
_TOTALS = r"(?i)((grand|sub)[ -]?)?totals?\b"


def find_key(part: TablePart, campaigns: set[str], config: Config, remarks: Remarks) -> str | None:
    """Return the name of the column that holds the log's campaigns, if one does."""
    columns, named = key_columns(part), part.source.column_name("campaign")
    if loose_name(config.campaigns.columns.get("campaign", "")) == loose_name(named):
        columns = {named: columns[named]}
    matches = {name: len(campaigns.intersection(values)) for name, values in columns.items()}
    # Row numbers and counts match small ids by chance, so a better name outranks more matches.
    found = [name for name in columns if matches[name]]
    most = [name for name in found if matches[name] > len(campaigns) / 2]
    by_name = [name for name in found if name == named or _CAMPAIGN.fullmatch(words_of(name))]
    if named in by_name:  # a `copied_campaign_id` then holds other campaigns
        by_name = [
            name for name in by_name if name == named or words_of(name).startswith("campaign")
        ]
    by_name = by_name or [name for name in most if _names_a_key(name)]
    fitting = by_name or [name for name in most if not _counts_rows(columns[name])]
    best = [name for name in fitting if matches[name] == max(map(matches.__getitem__, fitting))]
    if named in best:
        return named
    if best and not by_name:
        remarks.warn(
            f"column {best[0]} was taken for the campaign, by its values alone. To confirm or "
            "change that, set campaigns.columns.campaign"
        )
    if any(not columns[name].equals(columns[best[0]]) for name in best):
        remarks.refuse(
            f"{' and '.join(best)} of {part.source.name} each hold the log's campaigns, in other "
            "rows; name the right one in campaigns.columns.campaign"
        )
    return best[0] if best else None


def key_columns(part: TablePart) -> dict[str, pd.Series]:
    roles = [role for role in ("campaign", "campaign_name", "ad_group") if role in part.rows]
    return {part.source.column_name(role): part.rows[role] for role in roles} | dict(
        part.others.items()
    )


def _names_a_key(name: str) -> bool:
    is_known = loose_name(name) in ("id", "name", *LOG_COLUMNS["campaign"].other_names)
    return is_known or bool(_CAMPAIGN.fullmatch(words_of(name)))


def _counts_rows(values: pd.Series) -> bool:
    return any(list(values) == [str(start + row) for row in range(len(values))] for start in (0, 1))


def describe_mismatch(part: TablePart, campaigns: set[str], config: Config) -> str:
    columns, mapped = key_columns(part), config.campaigns.columns.get("campaign", "")
    names = [name for name in columns if loose_name(name) == loose_name(mapped)]
    names = names or [name for name in columns if _names_a_key(name)]
    held = [
        f"; {name} has {abridge(columns[name].unique(), 3)}{_fault_of(columns[name])}"
        for name in names[:3]
    ]
    what = f"column {mapped}" if mapped else "any column"
    return (
        f"none of the log's campaigns ({abridge(sorted(campaigns, key=natural_key), 3)}) is in "
        f"{what} of {part.source.name}{''.join(held)}. Give both the same ids, or name their "
        "columns in log.columns.campaign and campaigns.columns.campaign"
    )


def _fault_of(values: pd.Series) -> str:
    for text in values.unique():
        if SPREADSHEET_ERROR.fullmatch(text):
            return f", where {text} is a spreadsheet's error"
        try:
            if not is_blank(text):
                campaign_name(text)
        except ValueError as error:
            return f", where {text} {error}"
    return ""


def keyed_rows(part: TablePart, key: str, remarks: Remarks) -> pd.DataFrame:
    """Return the part's rows that are of a campaign, with the log's id as `campaign`."""
    ids, rows = key_columns(part)[key], part.rows
    if fault := _fault_of(ids):
        remarks.refuse(f"column {key} of {part.source.name} has a bad id{fault}")
    is_keyless = ids.map(lambda text: is_blank(text) and text != "NA").astype(bool)
    is_total = pd.Series(False, rows.index)
    for values in key_columns(part).values():
        is_total |= values.str.match(_TOTALS)
    has_values = rows.reindex(columns=TABLE_AMOUNTS).gt(0).any(axis=1)
    if (lost := is_keyless & has_values & ~is_total).any():
        remarks.refuse(
            f"column {key} of {part.source.name} is empty in {lost.sum():,} of the rows that have "
            "a budget, a target or a cap; fill it in, or delete them"
        )
    if "campaign" in rows and key != part.source.column_name("campaign"):
        # The column of that name is then what people call it, unless it is a number too.
        if "campaign_name" not in rows and not rows["campaign"].str.isdigit().all():
            rows = rows.assign(campaign_name=rows["campaign"])
    elif key == part.source.column_name("campaign_name"):
        rows = rows.drop(columns="campaign_name")
    return rows.assign(campaign=ids)[~is_keyless]


def refuse_near_misses(ids: pd.Series, campaigns: set[str], remarks: Remarks) -> None:
    """A campaign whose id lost its zeros or its capitals would lose its values in silence."""
    listed = set(ids)
    unlisted = {_loosely(name): name for name in campaigns - listed}
    for name in sorted(listed - campaigns):
        plain = normalize("NFKC", name)
        if ours := plain if plain in campaigns else unlisted.get(_loosely(name)):
            remarks.refuse(f"it has campaign {name}, where the log has {ours}; spell them alike")
            return


def warn_of_unmatched(ids: pd.Series, campaigns: set[str], remarks: Remarks) -> None:
    """A table may list more campaigns than the log, or fewer. Both at once may be a wrong id."""
    listed = {name for name in ids if not re.match(_TOTALS, name)}
    if (unmatched := listed - campaigns) and (unlisted := campaigns - listed):
        theirs, ours = (abridge(sorted(one, key=natural_key), 3) for one in (unmatched, unlisted))
        remarks.warn(
            f"it has no row for campaign {ours}, and its rows for {theirs} match no campaign of "
            "the log. If an id is mistyped, correct it, or the log's own values stay in force"
        )


def _loosely(name: str) -> str:
    return normalize("NFKC", name).lstrip("'0").casefold()


def with_logs_days(
    rows: pd.DataFrame, part: TablePart, periods: Collection[str], remarks: Remarks
) -> pd.DataFrame:
    """Return the rows with their periods and flights spelled as the log's; "" is every period."""
    is_dated = all(map(as_day, periods))
    rows = rows.copy() if "period" in rows else rows.assign(period="")
    for role in ("period", "flight_start", "flight_end"):
        if is_dated and role in rows:
            rows[role] = rows[role].map(from_serial, na_action="ignore")
    spelled = {}
    for period in filter(None, rows["period"].unique()):
        try:
            spelled[period] = wanted_spelling(period, periods)
        except ValueError:
            spelled[period] = period
        if is_dated and not as_day(period):
            remarks.refuse(
                f"{part.describe('period')} has {period!r}, but the log's periods are dates. If "
                "it says when a row starts to hold, name it in campaigns.columns.time; to leave it "
                'unread, set campaigns.columns.period = ""'
            )
            break
    return rows.assign(period=rows["period"].map(lambda period: spelled.get(period, period)))


def as_logged_period(text: str, periods: Collection[str]) -> str:
    """Return the log's period that a cell spells, with its day or its month first; or else ""."""
    for date_order in ("dmy", "mdy"):
        with suppress(ValueError):
            name = period_name(text if text in periods else from_serial(text), date_order)
            if (name := wanted_spelling(name, periods)) in periods:
                return name
    return ""


def from_serial(text: str) -> str:
    """Return a spreadsheet's serial date as a date, and any other text as it is.

    >>> from_serial("46083"), from_serial("7")
    ('2026-03-02', '7')
    """
    is_serial = text.isdecimal() and SERIAL_DAYS[0] < int(text) < SERIAL_DAYS[1]
    return str(SERIAL_ORIGIN + timedelta(int(text))) if is_serial else text
