"""What each strategy is worth in money, and its lift over the incumbent."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bidreplay.analysis.borrowing import borrowed
from bidreplay.analysis.campaigns import LOSE, compare_campaigns
from bidreplay.analysis.measures import Run, buys_revenue, column_or_null
from bidreplay.analysis.pacing import delivery_columns
from bidreplay.analysis.scenarios import in_todays_columns, scenarios_of, values_under
from bidreplay.method.inference.draws import total_draws
from bidreplay.method.inference.lift import (
    Lift,
    Values,
    backtest_lift,
    relative_change,
    without_borrowing,
)
from bidreplay.settings.scenarios import AT_EQUAL_SPEND, ESTIMATE, LOWEST_PRICES, Scenario

_FOR_ROAS = ["strategy", "spend", "revenue"]
_VALUES = ("value", "equal_spend_value")


class Totals:
    """The `scores` table, summed by campaign or by episode, with the `draws` table if there is one.

    The repetitions of a sampled design count as their mean.
    """

    def __init__(
        self,
        scores: pd.DataFrame,
        confidence: float,
        draws: pd.DataFrame | None = None,
        truth: str | None = None,
    ) -> None:
        scores = in_todays_columns(scores)
        self.scores, self.confidence, self.draws = scores, confidence, draws
        self._truth = truth
        self._strategy_codes, strategies = pd.factorize(scores["strategy"])
        self._campaign_codes, self.campaigns = pd.factorize(scores["campaign"])
        period_codes, self.periods = pd.factorize(scores["period"])
        self._episode_codes, episodes = pd.factorize(
            self._campaign_codes * len(self.periods) + period_codes
        )
        self._clusters = np.divmod(episodes, len(self.periods))
        self.strategies = list(strategies)
        self.trials = len(scores) / (len(episodes) * len(strategies))
        self.value = self.of("value")
        self._extrapolates = self.has("beyond_log") and bool(scores["beyond_log"].any())
        self.scenarios = scenarios_of(scores, truth)
        self._by_episode: dict[tuple[Scenario | None, str], pd.DataFrame] = {}
        self._campaign_lifts: dict[tuple[str, str], pd.DataFrame] = {}

    @classmethod
    def of_run(cls, run: Run) -> "Totals":
        draws = run.table("draws") if "draws" in run.manifest["tables"] else None
        settings = run.manifest["config"]["evaluation"]
        return cls(run.table("scores"), settings["confidence"], draws, settings["truth"])

    def with_scores(self, scores: pd.DataFrame) -> "Totals":
        """Return the totals of other values, which have the same relative errors as these."""
        draws = self.draws
        if draws is not None:
            factors = scores.groupby("strategy")["value"].sum() / self.trials / self.value.sum()
            draws = draws.assign(value=draws["value"] * draws["strategy"].map(factors))
        return Totals(scores, self.confidence, draws, self._truth)

    def has(self, column: str) -> bool:
        return column in self.scores and bool(self.scores[column].notna().all())

    def has_any(self, column: str) -> bool:
        """Return whether some campaign has the column. In sums, the others count as 0."""
        return column in self.scores and bool(self.scores[column].notna().any())

    def of(self, column: str) -> pd.DataFrame:
        """Return the column's totals: a row for each campaign, and a column for each strategy."""
        return self._sums(self.scores[column], self._campaign_codes).set_axis(self.campaigns)

    def _sums(self, column: pd.Series, codes: np.ndarray) -> pd.DataFrame:
        sums = np.zeros((codes.max() + 1, len(self.strategies)))
        np.add.at(
            sums,
            (codes, self._strategy_codes),
            column.astype(float).fillna(0).to_numpy(),
        )
        return pd.DataFrame(sums / self.trials, columns=self.strategies)

    def lift(
        self, strategy: str, baseline: str, confidence: float | None = None, prefix: str = ""
    ) -> Lift:
        """Return the relative change in value, with an interval that covers every scenario.

        `prefix` chooses other columns of value, such as those at equal spend.
        """
        lift = self.lift_under(None, strategy, baseline, confidence, prefix)
        for scenario in self.scenarios:
            lift = lift.covering(self.lift_under(scenario, strategy, baseline, confidence, prefix))
        return lift

    def lift_under(
        self,
        scenario: Scenario | None,
        strategy: str,
        baseline: str,
        confidence: float | None = None,
        prefix: str = "",
    ) -> Lift:
        """Return the lift under one scenario, or with None under the estimate alone."""
        ours, theirs = (self._values(name, scenario, prefix) for name in (strategy, baseline))
        campaigns, periods = self._clusters
        return backtest_lift(ours, theirs, campaigns, periods, confidence or self.confidence)

    def _values(self, strategy: str, scenario: Scenario | None, prefix: str) -> Values:
        """Return a strategy's values under a scenario, with the relative errors of the estimate."""
        for key in {(scenario, prefix), (None, prefix)} - self._by_episode.keys():
            self._by_episode[key] = self._sums(values_under(self.scores, *key), self._episode_codes)
        values = self._by_episode[scenario, prefix][strategy].to_numpy()
        estimate = self._by_episode[None, prefix][strategy].sum()
        borrowing = self._borrowed.get(strategy)
        if self.draws is None or not estimate > 0:
            return Values(values, None, borrowing)
        draws = self.draws[f"{prefix}value"][self.draws["strategy"] == strategy].to_numpy()
        return Values(values, draws * (values.sum() / estimate), borrowing)

    @cached_property
    def _borrowed(self) -> dict[str, np.ndarray]:
        """What each strategy's episodes took from the other days of their windows."""
        scores, count = self.scores, len(self.strategies)
        codes = self._episode_codes * count + self._strategy_codes
        if (sums := borrowed(scores, scores["value"] / self.trials, codes)) is None:
            return {}
        return {name: sums[code::count] for code, name in enumerate(self.strategies)}

    def extrapolated_shares(self) -> pd.Series:
        """Return the share of each strategy's outcomes that depend on extrapolated prices.

        Each episode is weighted by the highest value that any strategy got from it.
        """
        scores = self.scores
        if not self._extrapolates:
            return pd.Series(0.0, self.strategies)
        best_case = np.maximum(scores["value"], values_under(scores, LOWEST_PRICES))
        weights = best_case.groupby([scores["campaign"], scores["period"]]).transform("max")
        extrapolated = (scores["beyond_log"] * weights).groupby(scores["strategy"]).sum()
        return (extrapolated / weights.groupby(scores["strategy"]).sum()).fillna(0)

    def thinly_labelled_shares(self) -> pd.Series:
        """Return the share of each strategy's value from auctions unlike any labelled ones."""
        scores = self.scores
        if not self.has("thinly_labelled"):
            return pd.Series(0.0, self.strategies)
        thin = (scores["thinly_labelled"] * scores["value"]).groupby(scores["strategy"]).sum()
        return (thin / scores["value"].groupby(scores["strategy"]).sum()).fillna(0)

    def by_period(self, pair: Sequence[str], amounts: pd.Series) -> np.ndarray:
        """Return two strategies' amounts by campaign and period, with NaN for no episode.

        What a day borrowed from the others of its window is given back to them.
        """
        sums = self._sums(amounts, self._episode_codes)
        ours, theirs = (
            Values(sums[name].to_numpy(), None, self._borrowed.get(name)) for name in pair
        )
        tables = np.full((2, len(self.campaigns), len(self.periods)), np.nan)
        tables[:, self._clusters[0], self._clusters[1]] = without_borrowing(ours, theirs)
        return tables

    def campaign_lifts(self, strategy: str, incumbent: str) -> pd.DataFrame:
        """Return a strategy's rows of `campaign_lifts`."""
        if (pair := (strategy, incumbent)) not in self._campaign_lifts:
            self._campaign_lifts[pair] = self._compare_campaigns(*pair)
        return self._campaign_lifts[pair]

    def _compare_campaigns(self, strategy: str, incumbent: str) -> pd.DataFrame:
        def change_in(amounts: pd.Series) -> np.ndarray:
            return np.subtract(*self.by_period((strategy, incumbent), amounts))

        errors = column_or_null(self.scores, "value_change_error")
        budgets, spend, overspend = self._delivery
        table = compare_campaigns(
            changes=change_in(self.scores["value"]),
            under_scenarios=[change_in(values_under(self.scores, one)) for one in self.scenarios],
            # A campaign's periods share its estimated rates, so their errors add up.
            errors=self._sums(errors, self._campaign_codes)[strategy].to_numpy(),
            value=self.value[incumbent].to_numpy(),
            spend=spend[incumbent].to_numpy(),
            extra_spend=(spend[strategy] - spend[incumbent]).to_numpy(),
            confidence=self.confidence,
        )
        delivery = delivery_columns(budgets, spend, overspend, strategy, incumbent)
        return table.assign(strategy=strategy, campaign=self.campaigns, **delivery)

    @cached_property
    def _delivery(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        budgets, spend, overspend = (
            self._sums(column_or_null(self.scores, name), self._campaign_codes)
            for name in ("budget", "spend", "overspend")
        )
        return budgets.where(budgets > 0), spend, overspend

    def lifts(self, incumbent: str) -> list[dict[str, Any]]:
        """Return the rows of the `lifts` table, the most valuable strategy first."""
        value = self.value.sum()
        conversions, spend = self.of("conversions").sum(), self.of("spend").sum()
        cpa = spend / conversions
        by_strategy = dict(iter(self.scores.filter(_FOR_ROAS).groupby("strategy")))
        rows = []
        for name in sorted(self.strategies, key=lambda name: -value[name]):
            lift, equal = self.lift(name, incumbent), Lift(np.nan, np.nan, np.nan, True)
            if self.has("equal_spend_value"):
                equal = self.lift(name, incumbent, prefix=AT_EQUAL_SPEND)
            by_campaign = self.campaign_lifts(name, incumbent)
            rows.append(
                {
                    "strategy": name,
                    "incumbent": incumbent,
                    "value": value[name],
                    "conversions": conversions[name],
                    "spend": spend[name],
                    **lift_columns("lift", lift),
                    **lift_columns("lift_at_equal_spend", equal),
                    "conversions_lift": relative_change(conversions[name], conversions[incumbent]),
                    "spend_lift": relative_change(spend[name], spend[incumbent]),
                    "cpa_lift": relative_change(float(cpa[name]), float(cpa[incumbent])),
                    "campaigns": len(self.campaigns),
                    "campaigns_hurt": int((by_campaign["change_high"] < 0).sum()),
                    "campaigns_losing": int((by_campaign["group"] == LOSE).sum()),
                    "too_few_campaigns": lift.too_few,
                    **revenue_columns(by_strategy[name], by_strategy[incumbent], self.trials),
                    **self._reach(name),
                }
            )
        return rows

    def _reach(self, strategy: str) -> dict[str, float]:
        """Return its users, counted once in each episode, and its mean wins on one."""
        if not self.has_any("reach"):
            return {"reach": np.nan, "frequency": np.nan}
        rows = self.scores[self.scores["strategy"] == strategy]
        reach, wins = rows["reach"].sum(), (rows["reach"] * rows["frequency"].astype(float)).sum()
        return {"reach": reach / self.trials, "frequency": wins / reach if reach else np.nan}

    def sensitivity(self, incumbent: str) -> list[dict[str, Any]]:
        """Return the rows of the `sensitivity` table."""
        return [
            {
                "scenario": scenario.name if scenario else ESTIMATE,
                "strategy": name,
                **lift_columns("lift", self.lift_under(scenario, name, incumbent)),
            }
            for scenario in (None, *self.scenarios)
            for name in self.strategies
        ]


def revenue_columns(
    ours: pd.DataFrame, theirs: pd.DataFrame, trials: float = 1
) -> dict[str, float]:
    """Return the revenue, the ROAS and their lifts, over the campaigns that buy revenue."""
    if not buys_revenue(ours).any():
        return dict.fromkeys(("revenue", "roas", "revenue_lift", "roas_lift"), np.nan)
    (revenue, spend), (their_revenue, their_spend) = (
        rows[buys_revenue(rows)][["revenue", "spend"]].sum() for rows in (ours, theirs)
    )
    roas = revenue / spend if spend else np.nan
    return {
        "revenue": revenue / trials,
        "roas": roas,
        "revenue_lift": relative_change(revenue, their_revenue),
        "roas_lift": relative_change(roas, their_revenue / their_spend) if their_spend else np.nan,
    }


def lift_columns(name: str, lift: Lift) -> dict[str, float]:
    return {name: lift.lift, f"{name}_low": lift.low, f"{name}_high": lift.high}


def summed_draws(scores: pd.DataFrame) -> pd.DataFrame | None:
    """Return the `draws` table, from `scores` as workers send it. Only models give one."""
    if scores["value_draws"].isna().all():
        return None
    episodes, parts = len(scores[["campaign", "period"]].drop_duplicates()), []
    for strategy, rows in scores.groupby("strategy", sort=False):
        columns = {
            name: total_draws(rows[f"{name}_draws"], rows[name].to_numpy()) * episodes / len(rows)
            for name in _VALUES
            if name in rows and rows[name].notna().all()
        }
        parts.append(pd.DataFrame(columns).assign(strategy=strategy))
    return pd.concat(parts).rename_axis("draw").reset_index()
