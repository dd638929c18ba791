"""The promises behind the launch meeting's answers: campaigns' intervals, and A/B tests' power."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import worlds
from benchmarks.known_answers import CHALLENGERS, estimated, true_run
from bidreplay.analysis.ab_tests import TWO_WEEKS, ab_tests
from bidreplay.analysis.lifts import Totals

_BACKTEST_DAYS = 7


def campaign_calls(name: str, seed: int) -> pd.DataFrame:
    """Return, for each campaign and challenger, how its interval and its group met the truth."""
    full = worlds.WORLDS[name](np.random.default_rng(seed), 1.0)
    settings = worlds.config(full, *CHALLENGERS)
    ours, right = estimated(full, settings).campaign_lifts, true_run(full, settings).campaign_lifts
    truly_wasteful = right["spends_more_for_nothing"]
    columns = {
        "held": right["change"].between(ours["change_low"] - 1e-9, ours["change_high"] + 1e-9),
        "called": ours["group"] != "can't tell",
        "wrong": ((ours["group"] == "gain") & (right["change"] < 0))
        | ((ours["group"] == "lose") & (right["change"] > 0) & ~truly_wasteful),
    }
    return pd.DataFrame(columns).assign(world=name)


class Platform:
    """Campaigns with a known lift, on which whole A/B tests are played with Poisson conversions."""

    def __init__(
        self, seed: int, count: int, conversions: float, skew: float, swings: float, lift: float
    ) -> None:
        self._random, self._swings = np.random.default_rng(seed), swings
        sizes = self._random.lognormal(0, skew, count)
        self._rates = conversions * sizes / sizes.mean()  # a day, under the incumbent
        self._targets = self._random.lognormal(3, 0.5, count)
        self._lifts = lift * self._random.lognormal(0, 0.5, count)

    @property
    def lift(self) -> float:
        return float(np.average(self._lifts, weights=self._rates * self._targets))

    def _days(self, tests: int, days: int, lift: float) -> tuple[np.ndarray, np.ndarray]:
        """Return both bidders' expected conversions, by test, day and campaign."""
        random, shape = self._random, (tests, days, len(self._rates))
        shared = random.lognormal(0, self._swings, (tests, days, 1))
        usual = self._rates * shared * random.lognormal(0, self._swings, shape)
        daily = random.normal(0, self._swings / 10, (tests, days, 1))
        return usual, usual * (1 + self._lifts * lift / self.lift + daily)

    def advice(self) -> dict[str, dict[str, float]]:
        """Return `ab_tests` by split, from a week's backtest."""
        parts = []
        for name, days in zip(
            ("old", "new"), self._days(1, _BACKTEST_DAYS, self.lift), strict=True
        ):
            rows = pd.DataFrame(days[0]).stack().rename_axis(["period", "campaign"])
            rows = rows.reset_index(name="conversions").assign(strategy=name, penalty=1.0)
            value = rows["conversions"] * self._targets[rows["campaign"]]
            parts.append(rows.assign(value=value, spend=value / 2))
        rows = ab_tests(Totals(pd.concat(parts, ignore_index=True), 0.95), ["new"], "old")
        return {row["split"]: row for row in rows}

    def power(self, split: str, days: int, lift: float, tests: int = 600) -> float:
        """Return how often an analyst's two-sided test at 5% finds the lift."""
        random, (old, new) = self._random, self._days(tests, days, lift)
        if split == "budgets":  # a z test, with the daily spread if that is more than Poisson's
            a, b = (random.poisson(side / 2) for side in (old, new))
            daily = (b - a) @ self._targets
            counting = (a + b).sum(axis=1) @ self._targets**2
            variance = np.maximum(counting, days * daily.var(axis=1, ddof=1 if days > 1 else 0))
            return float((daily.sum(axis=1) > 1.96 * np.sqrt(variance)).mean())
        count = len(self._rates)
        switched = random.random((tests, count)).argsort(axis=1) < count // 2
        before = random.poisson(self._days(tests, days, lift)[0].sum(axis=1)) * self._targets
        after = random.poisson(np.where(switched, new.sum(axis=1), old.sum(axis=1))) * self._targets
        logs, variance = [], 0.0
        for arm in (~switched, switched):  # a ratio of sums, with campaigns as clusters
            totals = [(side * arm).sum(axis=1, keepdims=True) for side in (after, before)]
            influences = arm * (after / totals[0] - before / totals[1])
            logs.append(np.log(totals[0] / totals[1]).ravel())
            variance += (influences**2).sum(axis=1) * count / (count - 2)
        return float((logs[1] - logs[0] > stats.t.ppf(0.975, count - 2) * np.sqrt(variance)).mean())


# The campaigns, their conversions a day, the SD of their log sizes, and that of daily volume.
PLATFORMS = {
    "even": (60, 20.0, 0.3, 0.0),
    "skewed": (200, 6.0, 1.2, 0.0),
    "thin": (100, 1.0, 0.5, 0.0),
    "days differ": (60, 20.0, 0.5, 0.2),
}


def powers(name: str, seed: int) -> pd.DataFrame:
    """Return the real power of the advised length, and of two weeks at the smallest lift."""
    platform, rows = Platform(seed, *PLATFORMS[name], lift=0.06), []
    for split, row in platform.advice().items():
        days = row["days"] and platform.power(split, int(row["days"]), row["lift"])
        two_weeks = platform.power(split, TWO_WEEKS, row["smallest_lift"])
        rows.append({"split": split, "days": row["days"], "power": days, "two weeks": two_weeks})
    return pd.DataFrame(rows).astype({"days": float, "power": float}).assign(platform=name)
