"""Matching the columns that a run wants to a log's header.

A column's *role* is our name for it, such as `pcvr`, whatever the log calls it.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from bidreplay import limits
from bidreplay.errors import InputError, abridge
from bidreplay.logs import guesses
from bidreplay.settings.columns import FEATURE_COLUMN, LOG_COLUMNS, MODEL_COLUMNS, LogColumn
from bidreplay.settings.toml_text import as_toml

FIELD, FEATURE, SEGMENT = "field:", "feature:", "segment:"
BIDDER_FEATURE = "bidder_feature:"  # a column of `log.features`
UNWINNABLE = "unwinnable:"  # a column of `log.unwinnable`
IDENTITY = "identity:"  # a column that is read only to tell repeated rows from others
SPARE_TIME = "spare_time"  # a column that is read only to see whether the rows are in its order
SPARE_PCTR = "spare_pctr"  # one that is read only to see whether pcvr is for a click
WATCHED = (SPARE_TIME, SPARE_PCTR, IDENTITY)  # the run takes no values from these


def model_role(column: str, model: str) -> str:
    """Return the role of the column that a model of `log.predictions` has in place of ours."""
    return f"{column}@{model}"


def is_of_a_model(role: str) -> bool:
    return role.startswith(tuple(model_role(column, "") for column in MODEL_COLUMNS))


def split_role(role: str) -> tuple[str, str]:
    """Return the column and the model of a `model_role`. Any other role has "" for a model."""
    column, _, model = role.partition("@")
    return (column, model) if is_of_a_model(role) else (role, "")


def is_conversion_rate(role: str) -> bool:
    return split_role(role)[0] in ("pcvr", "sigma", "true_cvr")


def column_of(role: str) -> LogColumn | None:
    """Return how a role's cells are read, unless they are categories."""
    if role.startswith((FEATURE, BIDDER_FEATURE)):
        return FEATURE_COLUMN
    column, model = split_role(role)
    return MODEL_COLUMNS[column] if model else LOG_COLUMNS.get(column)


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """Return the name in lower case, with underscores for its spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\ufeff\"'").strip()).casefold()


@lru_cache(maxsize=4096)
def loose_name(name: str) -> str:
    """Return a name that is the same for targetCpa, target_cpa and Target CPA."""
    plain = plain_name(name)
    return plain if re.fullmatch(r"\w_id", plain) else plain.replace("_", "")  # b_id is no bid


@dataclass(frozen=True)
class Alternative:
    """A setting that does in place of a missing column."""

    advice: str


@dataclass(frozen=True)
class WantedColumn:
    """A column that the run reads if the log has it."""

    role: str
    name: str  # in the log
    required: bool
    remedy: str | Alternative = ""  # why it is required, or how to do without it
    aliases: tuple[str, ...] = ()  # taken if the log has no column of its name

    def find_in(self, header: Sequence[str]) -> list[int]:
        """Return the positions of the columns whose name fits best."""
        for name in (self.name, *self.aliases):
            for spell in (plain_name, loose_name):
                if found := _positions(tuple(header), spell).get(spell(name)):
                    return found
        return []


@lru_cache(maxsize=16)
def _positions(header: tuple[str, ...], spell: Callable[[str], str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        positions.setdefault(spell(name), []).append(position)
    return positions


def match_columns(
    header: Sequence[str], wanted: Iterable[WantedColumn], source: str
) -> dict[str, int]:
    """Return the position in `header` of each wanted column that is there."""
    if len(header) > limits.COLUMNS:
        raise InputError(
            f"{source}: {len(header):,} columns is over the limit of {limits.COLUMNS:,}"
        )
    found = _find_all(tuple(header), tuple(wanted))
    for column, positions in found.items():
        if len(positions) > 1:
            raise InputError(
                f"{source}: more than one column is called {column.name!r}; rename one"
            )
    return {column.role: positions[0] for column, positions in found.items()}


@lru_cache(maxsize=16)  # the files of a log mostly have one header
def _find_all(
    header: tuple[str, ...], wanted: tuple[WantedColumn, ...]
) -> dict[WantedColumn, list[int]]:
    return {column: found for column in wanted if (found := column.find_in(header))}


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
        how = f"; name it in log.columns.{column.role}" if column.role in LOG_COLUMNS else ""
        if isinstance(column.remedy, Alternative):
            how = f"{how}, or {column.remedy.advice}"
        elif column.remedy:
            how = f", {column.remedy}{how}"
        problems.append(f"{source}: no column {column.name!r}{ours}{how}")
    spare = [name for position, name in enumerate(header) if position not in set(used)]
    summary = f"{source} has the columns: {abridge([name[:40] for name in header], 30)}"
    if "advertisernumber" in map(plain_name, spare):
        summary += '. That is AuctionNet\'s layout: set log.format = "auctionnet"'
    elif guessed := guesses.guess_columns([column.role for column in missing], spare, header):
        summary += f". If the guess is right, put this under [log]: columns = {as_toml(guessed)}"
    return [*problems, summary]


def way_out(role: str) -> str:
    """Return the end of a message about a column whose name a log may use for something else."""
    return f'If that column means something else, set log.columns.{role} = ""'
