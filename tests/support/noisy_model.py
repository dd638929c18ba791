"""The audit on the real iPinYou logs, with a second model that is the real one times noise."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import audit
from benchmarks.censoring import ipinyou
from bidreplay import calibrate_arrays, replay_arrays


def credited(
    campaign: str,
    noise: float,
    seed: int,
    columns: dict[str, str],
    folder: Path,
    shares: list[float],
) -> pd.DataFrame:
    """Return real and credited clicks, by budget and strategy. Each file is the test period once.

    `columns` has the log's column for `pcvr` and for `other`: `real`, and `noisy`.
    """
    random, logs, parts = np.random.default_rng(seed), {}, []
    for name in audit.PERIODS:
        log = ipinyou(campaign, name, folder).drop(columns="true_cvr")
        factors = random.lognormal(-(noise**2) / 2, noise, len(log))
        logs[name] = log.assign(real=log["pcvr"], noisy=(log["pcvr"] * factors).clip(0, 1))
    config = {"calibration.bins": "auto", "log.columns.pcvr": columns["pcvr"]}
    config["log.predictions.other"] = columns["other"]
    names = {
        f"{one}@{model}": (one, columns[model]) for one in audit.STRATEGIES for model in columns
    }
    for past, period in (audit.PERIODS, audit.PERIODS[::-1]):
        calibration = calibrate_arrays(logs[past], config, period=past)
        for share in shares:
            scores = replay_arrays(
                logs[period],
                budget=share * logs[period]["price"].sum(),
                target_cpa=logs[past]["price"].sum() / logs[past]["conversion"].sum(),
                calibration=calibration,
                strategies=list(names),
                period=period,
            ).scores.loc[list(names)]
            strategies, models = zip(*names.values(), strict=True)
            parts.append(scores.assign(share=share, bidder=strategies, model=models))
    sums = pd.concat(parts).groupby(["model", "share", "bidder"])
    table = sums[["observed_conversions", "conversions"]].sum()
    return table.set_axis(["real", "modelled"], axis=1)
