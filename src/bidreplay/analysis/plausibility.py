"""Episodes that are valid but unlikely: repeats, twin names, and limits in another unit."""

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
    def __init__(self, episodes: pd.DataFrame, census: pd.DataFrame, config: Config) -> None:
        """`census` has the terms that the log gives each episode."""
        self.episodes, self.config = episodes, config
        own = episodes.merge(census.drop(columns="rows"), on=["campaign", "period"])
        own = own[own["role"] == "test"] if (own["role"] == "test").any() else own
        self.campaigns, terms = own["campaign"], config.campaigns
        self.budget, self.target = (
            pd.Series(getattr(terms, name), own.index, float)
            if terms.sets(name)
            else own[f"{name}_low"]
            for name in ("budget", "target_cpa")
        )
        ecpm = config.auction.rule == "ecpm"
        self.price = auction_rule(config).expected_cost(own["mean_price"]).replace(0, np.nan)
        self.cost = self.price * own["rows"]
        self.cpa = self.price / (own["mean_pcvr"] * (own["mean_pctr"] if ecpm else 1))
        self.dearness = _median(self.cpa / self.target)

    def scale(self) -> dict[str, float]:
        """The `log.scale` that would bring prices and limits together, if they are far apart."""
        scale = {}
        if _FAR < self.dearness < np.inf:
            scale["price"] = 1 / _nearest_unit(self.dearness)
        elif 0 < self.dearness < 1 / _FAR:
            scale["target_cpa"] = 1 / _nearest_unit(1 / self.dearness)
        if (room := _median(self.budget / self.cost)) > _FAR and "price" not in scale:
            scale["budget"] = scale.get("target_cpa", 1 / _nearest_unit(room))
        return scale

    def warnings(self) -> Iterator[str]:
        yield from self._repeats()
        yield from self._twin_names()
        terms, scale = self.config.campaigns, self.scale()
        if self.target.isna().any() and not terms.sets("target_cpa"):
            names = self.campaigns[self.target.isna()].unique()
            yield (
                f"{counted(len(names), 'campaign has', 'campaigns have')} no target CPA, so the "
                f"budget is the only limit and the score is the conversions: {abridge(names, 5)}"
            )
        given = self.config.log.scale
        setting = ", ".join(f"{name} = {own * given.get(name, 1):g}" for name, own in scale.items())
        unit = _UNITS[_nearest_unit(1 / min(scale.values()))] if scale else ""
        remedy = f". If the unit is {unit}, set log.scale = {{ {setting} }}" if scale else ""
        typical = f"winning everything costs about {amount(_median(self.cpa))} a conversion"
        if "price" in scale:
            yield (
                f"the targets allow next to nothing: {typical}, which is {self.dearness:,.0f} "
                f"times the target{remedy}"
            )
        elif _median(self.budget[self.budget > 0] / self.price) < 1:
            yield (
                "the budgets allow next to nothing: most are below the price of one auction. If "
                "prices are in another unit, such as CPM or micros, set log.scale"
            )
        elif (
            _median(self.budget / self.cost) >= 1
            and not self.dearness > 1
            and (self.dearness <= 1 or not terms.sets("target_cpa"))
        ):
            yield (
                "no limit ever binds: most campaigns could win every auction within their budget "
                f"and target, so strategies will hardly differ{remedy}"
            )
        elif scale:
            loose = "budgets" if "budget" in scale else "targets"
            yield f"the {loose} never bind: most are over {_FAR} times what is needed{remedy}"

    def _twin_names(self) -> Iterator[str]:
        names = pd.Series(self.episodes["campaign"].unique(), dtype=object)
        plain = names.str.normalize("NFKC").str.casefold().str.rstrip(".")
        if len(twins := names[plain.duplicated(keep=False)]):
            groups = [" and ".join(own) for _, own in twins.groupby(plain)]
            yield (
                f"some campaigns' names are nearly the same: {abridge(groups, 3)}. Each is "
                "replayed apart, on its own budget. If they are one, rename them with log.query"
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
    """Cents are the rarest, so they must fit well."""
    return min(_UNITS, key=lambda unit: abs(np.log10(factor / unit)) + 0.4 * (unit == 1e2))
