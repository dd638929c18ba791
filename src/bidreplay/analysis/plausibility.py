"""Warnings about a log that is valid but unlikely to be what was meant.

It may have repeated rows, campaigns with nearly the same name, or budgets, targets and prices in
different units.
"""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from bidreplay.analysis.measures import auction_counts, column_or_null
from bidreplay.analysis.wording import amount, counted
from bidreplay.episodes.parameters import auction_rule
from bidreplay.errors import abridge
from bidreplay.logs import guesses
from bidreplay.logs.flights import FLIGHT, shares_of_budget
from bidreplay.logs.units import FAR_APART, UNITS, nearest_unit
from bidreplay.settings.columns import AD_GROUP, CONSTRAINTS, ORDER_VALUES
from bidreplay.settings.config import Config

_SLIGHT_OVERSPEND = 0.05
_MOSTLY_SPENT, _FEW_CAMPAIGNS = 0.6, 0.1  # shares of a budget, and of the episodes
_LEAST_PERCENTAGE = 50
_OUT_OF_REACH = 15  # a target ROAS, over the ROAS of winning every auction
_COARSE_SHARE, _LEAST_TIE = 0.02, 10  # of an episode's rows, that share one time


class Plausibility:
    """Compares each episode's budget and target with what its auctions cost."""

    def __init__(self, episodes: pd.DataFrame, statistics: pd.DataFrame, config: Config) -> None:
        """Take the `episodes` table, and the scan statistics with each episode's constraints."""
        self.episodes, self.config = episodes, config
        judged = episodes.merge(statistics.drop(columns="rows"), on=["campaign", "period"])
        if (judged["role"] == "test").any():
            judged = judged[judged["role"] == "test"]
        self.campaigns, self._logged_spend = judged["campaign"], judged["logged_spend"]
        self._periods = judged["period"]
        stated, target_cpa, self._target_roas = (
            pd.Series(getattr(config.campaigns, name), judged.index, float)
            if config.campaigns.sets(name)
            else judged[f"{name}_low"]
            for name in CONSTRAINTS
        )
        self.budget = stated * shares_of_budget(judged)
        is_total = judged[FLIGHT].map(lambda flight: flight.is_total).astype(bool)
        settings = config.campaigns
        daily_cap = 1 if settings.window == "day" else settings.cap_on_a_day(is_total=False)
        self._most_spend = stated.where(is_total, daily_cap * self.budget)
        order = column_or_null(judged, "mean_order").fillna(column_or_null(judged, "median_order"))
        order = order.fillna(column_or_null(judged, "mean_predicted_value"))
        self.target = target_cpa.fillna(order / self._target_roas)  # as a cost per conversion
        self._has_target = target_cpa.notna() | self._target_roas.notna()
        click_rate = judged["mean_pctr"] if config.auction.rule == "ecpm" else 1
        self.price = auction_rule(config).expected_cost(judged["mean_price"]).replace(0, np.nan)
        # The cost and the CPA of winning every auction.
        self.cost = self.price * auction_counts(judged)
        self.cpa = self.price / (judged["mean_pcvr"] * click_rate)
        self._like_percentage = (self._target_roas >= _LEAST_PERCENTAGE) & (
            self.cpa / self.target > _OUT_OF_REACH
        )
        self.cpa_over_target = _median((self.cpa / self.target)[~self._like_percentage])

    def roas_like_percentages(self) -> pd.Series:
        """Return, by campaign with a target ROAS, whether it seems to be 400 for 400%."""
        has_roas = self._target_roas.notna()
        return self._like_percentage[has_roas].groupby(self.campaigns[has_roas]).any()

    @property
    def has_coarse_times(self) -> bool:
        """Whether so many auctions share a time that their order, and any repeat, is unknown."""
        rows, ties = self.episodes["rows"], self.episodes["largest_tie"]
        return bool(
            rows[(ties >= _LEAST_TIE) & (ties > _COARSE_SHARE * rows)].sum() > rows.sum() / 2
        )

    def overspent_share(self) -> float:
        """Return the logged spend beyond the budgets, over the budgets; 0 if it is slight."""
        beyond = (self._logged_spend - self._most_spend).clip(lower=0)
        share = beyond.sum() / (self.budget.sum() or 1)
        return float(share) if share > _SLIGHT_OVERSPEND else 0.0

    def excesses(self) -> dict[str, float]:
        """Return how many times too large prices, budgets or targets seem to be.

        It is empty unless they are so far apart that their units must differ.
        """
        excesses = {}
        if FAR_APART < self.cpa_over_target < np.inf:
            excesses["price"] = self.cpa_over_target
        elif 0 < self.cpa_over_target < 1 / FAR_APART:
            has_roas = self._target_roas.notna()
            too_large = ["target_cpa"] if (self._has_target & ~has_roas).any() else []
            too_large += ORDER_VALUES if has_roas.any() else ()
            excesses |= dict.fromkeys(too_large, 1 / self.cpa_over_target)
        is_limited = self.budget != self.config.campaigns.unlimited_budget
        budget_over_cost = _median((self.budget / self.cost)[is_limited])
        if budget_over_cost > FAR_APART and "price" not in excesses:
            excesses["budget"] = next(iter(excesses.values()), budget_over_cost)
        return excesses

    def warnings(self) -> Iterator[str]:
        yield from self._coarse_times() if self.has_coarse_times else self._repeats()
        yield from self._similar_names()
        scale = {name: 1 / nearest_unit(excess) for name, excess in self.excesses().items()}
        target_is_configured = self.config.campaigns.sets("target_cpa")
        if not self._has_target.all() and not target_is_configured:
            names = self.campaigns[~self._has_target].unique()
            yield (
                f"{counted(len(names), 'campaign has', 'campaigns have')} no target CPA, so the "
                f"budget is the only limit and the score is the conversions: {abridge(names, 5)}"
            )
        given = self.config.log.scale
        setting = ", ".join(
            f"{name} = {factor * given.get(name, 1):g}" for name, factor in scale.items()
        )
        remedy = ""
        if scale:
            remedy = (
                f". If the unit is {UNITS[nearest_unit(1 / min(scale.values()))]}, set "
                f"log.scale = {{ {setting} }}"
            )
        typical = f"winning everything costs about {amount(_median(self.cpa))} a conversion"
        if "price" in scale:
            yield (
                f"the targets allow next to nothing: {typical}, which is "
                f"{self.cpa_over_target:,.0f} times the target{remedy}"
            )
        elif _median(self.budget[self.budget > 0] / self.price) < 1:
            yield (
                "the budgets allow next to nothing: most are below the price of one auction. If "
                "prices are in another unit, such as CPM or micros, set log.scale"
            )
        elif (
            _median(self.budget / self.cost) >= 1
            and not self.cpa_over_target > 1
            and (self.cpa_over_target <= 1 or not target_is_configured)
        ):
            yield (
                "no limit ever binds: most campaigns could win every auction within their budget "
                f"and target, so strategies will hardly differ{remedy}"
            )
        elif scale:
            loose = "budgets" if "budget" in scale else "targets"
            yield f"the {loose} never bind: most are over {FAR_APART} times what is needed{remedy}"

    def parents_budgets(self, roles: Collection[str]) -> Iterator[str]:
        """Warn where campaigns have one budget, and together spent no more than that.

        They are then parts of a campaign, and every challenger gets its budget several times over.
        """
        if self.config.campaigns.sets("budget") or AD_GROUP in roles:
            return
        sets = self._logged_spend.astype(float).groupby([self._periods, self.budget])
        shared = (sets.transform("size") > 1) & (self.budget > 0)
        jointly = sets.transform("sum") / self.budget
        suspect = shared & jointly.between(_MOSTLY_SPENT, 1 + _SLIGHT_OVERSPEND)
        if guesses.meaningful_role(self.config.log.columns.get("campaign", "")) == AD_GROUP:
            suspect |= shared & ~(sets.transform("mean") > _MOSTLY_SPENT * self.budget)
        if suspect.sum() > shared.sum() / 2 and suspect.mean() > _FEW_CAMPAIGNS:
            yield (
                f"{self.campaigns[suspect].nunique():,} campaigns seem to carry a parent's budget, "
                f"such as {abridge(self.campaigns[suspect].unique(), 3)}: several have the same "
                "one, and none spent it alone. Each is replayed with all of it, which flatters "
                "every challenger. Name the owner of the budget in log.columns.campaign, and these "
                "in log.columns.ad_group"
            )

    def _coarse_times(self) -> Iterator[str]:
        share = (self.episodes["largest_tie"] / self.episodes["rows"]).median()
        yield (
            f"the times are coarse: {share:.0%} of a typical episode's auctions tie at one time. "
            "Ties are replayed in an order that is as good as random, so bidders do not meet the "
            "real course of the day. Log the time to the second"
        )

    def _similar_names(self) -> Iterator[str]:
        names = pd.Series(self.episodes["campaign"].unique(), dtype=object)
        normalised = names.str.normalize("NFKC").str.casefold().str.rstrip(".")
        if len(similar := names[normalised.duplicated(keep=False)]):
            groups = [" and ".join(group) for _, group in similar.groupby(normalised)]
            yield (
                f"some campaigns' names are nearly the same: {abridge(groups, 3)}. Each is "
                "replayed separately, on its own budget. If they are one campaign, rename them "
                "with log.query"
            )

    def _repeats(self) -> Iterator[str]:
        episodes = self.episodes
        meanings = {
            "repeated_rows": (
                ("repeated row is", "repeated rows are"),
                "equal to another in every column that was read",
                "If a file was delivered twice, set log.drop_repeats = true",
            ),
            "repeated_auctions": (
                ("row repeats", "rows repeat"),
                "the auction of another row, with other values",
                "If the log has a row for each event, name log.columns.request_id and "
                "log.columns.event",
            ),
        }
        if self.config.log.drop_repeats:
            del meanings["repeated_rows"]
        for column, (words, what, remedy) in meanings.items():
            if column in episodes and (total := int(episodes[column].sum())):
                first = episodes[episodes[column] > 0].iloc[0]
                yield (
                    f"{counted(total, *words)} {what}, first in campaign {first.campaign}, period "
                    f"{first.period}. Each is replayed as an auction of its own. {remedy}"
                )


def _median(values: pd.Series) -> float:
    return float(values.median()) if values.notna().any() else np.nan
