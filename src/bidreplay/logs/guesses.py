"""Guessing what a log's columns are. A guess is only ever suggested, never acted on."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from bidreplay.settings.columns import LOG_COLUMNS

_EXACT, _SIMILAR = 1.0, 0.8  # how alike two names must be, from 0 to 1
_UNITS = {"micros": 1e-6, "cpm": 1e-3, "cents": 1e-2, "usd": 1.0, "eur": 1.0}
_OTHER_TIMES = {"conversion", "conv", "click", "load", "loaded", "ingest", "ingested", "ingestion"}
_OTHER_TIMES |= {"updated", "response", "dwell", "zone", "step", "on", "of", "to", "since"}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def looks_like_time(name: str) -> bool:
    words = set(_words(name))
    timed = words & {"time", "timestamp", "datetime", "ts", "at", "epoch"}
    return bool(timed) and not words & _OTHER_TIMES


def looks_like_id(name: str) -> bool:
    return bool({"id", "uuid", "guid"}.intersection(_words(name)))


def unit_in_name(name: str) -> float:
    return next((_UNITS[word] for word in _words(name) if word in _UNITS), 1.0)


def guess_columns(
    missing: Iterable[str], unread: Sequence[str], header: Sequence[str]
) -> dict[str, str]:
    """Return, by role, which unread column each missing or absent optional one seems to be."""
    candidates = {
        "".join(word for word in _words(name.rpartition(".")[2]) if word not in _UNITS): name
        for name in unread
    }
    present = {"_".join(_words(name)) for name in header}
    if {"auction", "period"} <= present:
        present.add("time")  # it would give nothing more
    needed = set(missing)
    roles = [
        role
        for role, column in LOG_COLUMNS.items()
        if column.other_names
        and (role in needed or (column.suggest_if_unread and role not in present))
    ]
    guessed = {}
    for likeness in (_EXACT, _SIMILAR):
        for role in roles:
            if role not in guessed and (matches := _matches(role, candidates, likeness)):
                guessed[role] = candidates.pop(matches[0]).strip()
    return {role: guessed[role] for role in roles if role in guessed}


def _matches(role: str, candidates: dict[str, str], likeness: float) -> list[str]:
    if role == "time" and likeness < _EXACT:
        return [key for key, name in candidates.items() if looks_like_time(name)]
    keys = [
        key for key, name in candidates.items() if role == "campaign" or not looks_like_id(name)
    ]
    names = [role.replace("_", ""), *LOG_COLUMNS[role].other_names]
    return [key for name in names for key in get_close_matches(name, keys, 1, likeness)]
