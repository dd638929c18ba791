"""League tables with tuned baselines, on AuctionNet's simulated periods and on iPinYou."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.censoring import DATA
from benchmarks.pages import Table
from bidreplay import evaluate

MARKET = DATA.parent / "market"
THREE_SLOTS = {"slots": [1.0, 0.8, 0.48], "reserve": 0.0001}
MARKET_PERIODS = {"calibrate": [51, 52, 53, 54], "test": [55, 56, 57, 58]}
FOR_SCORE = {"for_score": {"use": "planner", "goal": "score"}}
_UNITS = ["auto", 0.01, 0.03, 0.3]
_BASELINES: dict[str, dict[str, Any]] = {
    "linear": {"multiplier": [0.2, 0.4, 0.7, 1.0, 1.3]},
    "throttle": {"multiplier": [0.4, 0.7, 1.0, 1.3]},
    "pid": {"integral": [0.1, 0.3, 0.9], "proportional": [0.1, 0.4]},
    "pacer": {"multiplier": [0.25, 0.5, 1.0]},
    "online_lp": {"cap": [1.0, 1.25, 1.5, 3.0]},
    "min_pacing": {"unit": _UNITS},
    "descent": {"use": "mirror_descent", "unit": _UNITS},
}
_LABELS = {"for_score": "`planner`, for score", "descent": "`mirror_descent`"}
_AUCTIONS = {"three slots": THREE_SLOTS, "first price": {"rule": "first_price"}}
_SIMULATED = {"log.paths": str(MARKET), "periods": MARKET_PERIODS}
_REAL_PERIODS = 4  # that each test file is cut into
_REAL = {
    "periods": {"calibrate": 0, "test": range(1, _REAL_PERIODS + 1)},
    "campaigns": {"budget_share": 0.125, "target_cpa_share": 0.5},
    "calibration": {"bins": "auto", "sampling_error": True},
}


def leagues(folder: Path, scale: float) -> Table:
    """A cell has the share of the ceiling, half its interval, and the episodes far over target."""
    columns = {market: _league(market) for market in (*_AUCTIONS, "iPinYou")}
    order = columns["three slots"]["share_of_ceiling"].drop("true").sort_values(ascending=False)
    return [
        {
            "strategy": _LABELS.get(strategy, f"`{strategy}`"),
            **{market: _cell(league.loc[strategy]) for market, league in columns.items()},
        }
        for strategy in order.index
    ]


def _cell(row: pd.Series) -> str:
    margin = (row["share_high"] - row["share_low"]) / 2
    return f"{row['share_of_ceiling']:.2f}±{margin:.2f} ({row['share_far_over_target']:.0%})"


def _league(market: str) -> pd.DataFrame:
    shade = {"shade": "learnt"} if market == "first price" else {}
    bidders = {key: table | shade | {"tune": "overall"} for key, table in _BASELINES.items()}
    bidders |= FOR_SCORE
    strategies = ["pred", "adjust", "ucb", "planner", *bidders]
    config = {"bidders": bidders, "evaluation.strategies": strategies}
    if market in _AUCTIONS:
        run = evaluate(None, config | _SIMULATED | {"auction": _AUCTIONS[market]})
    else:
        run = evaluate(_real_log(), config | _REAL)
    return run.league.set_index("strategy")


def _real_log() -> pd.DataFrame:
    """Each campaign's training file is period 0, and its test file is cut into equal periods."""
    parts = []
    for file in sorted(DATA.glob("*.txt")):
        campaign, role, _ = file.name.split(".")
        rows = pd.read_csv(file, sep=r"\s+", header=None, usecols=[0, 1, 2])
        rows = rows.set_axis(["conversion", "price", "pcvr"], axis=1)
        period = 1 + np.arange(len(rows)) * _REAL_PERIODS // len(rows) if role == "test" else 0
        parts.append(rows.assign(campaign=campaign, period=period, auction=rows.index))
    return pd.concat(parts, ignore_index=True)
