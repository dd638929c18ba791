"""Matching the columns that a run wants to a log's header.

A column's *role* is our name for it, such as `pcvr`, whatever the log calls it.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bidreplay import limits
from bidreplay.errors import InputError, abridge
from bidreplay.logs import guesses
from bidreplay.settings.columns import LOG_COLUMNS
from bidreplay.settings.toml_text import as_toml

FIELD, FEATURE = "field:", "feature:"
IDENTITY = "identity:"  # a column that is read only to tell repeated rows from others
SPARE_TIME = "spare_time"  # a column that is read only to see whether the rows are in its order


def plain_name(name: str) -> str:
    """Return the name in lower case, with underscores for its spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\ufeff\"'").strip()).casefold()


@dataclass(frozen=True)
class WantedColumn:
    """A column that the run reads if the log has it."""

    role: str
    name: str  # in the log
    required: bool
    remedy: str = ""  # what to say if it is required and missing


def match_columns(
    header: Sequence[str], wanted: Iterable[WantedColumn], source: str
) -> dict[str, int]:
    """Return the position in `header` of each wanted column that is there."""
    if len(header) > limits.COLUMNS:
        raise InputError(
            f"{source}: {len(header):,} columns is over the limit of {limits.COLUMNS:,}"
        )
    plain = [plain_name(name) for name in header]
    positions = {}
    for column in wanted:
        if plain.count(name := plain_name(column.name)) > 1:
            raise InputError(
                f"{source}: more than one column is called {column.name!r}; rename one"
            )
        if name in plain:
            positions[column.role] = plain.index(name)
    return positions


def describe_missing(
    source: str, missing: Sequence[WantedColumn], header: Sequence[str], used: Iterable[int]
) -> list[str]:
    problems = []
    for column in missing:
        ours = (
            f" (for {column.role})"
            if column.role in LOG_COLUMNS and column.name != column.role
            else ""
        )
        remedy = f", {column.remedy}" if column.remedy else ""
        how = f"; name it in log.columns.{column.role}" if column.role in LOG_COLUMNS else ""
        if remedy.startswith(", or"):
            how, remedy = how + remedy, ""
        problems.append(f"{source}: no column {column.name!r}{ours}{remedy}{how}")
    spare = [name for position, name in enumerate(header) if position not in set(used)]
    summary = f"{source} has the columns: {abridge([name[:40] for name in header], 30)}"
    if "advertisernumber" in map(plain_name, spare):
        summary += '. That is AuctionNet\'s layout: set log.format = "auctionnet"'
    elif guessed := guesses.guess_columns([column.role for column in missing], spare, header):
        summary += f". If the guess is right, put this under [log]: columns = {as_toml(guessed)}"
    return [*problems, summary]
