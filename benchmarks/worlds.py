"""Synthetic markets whose true lift is known, and which break an assumption of the estimator.

Each function returns every auction with its price and `true_cvr`. `as_logged` hides what a bidder
would not have seen. `strength` scales the effect, and 1 is about what real logs show.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Random = np.random.Generator
_DAY, _HOUR = 86_400_000, 3_600_000  # in milliseconds
_START = 1_767_225_600_000  # 2026-01-01
_HIDDEN = ["true_cvr", "day", "clock"]


def exact_pcvr(random: Random, strength: float = 1) -> pd.DataFrame:
    """pcvr is the true rate, so the outcome model can only do harm."""
    full = auctions(random, budget=(0.2, 0.3))
    return played(random, full, paced(full, truthful(random, full)))


def informed_rivals(random: Random, strength: float = 1) -> pd.DataFrame:
    """Rivals bid more for users who convert more. The elasticity is 0.35 at strength 1."""
    full = auctions(random, budget=(0.2, 0.6), price_level=(1.1, 1.9), price_noise=0)
    hidden = random.normal(0, 0.9, len(full))
    full["price"] *= np.exp(hidden - 0.2)
    _scale_rates(full, np.exp(0.35 * strength * hidden))
    return played(random, full, 2 * truthful(random, full))


def junk_inventory(random: Random, strength: float = 1) -> pd.DataFrame:
    """A fifth of the auctions are very cheap and hardly convert, in half of the campaigns."""
    full = auctions(random, budget=(0.15, 0.3))
    junk = (random.random(len(full)) < 0.2) & (full["campaign"] % 2 == 0)
    full["price"] *= np.where(junk, 0.2, 1)
    _scale_rates(full, np.where(junk, 0.35**strength, 1))
    return played(random, full, paced(full, truthful(random, full)))


def bid_knows_conversion(random: Random, strength: float = 1) -> pd.DataFrame:
    """The logged bid has modifiers, such as for recency, that predict conversions."""
    full = auctions(random, budget=(0.2, 0.3))
    modifiers = random.lognormal(0, 0.5 * strength, len(full))
    _scale_rates(full, modifiers)
    return played(random, full, paced(full, modifiers * truthful(random, full)))


def retargeting(random: Random, strength: float = 1) -> pd.DataFrame:
    """The logged bid doubles for one user in six, who converts three times as often."""
    full = auctions(random, budget=(0.2, 0.3), rate=0.05)
    known = random.random(len(full)) < 1 / 6
    _scale_rates(full, np.where(known, 3**strength, 1))
    return played(random, full, paced(full, np.where(known, 2, 1) * truthful(random, full)))


def hourly_conversion(random: Random, strength: float = 1) -> pd.DataFrame:
    """Evenings convert better, and the logged bids often run out of budget before then."""
    full = auctions(random)
    _scale_rates(full, 1 + 0.4 * strength * np.sin(2 * np.pi * (full["clock"] - 0.5)))
    return played(random, full, 0.75 * truthful(random, full))


def own_peak_hours(random: Random, strength: float = 1) -> pd.DataFrame:
    """Each campaign converts better in six hours of its own, and the logged bids are paced."""
    full = auctions(random, budget=(0.2, 0.3))
    start = random.normal(0.6, 0.12, full["campaign"].max() + 1)[full["campaign"]]
    _scale_rates(full, np.where((full["clock"] - start) % 1 < 0.25, 2**strength, 1))
    return played(random, full, paced(full, truthful(random, full)))


def few_conversions(random: Random, strength: float = 1) -> pd.DataFrame:
    """pcvr is exact, each campaign has 15 conversions a day, and the target CPA binds."""
    full = auctions(random, 150, 4, 1000, 0.025 / strength, budget=(2, 3), price_level=(1.6, 2))
    return played(random, full, 1.4 * truthful(random, full))


def biased_campaigns(random: Random, strength: float = 1) -> pd.DataFrame:
    """As `few_conversions`, but each campaign's pcvr is off by its own factor."""
    full = auctions(random, 100, 4, 1000, 0.025, budget=(2, 3), price_level=(1.6, 2))
    _scale_rates(full, random.lognormal(0, 0.25 * strength, 100)[full["campaign"]])
    return played(random, full, 1.4 * truthful(random, full))


def mixed_delays(random: Random, strength: float = 1) -> pd.DataFrame:
    """Half of the campaigns convert within minutes, and the others in a day and a half."""
    full = auctions(random, 30, 7, 2500, 0.15, budget=(2, 3), price_level=(1.6, 2))
    full = played(random, full, 1.4 * truthful(random, full))
    hours = random.exponential(np.where(full["campaign"] % 2, 36 * strength, 0.3))
    arrival = (full["time"] + (_HOUR * hours).astype("int64")).astype("Int64")
    return full.assign(conversion_time=arrival.where(full["conversion"] == 1))


def day_shocks(random: Random, strength: float = 1, days: int = 10) -> pd.DataFrame:
    """All campaigns share each day's price level."""
    full = auctions(random, 20, days, 1000)
    bids = paced(full, full["pcvr"] * full["target_cpa"])
    full["price"] *= random.lognormal(0, 0.1 * strength, days)[full["day"]]
    return played(random, full, bids)


World = Callable[[Random, float], pd.DataFrame]
WORLDS: dict[str, World] = {
    world.__name__: world
    for world in (
        *(exact_pcvr, informed_rivals, junk_inventory, bid_knows_conversion, retargeting),
        *(hourly_conversion, own_peak_hours, few_conversions, biased_campaigns, mixed_delays),
    )
}


def outside_rivals(random: Random, campaigns: int = 20, count: int = 8000) -> pd.DataFrame:
    """For a rollout: two of our campaigns and an outsider meet in each auction, on two days."""
    day, number, side = (axis.ravel() for axis in np.indices((2, count, 2)))
    first, step = (np.repeat(random.integers(low, campaigns, 2 * count), 2) for low in (0, 1))
    campaign = (first + side * step) % campaigns
    pcvr = np.minimum(0.1 * random.lognormal(-0.18, 0.6, len(day)), 0.9)
    outside, bids = np.repeat(random.lognormal(1.2, 0.6, 2 * count), 2), 0.8 * 40 * pcvr
    full = pd.DataFrame({"campaign": campaign, "day": day, "clock": number / count, "pcvr": pcvr})
    full = full.assign(
        true_cvr=pcvr,
        auction_id=day * count + number,
        price=np.maximum(outside, bids.reshape(-1, 2)[:, ::-1].ravel()),
        outside_price=outside,
        target_cpa=40.0,
        budget=count / 5 * random.uniform(1, 2, campaigns)[campaign],
    )
    return played(random, full, bids)


def auctions(
    random: Random,
    campaigns: int = 30,
    days: int = 4,
    rows: int = 4000,
    rate: float = 0.1,
    *,
    budget: tuple[float, float] = (0.1, 0.2),  # as a share of all prices
    price_level: tuple[float, float] = (0.8, 1.2),  # over the value of an auction
    price_noise: float = 0.6,
) -> pd.DataFrame:
    """Return auctions in which pcvr is exactly right, and all days are alike."""
    campaign, day, number = (axis.ravel() for axis in np.indices((campaigns, days, rows)))
    quality, target = random.normal(0, 0.6, len(day)), 40 * random.lognormal(0, 0.3, campaigns)
    usual_price = rate * target * random.uniform(*price_level, campaigns)
    pcvr = np.minimum(rate * np.exp(quality - 0.18), 0.9)
    return pd.DataFrame({"campaign": campaign, "day": day, "pcvr": pcvr, "true_cvr": pcvr}).assign(
        clock=(number + random.random(len(day))) / rows,
        price=usual_price[campaign] * random.lognormal(0.4 * quality - 0.2, price_noise),
        budget=(rows * usual_price * random.uniform(*budget, campaigns))[campaign],
        target_cpa=target[campaign],
    )


def played(
    random: Random, full: pd.DataFrame, bids: Any, first_price: bool = False
) -> pd.DataFrame:
    """Add the labels and the logged bids, which stop when a campaign's budget is gone."""
    paid = (bids if first_price else full["price"]) * (bids >= full["price"])
    spend = paid.groupby([full["campaign"], full["day"]])
    bids = bids * (spend.cumsum() <= full["budget"])
    return full.assign(
        period=(np.datetime64("2026-01-01") + full["day"].to_numpy()).astype(str),
        time=(_START + _DAY * (full["day"] + full["clock"])).astype("int64"),
        conversion=1.0 * (random.random(len(full)) < full["true_cvr"]),
        bid=bids,
        won=1 * (bids >= full["price"]),
    )


def paced(full: pd.DataFrame, bids: pd.Series, first_price: bool = False) -> pd.Series:
    """Scale each campaign's bids by the one factor that spends its budget on an average day."""
    campaign, price = full["campaign"].to_numpy(), full["price"].to_numpy()
    budgets = full.groupby("campaign")["budget"].first().to_numpy() * full["day"].nunique()
    low, high = np.zeros(len(budgets)), np.full(len(budgets), 3.0)
    for _ in range(14):
        middle = (low + high) / 2
        scaled = middle[campaign] * bids.to_numpy()
        over = (
            np.bincount(campaign, (scaled if first_price else price) * (scaled >= price)) > budgets
        )
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return low[campaign] * bids


def as_logged(full: pd.DataFrame) -> pd.DataFrame:
    """Return the log with no true rate, labels on wins only, and no conversion after 04:00."""
    log, seen = full.drop(columns=_HIDDEN), full["won"] == 1
    if "conversion_time" in log:
        cut = _START + _DAY * (full["day"].max() + 1) + 4 * _HOUR
        came = seen & (log["conversion_time"] <= cut).fillna(False).astype(bool)
        log = log.assign(conversion=1.0 * came, conversion_time=log["conversion_time"].where(came))
    return log.assign(conversion=log["conversion"].where(seen))


def config(full: pd.DataFrame, *challengers: str, test_days: int = 1) -> dict[str, Any]:
    days = sorted(full["period"].unique())
    return {
        "periods": {"calibrate": days[:-test_days], "test": days[-test_days:]},
        "calibration.bins": "auto",
        "evaluation.strategies": ["logged", *challengers],
    }


def truthful(random: Random, full: pd.DataFrame) -> pd.Series:
    """Return pcvr × target CPA, with a little noise, and with 3% of bids several times higher."""
    explores = random.random(len(full)) < 0.03
    noise = random.lognormal(0, 0.1, len(full)) * np.where(
        explores, random.uniform(2, 8, len(full)), 1
    )
    return full["pcvr"] * full["target_cpa"] * noise


def _scale_rates(full: pd.DataFrame, factors: Any) -> None:
    full["true_cvr"] = np.minimum(full["pcvr"] * factors / np.mean(factors), 1)
