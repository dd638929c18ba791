"""How well the method does on generated campaigns. docs/results.md has the figures."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.logs import market_period
from bidreplay import calibrate_arrays, replay_arrays
from bidreplay.analysis.measures import FAR_OVER_TARGET, over_target
from bidreplay.logs.synthetic.auctionnet import AuctionNetScenario
from bidreplay.logs.synthetic.ecommerce import EcommerceScenario

Campaign = tuple[pd.DataFrame, pd.DataFrame]  # its calibration period and its test period


def _frame(chunks: Iterable[dict[str, np.ndarray]]) -> pd.DataFrame:
    return pd.concat(map(pd.DataFrame, chunks))


def _market(seed: int) -> Iterator[Campaign]:
    scenario = AuctionNetScenario(auctions=5_000, periods=[7, 8], seed=seed)
    past, log = (_frame(market_period(scenario, i)).groupby("campaign") for i in (0, 1))
    return ((rows, log.get_group(name)) for name, rows in past)


def _ecommerce(count: int, **settings: Any) -> Iterator[Campaign]:
    scenario = EcommerceScenario(
        campaigns=count, rows=count * 40_000, drift=0, size_spread=0, **settings
    )
    for number in range(count):
        yield _frame(scenario.draw(number)), _frame(scenario.draw(count + number))


def _scores(campaign: Campaign, config: dict[str, Any], *strategies: str) -> pd.DataFrame:
    past, log = campaign
    scores = replay_arrays(
        log,
        budget=log["budget"].iloc[0],
        target_cpa=log["target_cpa"].iloc[0],
        calibration=calibrate_arrays(past, config, campaign=log["campaign"].iloc[0]),
        strategies=strategies,
    ).scores
    return pd.DataFrame(
        {
            "ratio": scores["score"] / (scores["score"]["true"] or np.nan),
            "share": scores["score"] / scores["ceiling"],
            "optimum": scores["optimum"] / scores["ceiling"],
            "over": over_target(scores, FAR_OVER_TARGET),
        }
    )


def _show(rows: dict[str, Any]) -> None:
    print(pd.DataFrame(rows).T.round(3).to_string())


def unit_statistic(folder: Path, scale: float) -> None:
    """Mirror descent's share of the ceiling, with each statistic of prices as its unit."""
    shares: dict[str, list[float]] = {}
    for campaign in (campaign for seed in range(4) for campaign in _market(seed)):
        prices = campaign[0]["price"][campaign[0]["price"] > 0]
        units = {f"percentile {p}": prices.quantile(p / 100) for p in (10, 50, 90, 99)}
        for name, unit in (units | {"mean": prices.mean(), "1": 1}).items():
            scores = _scores(campaign, {"bidders.mirror_descent.unit": float(unit)}, "pred")
            shares.setdefault(name, []).append(scores["share"]["pred"])
    for campaign in _ecommerce(100, bias=0):
        prices, pctr = campaign[0]["price"] / 1000, campaign[0]["pctr"]
        for name, unit in (("an auction", prices.median()), ("a click", (prices / pctr).median())):
            config = {"auction.rule": "ecpm", "bidders.mirror_descent.unit": float(unit)}
            share = _scores(campaign, config, "pred")["share"]["pred"]
            shares.setdefault(f"ecpm, median price of {name}", []).append(share)
    _show({name: {"share": np.mean(values)} for name, values in shares.items()})


def markets(folder: Path, scale: float) -> None:
    """Shares of the ceiling on markets that no constant was chosen on."""
    table = {}
    for seed in range(100, 108):
        config = {"bidders.for_score": {"use": "planner", "goal": "score"}}
        names = ("planner", "for_score", "online_lp", "pred")
        scores = pd.concat(_scores(c, config, *names) for c in _market(seed))
        means = scores.groupby("strategy")[["share", "over"]].mean().drop("true")
        table[f"seed {seed}"] = {("optimum", "share"): scores["optimum"].mean(), **means.stack()}
    _show(table | {"mean": pd.DataFrame(table).mean(axis=1)})
