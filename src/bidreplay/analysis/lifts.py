"""What each strategy is worth in money, and its lift over the incumbent."""

from typing import Any

import numpy as np
import pandas as pd

from bidreplay.method.lift import Lift, paired_lift, relative_change

_ROUNDING = 1e-9


class Totals:
    """The `scores` table, summed over each campaign's periods.

    The repetitions of a sampled design count as their mean.
    """

    def __init__(self, scores: pd.DataFrame, confidence: float) -> None:
        if "value" not in scores:  # as an earlier release stored it
            scores = scores.assign(value=scores["score"] * scores["target_cpa"])
        self.scores, self.confidence = scores, confidence
        self.strategies = list(scores["strategy"].unique())
        self._campaign_codes, self.campaigns = pd.factorize(scores["campaign"])
        self._strategy_codes = pd.factorize(scores["strategy"])[0]
        episodes = len(scores[["campaign", "period"]].drop_duplicates())
        self._trials = len(scores) / (episodes * len(self.strategies))
        self.value = self.of("value")
        extrapolates = self.has("beyond_log") and scores["beyond_log"].any()
        self._value_at_lowest_prices = self.of("value_if_beaten") if extrapolates else None

    def has(self, column: str) -> bool:
        return column in self.scores and bool(self.scores[column].notna().all())

    def of(self, column: str) -> pd.DataFrame:
        """Return the column's totals: a row for each campaign, and a column for each strategy."""
        sums = np.zeros((len(self.campaigns), len(self.strategies)))
        cells = self._campaign_codes, self._strategy_codes
        np.add.at(sums, cells, self.scores[column].to_numpy(float))
        return pd.DataFrame(sums / self._trials, self.campaigns, self.strategies)

    def lift(self, strategy: str, baseline: str) -> Lift:
        """Return the relative change in value from `baseline` to `strategy`.

        The confidence interval also covers the case in which every extrapolated price is as low as
        the log allows.
        """

        def lift_in(value: pd.DataFrame) -> Lift:
            return paired_lift(
                value[strategy].to_numpy(), value[baseline].to_numpy(), self.confidence
            )

        lift = lift_in(self.value)
        if self._value_at_lowest_prices is None:
            return lift
        extreme = lift_in(self._value_at_lowest_prices)
        return lift._replace(low=min(lift.low, extreme.low), high=max(lift.high, extreme.high))

    def extrapolated_shares(self) -> pd.Series:
        """Return the share of each strategy's outcomes that depend on extrapolated prices.

        Each episode is weighted by the highest value that any strategy got from it.
        """
        scores = self.scores
        if self._value_at_lowest_prices is None:
            return pd.Series(0.0, self.strategies)
        best_case = scores[["value", "value_if_beaten"]].max(axis=1)
        weights = best_case.groupby([scores["campaign"], scores["period"]]).transform("max")
        extrapolated = (scores["beyond_log"] * weights).groupby(scores["strategy"]).sum()
        return (extrapolated / weights.groupby(scores["strategy"]).sum()).fillna(0)

    def lifts(self, incumbent: str) -> list[dict[str, Any]]:
        """Return the rows of the `lifts` table, the most valuable strategy first."""
        value = self.value.sum()
        conversions, spend = self.of("conversions").sum(), self.of("spend").sum()
        hurt = self.value.lt(self.value[incumbent] * (1 - _ROUNDING), axis=0).sum()
        rows = []
        for name in sorted(self.strategies, key=lambda name: -value[name]):
            lift = self.lift(name, incumbent)
            rows.append(
                {
                    "strategy": name,
                    "incumbent": incumbent,
                    "value": value[name],
                    "conversions": conversions[name],
                    "spend": spend[name],
                    "lift": lift.lift,
                    "lift_low": lift.low,
                    "lift_high": lift.high,
                    "conversions_lift": relative_change(conversions[name], conversions[incumbent]),
                    "spend_lift": relative_change(spend[name], spend[incumbent]),
                    "campaigns": len(self.campaigns),
                    "campaigns_hurt": int(hurt[name]),
                    "too_few_campaigns": lift.too_few,
                }
            )
        return rows
