"""Synthetic logs whose right verdict is known. Each has `true_cvr`, which a user would lack."""

import numpy as np
import pandas as pd

_HOUR = pd.Timedelta(hours=1)


def episode(random, campaign, period, rows, rate, budget_share=0.1):
    """pcvr is exact. Winning everything costs about 150 a conversion, for a target of 100."""
    quality = random.normal(0, 0.8, rows)
    true_cvr = np.minimum(1, rate * np.exp(quality - 0.32))
    price = 150 * rate * np.exp(0.4 * quality + random.normal(0, 0.7, rows) - 0.3)
    columns = {"auction": np.arange(rows), "pcvr": true_cvr, "true_cvr": true_cvr, "price": price}
    return pd.DataFrame(columns).assign(
        campaign=f"c{campaign}",
        period=period,
        conversion=(random.random(rows) < true_cvr).astype(int),
        budget=round(price.sum() * budget_share, 2),
        target_cpa=100.0,
    )


def exact_pcvr():
    """About 80 conversions a day. No other values can beat a pcvr that is exactly right."""
    random = np.random.default_rng(0)
    return pd.concat(
        episode(random, campaign, period, 40_000, 0.002)
        for campaign in range(40)
        for period in (1, 2)
    )


def few_large_many_small():
    """Six campaigns hold most of the money and gain from high bids. Thirty gain from low ones."""
    random, sizes = np.random.default_rng(0), [(40_000, 0.5)] * 6 + [(400, 0.03)] * 30
    return pd.concat(
        episode(random, campaign, period, rows, 0.02, budget_share)
        for campaign, (rows, budget_share) in enumerate(sizes)
        for period in (1, 2)
    )


def conversion_feed(dead):
    """Four days. If the feed is dead, the three largest campaigns log no conversion on the last."""
    random = np.random.default_rng(0)
    log = pd.concat(
        episode(random, campaign, f"2026-01-0{day}", 60_000 if campaign < 3 else 4_000, 0.02)
        for campaign in range(20)
        for day in (1, 2, 3, 4)
    )
    if dead:
        lost = log["campaign"].isin(["c0", "c1", "c2"]) & (log["period"] == "2026-01-04")
        log["conversion"] = log["conversion"].mask(lost, 0)
    return log


def delayed_feedback(rows=20_000):
    """Eight days, cut four hours after the last. Half the conversions take over a day."""
    random, parts = np.random.default_rng(0), []
    days = pd.date_range("2026-01-01", periods=8, tz="UTC")
    for campaign in range(10):
        for day in days:
            part = episode(random, campaign, str(day.date()), rows, 0.03)
            time = day + pd.to_timedelta(np.sort(random.integers(0, 86_400, rows)), "s")
            soon = random.random(rows) < 0.42
            hours = np.where(soon, random.exponential(0.5, rows), random.uniform(0, 144, rows))
            arrival = time + pd.to_timedelta((hours * 3600).round(), "s")
            seen = (part["conversion"] == 1) & (arrival <= days[-1] + 28 * _HOUR)
            parts.append(
                part.assign(
                    time=time, conversion=seen.astype(int), conversion_time=arrival.where(seen)
                )
            )
    return pd.concat(parts)
