"""Small synthetic logs, and ways to compare what is made of them."""

import numpy as np
import pandas as pd

PERIODS = {"periods.calibrate": [1], "periods.test": [2], "calibration.bins": 5}


def episode(rows=2000, seed=0, bias=1.0):
    """Auctions worth about 2 at a target CPA of 40, that cost about 2."""
    random = np.random.default_rng(seed)
    rates = random.lognormal(-3.1, 0.5, rows).clip(0, 0.6)
    return {
        "pcvr": (rates * bias).round(6),
        "true_cvr": rates.round(6),
        "price": random.lognormal(0.6, 0.6, rows).round(4),
        "conversion": (random.random(rows) < rates).astype(int),
    }


def log(campaigns=("a", "b", "c"), periods=(1, 2), rows=300, seed=0):
    """With labels for its only truth."""
    parts = [
        pd.DataFrame(episode(rows, [seed, c, p], bias=1.2)).assign(
            campaign=campaign, period=period, auction=range(rows), budget=rows / 5, target_cpa=40.0
        )
        for c, campaign in enumerate(campaigns)
        for p, period in enumerate(periods)
    ]
    columns = "campaign period auction pcvr price budget target_cpa conversion"
    return pd.concat(parts, ignore_index=True)[columns.split()]


def as_shops(log, campaigns=None, order=160.0):
    """Gives campaigns the target ROAS that equals their target CPA, at one order value."""
    shop = log["campaign"].isin(log["campaign"] if campaigns is None else campaigns)
    return log.assign(
        target_roas=(order / log["target_cpa"]).where(shop),
        target_cpa=log["target_cpa"].mask(shop),
        predicted_value=np.where(shop, order, np.nan),
        conversion_value=(order * log["conversion"]).where(shop),
    )


def with_varying_orders(log, spread=1.0, seed=0):
    random = np.random.default_rng(seed)
    sizes = random.lognormal(-0.18, 0.6, len(log))
    noise = random.lognormal(-(spread**2) / 2, spread, len(log))
    return log.assign(
        predicted_value=log["predicted_value"] * sizes,
        conversion_value=log["conversion_value"] * sizes * noise,
    )


def as_flags(settings):
    """Settings as --set arguments."""
    values = {True: "true", False: "false"}
    return [
        part
        for key, value in settings.items()
        for part in ("--set", f"{key}={values[value] if isinstance(value, bool) else value}")
    ]


def assert_same_tables(first, second):
    assert set(first.tables) == set(second.tables)
    for name in set(first.tables) - {"timings"}:
        pd.testing.assert_frame_equal(
            first.table(name), second.table(name), check_exact=True, obj=name
        )


HOSTILE = ["<script>alert(1)</script>", "=1+1", '"><img src=//127.0.0.1:9/x>', "$\\x{$", "[bold"]


DAYS = {"periods.calibrate": ["2026-01-04"], "periods.test": ["2026-01-05"], "calibration.bins": 2}


def bidders_log(days=2, campaigns=3, rows=400, seed=0, first_price=False):
    """From 2026-01-04, with bids that win about half, every price, and budgets that they keep."""
    parts = []
    for campaign in range(campaigns):
        for day in range(days):
            random = np.random.default_rng([seed, campaign, day])
            part = pd.DataFrame(episode(rows, [seed, campaign, day, 1])).drop(columns="true_cvr")
            seconds = np.sort(random.choice(86_400, rows, replace=False))
            part["time"] = 1_767_484_800 + 86_400 * day + seconds
            part["bid"] = (40 * part["pcvr"] * random.lognormal(0, 0.5, rows)).round(4)
            parts.append(part.assign(campaign=f"c{campaign}"))
    log = pd.concat(parts, ignore_index=True)
    won = log["bid"] >= log["price"]
    return log.assign(
        won=won.astype(int),
        conversion=log["conversion"] * won,
        budget=rows * (2.5 if first_price else 1.0),
        target_cpa=40.0,
    )


def censored(log):
    return log.assign(price=log["price"].where(log["won"] == 1))
