"""A row of the `gates` table."""

from typing import Any

import numpy as np
import pandas as pd

Row = dict[str, Any]
_NAMED_CAMPAIGNS = 5


def skipped(gate: str, strategy: str | None, reason: str) -> Row:
    return {
        "gate": gate,
        "strategy": strategy,
        "status": "skipped",
        "detail": reason,
        "campaigns": [],
    }


def finding(
    gate: str,
    strategy: str | None,
    passed: bool,
    value: float,
    limit: float,
    detail: str,
    blame: pd.Series,
) -> Row:
    """`blame` is how far each campaign pushed the value the wrong way."""
    worst = blame[blame > 0].nlargest(_NAMED_CAMPAIGNS)
    return {
        "gate": gate,
        "strategy": strategy,
        "status": "passed" if passed else "failed",
        "value": value,
        "limit": limit,
        "detail": "no campaign has a value to check" if np.isnan(value) else detail,
        "campaigns": [] if passed else list(worst.index),
    }
