"""What each strategy is worth in money, and its lift over the incumbent."""

from typing import Any

import numpy as np
import pandas as pd

from bidreplay.method.lift import Lift, paired_lift, relative_change

_ROUNDING = 1e-9


class Totals:
    """`scores`, summed over each campaign's periods. Repeated trials count as their mean."""

    def __init__(self, scores: pd.DataFrame, confidence: float) -> None:
        if "value" not in scores:  # as an earlier release stored it
            scores = scores.assign(value=scores["score"] * scores["target_cpa"])
        self.scores, self.confidence = scores, confidence
        self.strategies = list(scores["strategy"].unique())
        self._rows, self.campaigns = pd.factorize(scores["campaign"])
        self._columns = pd.factorize(scores["strategy"])[0]
        episodes = len(scores[["campaign", "period"]].drop_duplicates())
        self._trials = len(scores) / (episodes * len(self.strategies))
        self.value = self.of("value")
        leans = self.has("beyond_log") and scores["beyond_log"].any()
        self._cases = [self.value, *([self.of("value_if_beaten")] if leans else [])]

    def has(self, column: str) -> bool:
        return column in self.scores and bool(self.scores[column].notna().all())

    def of(self, column: str) -> pd.DataFrame:
        """A row for each campaign, and a column for each strategy."""
        sums = np.zeros((len(self.campaigns), len(self.strategies)))
        np.add.at(sums, (self._rows, self._columns), self.scores[column].to_numpy(float))
        return pd.DataFrame(sums / self._trials, self.campaigns, self.strategies)

    def lift(self, strategy: str, base: str) -> Lift:
        """Its interval also spans the cheapest that prices beyond the log could be."""
        lift, *others = (
            paired_lift(value[strategy].to_numpy(), value[base].to_numpy(), self.confidence)
            for value in self._cases
        )
        for other in others:
            lift = lift._replace(low=min(lift.low, other.low), high=max(lift.high, other.high))
        return lift

    def beyond_log(self) -> pd.Series:
        """Each strategy's mean over episodes, weighted by the most that any made of each."""
        scores = self.scores
        if len(self._cases) == 1:
            return pd.Series(0.0, self.strategies)
        most = scores[["value", "value_if_beaten"]].max(axis=1)
        stake = most.groupby([scores["campaign"], scores["period"]]).transform("max")
        by = scores["strategy"]
        return ((scores["beyond_log"] * stake).groupby(by).sum() / stake.groupby(by).sum()).fillna(
            0
        )

    def lifts(self, incumbent: str) -> list[dict[str, Any]]:
        """The rows of the `lifts` table, the most valuable strategy first."""
        value, conversions, spend = (
            self.value.sum(),
            self.of("conversions").sum(),
            self.of("spend").sum(),
        )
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
