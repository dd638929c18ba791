"""The paper's two experiments on synthetic stand-ins for its logs, and when its bound pays."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.pages import Table
from benchmarks.processes import generated
from benchmarks.tables import scaled, signed
from bidreplay import calibrate_arrays, evaluate, load_config, replay_arrays

_CONF = Path(__file__).parent.parent / "conf"
_STRATEGIES = ("adjust", "pred", "ucb")
_AUCTIONS, _ECOMMERCE_ROWS = 500_000, 23_000_000
# The shift and the slope of the error of pcvr, in logits.
_BIASES = {
    "too low": (-0.5, 0.0),
    "unbiased": (0.0, 0.0),
    "too high": (0.5, 0.0),
    "too steep": (0.0, 0.5),
}
_CONTENDERS = ("adjust", "mirror_descent:recalibrated")
_CAMPAIGNS, _CALIBRATION_ROWS = 60, 50_000


def _published(label: str, *cells: str) -> dict[str, str]:
    headings = [*(f"`{name}`" for name in _STRATEGIES), "coverage"]
    return {"experiment": label, **dict(zip(headings, cells, strict=True))}


def _ours(label: str, name: str, log: Path, settings: dict[str, Any]) -> dict[str, str]:
    local = {"engine": "local", "log.paths": str(log), "log.origin": "synthetic"}
    run = evaluate(None, load_config(_CONF / f"{name}.toml", local | settings))
    league = run.league.set_index("strategy").loc[list(_STRATEGIES)]
    ratios = {
        f"`{row.Index}`": f"{row.ratio:.3f}±{(row.ratio_high - row.ratio_low) / 2:.3f}"
        for row in league.itertuples()
    }
    return {"experiment": label, **ratios, "coverage": f"{run.coverage['coverage'].mean():.2f}"}


def experiments(folder: Path, scale: float) -> Table:
    auctions, rows = scaled(_AUCTIONS, scale), scaled(_ECOMMERCE_ROWS, scale)
    market_rows, sizes = 48 * 8 * auctions, (f"auctions={auctions}", f"periods={[*range(7, 15)]}")
    market = generated(folder / f"auctionnet-{market_rows}", market_rows, "auctionnet", *sizes)
    shops = generated(folder / f"ecommerce-{rows}", rows, "ecommerce", f"rows={rows}")
    whole = {"design.budget": "whole", "log.scale.target_cpa": 2}
    return [
        _published("AuctionNet: the paper", "0.991", "0.986", "0.186", ">0.85"),
        _ours(f"ours, {market_rows:,} rows", "auctionnet", market, {}),
        _published("E-commerce: the paper", "≈0.98", "≈0.94", "≈0.87", "≈0.9"),
        _ours(f"ours, {rows:,} rows, scaled", "ecommerce", shops, {}),
        _ours("ours, whole", "ecommerce", shops, whole),
    ]


def draw_day(
    random: np.random.Generator, rows: int, bias: tuple[float, float], drift: float = 0
) -> dict[str, np.ndarray]:
    """About 4% convert, and winning everything costs about 1.6 times a target of 40."""
    quality = random.normal(0, 0.7, rows)
    true = expit(-3.4 + quality + drift)
    return {
        "pcvr": expit(-3.4 + quality + bias[0] + bias[1] * quality),
        "true_cvr": true,
        "price": random.lognormal(0.75 + 0.3 * quality, 0.6),
        "conversion": (random.random(rows) < true).astype(float),
    }


def when_the_bound_pays(folder: Path, scale: float) -> Table:
    """A cell has the lifts over `pred` of `adjust`, and of recalibration."""
    config = {"calibration": {"truth": "observed", "bins": "auto"}, "evaluation.truth": "column"}
    table = []
    for bias, errors in _BIASES.items():
        random, values = np.random.default_rng(2000), []
        for _ in range(scaled(_CAMPAIGNS, scale)):
            past = calibrate_arrays(draw_day(random, _CALIBRATION_ROWS, errors), config)
            log = draw_day(random, 20_000, errors)
            for binds, share in (("budget binds", 0.05), ("target binds", 1.0)):
                constraints = {"budget": share * log["price"].sum(), "target_cpa": 40}
                scores = replay_arrays(
                    log, calibration=past, strategies=["pred", *_CONTENDERS], **constraints
                ).scores
                values.append({"binds": binds, **scores["value"]})
        cells = {
            binds: ", ".join(signed(totals[name] / totals["pred"] - 1) for name in _CONTENDERS)
            for binds, totals in pd.DataFrame(values).groupby("binds").sum().iterrows()
        }
        table.append({"`pcvr`": bias, **cells})
    return table
