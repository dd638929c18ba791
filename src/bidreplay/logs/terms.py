"""`campaigns.paths`: budgets and targets that are kept in a table of their own."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bidreplay.errors import InputError, abridge
from bidreplay.identifiers import campaign_name, period_name, wanted_spelling
from bidreplay.logs import guesses
from bidreplay.logs.columns import Wanted, plain_name
from bidreplay.logs.rows import cells, ranges
from bidreplay.logs.rows.blocks import CONSTANTS
from bidreplay.logs.sources import Source
from bidreplay.logs.survey.files import LogFile
from bidreplay.logs.survey.headers import Inspected
from bidreplay.logs.survey.roles import cast_roles, spare_names
from bidreplay.logs.text.parse import Chunk
from bidreplay.settings.config import Config, Log

_KEYS = ("campaign", "period")


def cast_terms(inspected: Inspected, file: LogFile | None, settings: Log) -> Source:
    """A column goes by the log's name for it, or by ours."""
    present = {*map(plain_name, inspected.source.header), *(file.partitions if file else ())}
    theirs = {role: name for role, name in settings.columns.items() if plain_name(name) in present}
    wanted = [Wanted(role, theirs.get(role, role), False) for role in (*_KEYS, *CONSTANTS)]
    source = cast_roles(inspected, wanted, settings, file)
    guessed = guesses.mapping({*CONSTANTS} - source.roles, spare_names(source), source.header)
    unread = [role for role in CONSTANTS if role in guessed and role not in settings.columns]
    if unread or "campaign" not in source.roles or not source.roles & set(CONSTANTS):
        raise InputError(
            f"campaigns.paths: {source.name} needs a campaign, and a budget or a target_cpa; it "
            f"has {abridge(source.header, 20)}. Name its columns in log.columns"
            + "".join(f", such as {role} = {guesses.as_toml(guessed[role])}" for role in unread)
        )
    return source


def read_terms(chunks: Iterable[Chunk], source: Source, config: Config) -> Iterable[pd.DataFrame]:
    """Rows of campaign, period ("" for all), and the terms that the source has."""
    settings, periods = config.log, [*config.periods.calibrate, *config.periods.test]
    spell = {
        "campaign": campaign_name,
        "period": lambda value: wanted_spelling(
            period_name(value, settings.date_order, settings.time_zone), periods
        ),
    }
    marks = cells.Marks(source.dialect.decimal if source.dialect else ".", bool(settings.decimal))
    for chunk in chunks:
        for number, line in chunk.malformed:
            raise InputError(
                f"campaigns.paths: can't read line {number} of {source.name}: {line!r}"
            )
        columns: dict[str, object] = {"period": ""}
        for role in source.roles:
            stored = chunk.column(role, source, as_names=role in _KEYS)
            if role in _KEYS:
                codes, names, faults = cells.names(stored, spell[role])
                columns[role] = np.array(names, object)[codes]
            else:
                values, faults = cells.numbers(stored, marks)
                columns[role] = values = ranges.scaled(values, settings.scale.get(role, 1))
                found = ranges.RANGES[role].faults(values)
                faults += [cells.Fault(*fault) for fault in found if fault[1] != "is empty"]
            for fault in (fault for fault in faults if fault.rows.any()):
                raise InputError(
                    f"campaigns.paths: column {source.column_name(role)} of {source.name} "
                    f"{fault.cause}: {stored[int(fault.rows.argmax())].as_py()!r}"
                )
        yield pd.DataFrame(columns)


def with_terms(episodes: pd.DataFrame, terms: pd.DataFrame) -> pd.DataFrame:
    """A period's own row outranks the campaign's, and both outrank the log's column."""
    episodes, keys = episodes.copy(), list(_KEYS)
    for name in (name for name in CONSTANTS if name in terms):
        given = terms[[*keys, name]].dropna().drop_duplicates()
        for row in given[given.duplicated(keys)].itertuples():
            when = f" in period {row.period}" if row.period else ""
            raise InputError(
                f"campaigns.paths: campaign {row.campaign} has more than one {name}{when}; "
                "keep one row, or give the table a column period"
            )
        own, general = (
            wanted.merge(given, "left", keys)[name]
            for wanted in (episodes[keys], episodes[keys].assign(period=""))
        )
        for end in ("low", "high"):
            episodes[f"{name}_{end}"] = own.fillna(general).fillna(episodes[f"{name}_{end}"])
    return episodes
