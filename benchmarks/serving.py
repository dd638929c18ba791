"""The time that a served bidder takes for a bid and its outcome together."""

from pathlib import Path
from time import perf_counter_ns
from typing import Any

import numpy as np

from benchmarks.pages import Table
from bidreplay import calibrate_arrays, start_bidder

_CASES = {
    "`pred`": ("pred", None),
    "`pid`": ("pid", None),
    "`planner:recalibrated`": ("planner:recalibrated", None),
    "`planner` at first price": ("planner", {"auction.rule": "first_price"}),
}


def latency(folder: Path, scale: float) -> Table:
    rows, random = max(int(200_000 * scale), 1000), np.random.default_rng(0)
    pcvr, prices = random.lognormal(-3.1, 0.6, rows).clip(0, 1), random.lognormal(0.5, 0.6, rows)
    labels = random.random(rows) < 0.8 * pcvr
    calibration = calibrate_arrays({"pcvr": pcvr, "price": prices, "conversion": labels})
    terms: dict[str, Any] = {"budget": 0.2 * rows, "target_cpa": 40, "auctions": rows}
    table = []
    for name, (strategy, config) in _CASES.items():
        bidder = start_bidder(strategy, calibration=calibration, config=config, **terms)
        microseconds = []
        for rate, price in zip(pcvr.tolist(), prices.tolist(), strict=True):
            started = perf_counter_ns()
            won = (bid := bidder.bid(rate)) >= price
            bidder.observe(won, (bid if config else price) * won, price)
            microseconds.append((perf_counter_ns() - started) / 1000)
        median, high, longest = np.quantile(microseconds, [0.5, 0.99, 1])
        table.append(
            {
                "strategy": name,
                "median, µs": f"{median:.1f}",
                "99th percentile": f"{high:.0f}",
                "longest": f"{longest:,.0f}",
            }
        )
    return table
