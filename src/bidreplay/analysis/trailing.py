"""The lift over a night and the nights before it, which one night alone can't give."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import Any

import pandas as pd

from bidreplay.analysis.checks import checks_of, has_failed
from bidreplay.analysis.lifts import Totals, lift_columns
from bidreplay.analysis.measures import Run
from bidreplay.analysis.scenarios import SCENARIO_COLUMNS
from bidreplay.settings.config import LOGGED, Campaigns
from bidreplay.settings.scenarios import AT_EQUAL_SPEND

_VALUES = [
    prefix + name for prefix in ("", AT_EQUAL_SPEND) for name in ("value", *SCENARIO_COLUMNS)
]
_COLUMNS = ["campaign", "period", "strategy", "beyond_log", "daily_goal", *_VALUES]
_ACROSS_DAYS = ("window", "week_start", "daily_cap", "pace")  # settings of `[campaigns]`


def trailing_lifts(run: Run, earlier: Sequence[Run], days: int) -> Iterator[dict[str, Any]]:
    """Yield the rows of `trailing_lifts`, over the last `days` days up to the run's own.

    A night counts if none of its checks failed, and if it ran both strategies as tonight's did.
    """
    first = (date.fromisoformat(run.manifest["date"]) - timedelta(days - 1)).isoformat()
    recent = [night for night in (*earlier, run) if night.manifest["date"] >= first]
    nights = [_Night(night) for night in recent if not has_failed(checks_of(night))]
    tonight, incumbent = _Night(run), run.table("lifts")["incumbent"].iloc[0]
    settings = run.manifest["config"]["evaluation"]
    for strategy in tonight.setups:
        pair = [strategy, incumbent]
        alike = [night for night in nights if night.is_like(tonight, pair)]
        if strategy == incumbent or not alike:
            continue
        scores = pd.concat(night.scores[night.scores["strategy"].isin(pair)] for night in alike)
        totals = Totals(
            scores, settings["confidence"], _summed_draws(alike, pair), settings["truth"]
        )
        lift = totals.lift(strategy, incumbent)
        if incumbent == LOGGED and totals.has_any("daily_goal"):
            # The logged bidder moved money between nights, and each gave challengers the larger of
            # its spend and an even part. So in all they may have had more than the window has.
            lift = lift.covering(totals.lift(strategy, incumbent, prefix=AT_EQUAL_SPEND))
        yield {
            "strategy": strategy,
            "incumbent": incumbent,
            "first_night": alike[0].date,
            "nights": len(alike),
            **lift_columns("lift", lift),
            "too_few_campaigns": lift.too_few,
        }


class _Night:
    def __init__(self, run: Run) -> None:
        config, totals = run.manifest["config"], Totals.of_run(run)
        self.date, self.scores = run.manifest["date"], totals.scores.filter(_COLUMNS)
        self.draws = totals.draws
        evaluation, campaigns = config["evaluation"], Campaigns().model_dump() | config["campaigns"]
        across_days = [evaluation.get("carry_state", False), *map(campaigns.get, _ACROSS_DAYS)]
        models = config["log"].get("predictions", {})
        shared = evaluation["truth"], config["auction"], totals.trials, across_days, models
        # A tuned strategy is the same one, whichever parameters it chose that night.
        self.setups = {
            row.strategy: (shared, row.values, config["bidders"].get(row.bidder), row.bidder)
            for row in run.table("league").itertuples()
        }

    def is_like(self, other: "_Night", strategies: list[str]) -> bool:
        return all(self.setups.get(name) == other.setups[name] for name in strategies)


def _summed_draws(nights: list[_Night], strategies: list[str]) -> pd.DataFrame | None:
    """Add up the nights' draws by number. Nights share calibration days, and so their errors."""
    if not (parts := [night.draws for night in nights if night.draws is not None]):
        return None
    draws = pd.concat(part[part["strategy"].isin(strategies)] for part in parts)
    return draws.groupby(["strategy", "draw"], as_index=False).sum()
