"""Guessing what a log's columns are. A guess is only ever suggested, never acted on."""

import json
import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

# Ids of auctions and requests are random more often than not, so none is taken for the order.
_OTHER_NAMES = {
    "campaign": "campaignid advertiser advertiserid adgroup adgroupid lineitem lineitemid cid",
    "period": "date day dt ds eventdate logdate week",
    "time": "timestamp ts eventtime datetime bidtime requesttime auctiontime createdat",
    "auction": "seq sequence rownumber",
    "pcvr": "predictedcvr predcvr cvrpred pconv pvalue prediction predictedrate",
    "price": "marketprice winprice winningprice clearingprice payprice cost minbidtowin",
    "budget": "dailybudget campaignbudget",
    "target_cpa": "tcpa cpa cpatarget cpagoal cpaconstraint",
    "conversion": "converted conv label isconversion purchase click",
    "won": "win iswin iswon isimpression",
    "bid": "bidprice bidamount",
    "conversion_time": "conversiontimestamp conversionts convertedat",
    "sigma": "std stddev pcvrstd pvaluesigma",
    "pctr": "predictedctr predctr ctr",
}
_OPTIONAL = ("time", "conversion", "target_cpa", "won", "bid", "conversion_time")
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


def mapping(missing: Iterable[str], spare: Sequence[str], header: Sequence[str]) -> dict[str, str]:
    """Guess the missing columns, and the optional ones that would otherwise go unread."""
    free = {
        "".join(word for word in _words(name.rpartition(".")[2]) if word not in _UNITS): name
        for name in spare
    }
    present = {"_".join(_words(name)) for name in header}
    unused = [role for role in _OPTIONAL if role not in present]
    if {"auction", "period"} <= present and "time" in unused:
        unused.remove("time")
    roles = [role for role in _OTHER_NAMES if role in {*missing, *unused}]
    guessed = {}
    for cutoff in (1.0, 0.8):
        for role in (role for role in roles if role not in guessed):
            if role == "time" and cutoff < 1:
                nearest = [key for key, name in free.items() if looks_like_time(name)]
            else:
                names = [key for key in free if role == "campaign" or not looks_like_id(free[key])]
                aliases = [role.replace("_", ""), *_OTHER_NAMES[role].split()]
                nearest = [n for a in aliases for n in get_close_matches(a, names, 1, cutoff)]
            if nearest:
                guessed[role] = free.pop(nearest[0]).strip()
    return {role: guessed[role] for role in roles if role in guessed}


def as_toml(value: Any) -> str:
    """
    >>> print(as_toml({"price": 1e-6, "a b": ['x"']}))
    { price = 1e-06, "a b" = ["x\\""] }
    """
    if isinstance(value, dict):
        pairs = (f"{toml_key(key)} = {as_toml(own)}" for key, own in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else as_toml(key)
