"""Warnings about a log that is valid but unlikely to be what was meant.

It may have repeated rows, campaigns with nearly the same name, or budgets, targets and prices in
different units.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bidreplay.analysis.wording import amount, counted
from bidreplay.errors import abridge
from bidreplay.market.parameters import auction_rule
from bidreplay.settings.config import Config

_FAR = 50  # times; units differ by 100 or more
_UNITS = {1e2: "cents", 1e3: "CPM", 1e6: "micros", 1e9: "CPM in micros"}


class Plausibility:
    """Compares each episode's budget and target with what its auctions cost."""

    def __init__(self, episodes: pd.DataFrame, statistics: pd.DataFrame, config: Config) -> None:
        """Take the `episodes` table, and the scan statistics with each episode's constraints."""
        self.episodes, self.config = episodes, config
        judged = episodes.merge(statistics.drop(columns="rows"), on=["campaign", "period"])
        if (judged["role"] == "test").any():
            judged = judged[judged["role"] == "test"]
        self.campaigns = judged["campaign"]
        self.budget, self.target = (
            pd.Series(getattr(config.campaigns, name), judged.index, float)
            if config.campaigns.sets(name)
            else judged[f"{name}_low"]
            for name in ("budget", "target_cpa")
        )
        click_rate = judged["mean_pctr"] if config.auction.rule == "ecpm" else 1
        self.price = auction_rule(config).expected_cost(judged["mean_price"]).replace(0, np.nan)
        # The cost and the CPA of winning every auction.
        self.cost = self.price * judged["rows"]
        self.cpa = self.price / (judged["mean_pcvr"] * click_rate)
        self.cpa_over_target = _median(self.cpa / self.target)

    def scale(self) -> dict[str, float]:
        """Return the `log.scale` that would reconcile prices with budgets and targets.

        It is empty unless they are so far apart that their units must differ.
        """
        scale = {}
        if _FAR < self.cpa_over_target < np.inf:
            scale["price"] = 1 / _nearest_unit(self.cpa_over_target)
        elif 0 < self.cpa_over_target < 1 / _FAR:
            scale["target_cpa"] = 1 / _nearest_unit(1 / self.cpa_over_target)
        if (budget_over_cost := _median(self.budget / self.cost)) > _FAR and "price" not in scale:
            scale["budget"] = scale.get("target_cpa", 1 / _nearest_unit(budget_over_cost))
        return scale

    def warnings(self) -> Iterator[str]:
        yield from self._repeats()
        yield from self._similar_names()
        scale, target_is_configured = self.scale(), self.config.campaigns.sets("target_cpa")
        if self.target.isna().any() and not target_is_configured:
            names = self.campaigns[self.target.isna()].unique()
            yield (
                f"{counted(len(names), 'campaign has', 'campaigns have')} no target CPA, so the "
                f"budget is the only limit and the score is the conversions: {abridge(names, 5)}"
            )
        given = self.config.log.scale
        setting = ", ".join(
            f"{name} = {factor * given.get(name, 1):g}" for name, factor in scale.items()
        )
        unit = _UNITS[_nearest_unit(1 / min(scale.values()))] if scale else ""
        remedy = f". If the unit is {unit}, set log.scale = {{ {setting} }}" if scale else ""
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
            yield f"the {loose} never bind: most are over {_FAR} times what is needed{remedy}"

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
                "If the log has a row for each event, make one for each auction with log.query",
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


def _nearest_unit(factor: float) -> float:
    """Return the unit nearest to `factor` on a log scale. Cents are rare, so they must fit well."""
    return min(_UNITS, key=lambda unit: abs(np.log10(factor / unit)) + 0.4 * (unit == 1e2))
