"""Telling whether a night has been done already."""

import hashlib
import inspect
import json
from contextlib import suppress

from bidreplay import __version__
from bidreplay.bidders.lineup import Lineup
from bidreplay.pipeline.opening import Log
from bidreplay.redaction import redact_all


def fingerprint(log: Log, lineup: Lineup, level: float | None) -> str:
    """Of all that decides a night's results: settings, inputs, and the bidders' code."""
    code = []
    for strategy in lineup.strategies:
        with suppress(TypeError, OSError):  # code typed at a prompt has no source
            code.append(inspect.getsource(inspect.getmodule(strategy.source) or strategy.source))
    # Credentials may rotate without changing the data.
    settings, inputs = redact_all(
        [log.reading.config.model_dump(exclude={"output"}), log.fingerprint()]
    )
    facts = json.dumps([__version__, settings, inputs, code, level], sort_keys=True, default=str)
    return hashlib.sha256(facts.encode()).hexdigest()
