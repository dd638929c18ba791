"""Where `planner` loses: generated markets so dear that the score pays for breaking the target."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.leagues import FOR_SCORE
from benchmarks.logs import market_period
from benchmarks.pages import Table
from benchmarks.tables import scaled
from bidreplay import calibrate_arrays, replay_arrays
from bidreplay.analysis.measures import FAR_OVER_TARGET, over_target
from bidreplay.logs.synthetic.auctionnet import AuctionNetScenario

_FIRST_SEED, _SEEDS = 100, 8  # no constant of `planner` was chosen on these
_LABELS = {
    "planner": "`planner`",
    "for_score": "for score",
    "online_lp": "`online_lp`",
    "pred": "`pred`",
}


def _campaigns_scores(seed: int) -> Iterator[pd.DataFrame]:
    scenario = AuctionNetScenario(auctions=5_000, periods=[7, 8], seed=seed)
    past, today = (
        pd.concat(map(pd.DataFrame, market_period(scenario, index))).groupby("campaign")
        for index in (0, 1)
    )
    for campaign, log in today:
        yield replay_arrays(
            log,
            budget=log["budget"].iloc[0],
            target_cpa=log["target_cpa"].iloc[0],
            calibration=calibrate_arrays(
                past.get_group(campaign), {"bidders": FOR_SCORE}, campaign=campaign
            ),
            strategies=list(_LABELS),
        ).scores


def shares(folder: Path, scale: float) -> Table:
    """A cell has the share of the ceiling, and that of campaigns far over target."""
    seeds = range(_FIRST_SEED, _FIRST_SEED + scaled(_SEEDS, scale))
    scores = pd.concat(one for seed in seeds for one in _campaigns_scores(seed))
    row = {"best within target": f"{(scores['optimum'] / scores['ceiling']).mean():.2f}"}
    for strategy, label in _LABELS.items():
        own = scores.loc[strategy]
        share, over = own["score"] / own["ceiling"], over_target(own, FAR_OVER_TARGET)
        row[label] = f"{share.mean():.2f} ({over.mean():.0%})"
    return [row]
