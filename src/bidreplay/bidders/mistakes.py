"""Finds the usual mistakes in a user's bidder, by reading its functions' bytecode."""

import dis
import inspect
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any

from bidreplay.bidders.base import AuctionBidder, TickBidder

# The feedback under which each field is not None. Any one of them will do.
_PRICES, _SEEN = ("prices", "win_prices"), ("exposures", "conversions")
_OF_BOTH = {"clicked": ("clicks",), "converted": ("conversions",), "seen": _SEEN}
_OF_AUCTION = _OF_BOTH | {"price": _PRICES, "ladder": ("prices",), "next_bid": ("prices",)}
_OF_TICK = _OF_BOTH | {"prices": _PRICES, "next_bids": ("prices",)}


def undeclared_feedback(bidder: Any, feedback: Collection[str]) -> Iterator[str]:
    """Describe each field that the bidder or its class reads, and that will be None."""
    kind = bidder if isinstance(bidder, type) else type(bidder)
    if not issubclass(kind, AuctionBidder | TickBidder):
        return
    fields = _OF_AUCTION if issubclass(kind, AuctionBidder) else _OF_TICK
    read = _attributes_read(kind.observe, parameter=-1)
    needs = {f"outcome.{name}": fields[name] for name in fields if name in read}
    if "history" in _attributes_read(kind.start, parameter=-1):
        needs["episode.history"] = ("history",)
    for field, words in needs.items():
        if set(words).isdisjoint(feedback):
            yield (
                f"it reads {field}, which is None unless its class declares "
                f"feedback = {(*feedback, words[0])}"
            )


def check_functions(bidder: AuctionBidder | TickBidder, state: Any = None) -> Iterator[str]:
    """Describe what would stop a started bidder. `state` is what its `start` returned."""
    if _returns_nothing(bidder.bid):
        yield "its bid has no return statement"
    if isinstance(bidder, TickBidder):
        return
    for name, arguments in (("bid", "state, auction"), ("observe", "state, auction, outcome")):
        if inspect.ismethod(function := getattr(bidder, name)):
            yield (
                f"its {name} is compiled, and so has no self: put @staticmethod above "
                f"def {name}({arguments}), and keep what it needs in the state"
            )
        elif state is None and _attributes_read(function, parameter=0):
            yield f"its {name} reads the state, but start returned none: add return new_state(...)"


def _code(function: Any) -> CodeType | None:
    return getattr(getattr(function, "py_func", function), "__code__", None)


@lru_cache(maxsize=256)
def _instructions(code: CodeType | None) -> list[dis.Instruction]:
    return list(dis.get_instructions(code)) if code else []


def _attributes_read(function: Any, parameter: int) -> set[str]:
    """Return the attributes that a function reads straight from one of its parameters."""
    code = _code(function)
    if not (code and code.co_argcount):
        return set()
    name = code.co_varnames[: code.co_argcount][parameter]
    return {
        step.argval
        for before, step in pairwise(_instructions(code))
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and _variable_loaded(before) == name
    }


def _variable_loaded(step: dis.Instruction) -> str | None:
    if "LOAD_FAST" not in step.opname and step.opname != "LOAD_DEREF":
        return None
    # From Python 3.13, one instruction may load two.
    return step.argval[-1] if isinstance(step.argval, tuple) else step.argval


def _returns_nothing(function: Any) -> bool:
    returns_none = [
        step.argval is None
        if step.opname == "RETURN_CONST"
        else (before.opname, before.argval, step.is_jump_target) == ("LOAD_CONST", None, False)
        for before, step in pairwise(_instructions(_code(function)))
        if step.opname in ("RETURN_VALUE", "RETURN_CONST")
    ]
    return bool(returns_none) and all(returns_none)
