"""False alarms and power of the `no_drop` gate, on simulated ratios with heavy-tailed noise."""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.pages import Table
from benchmarks.tables import scaled
from bidreplay.analysis.gates import drops

_FALLS = (0.1, 0.2, 0.4)
_STEADY_NIGHTS, _FALLEN_NIGHTS = 100, 20  # of each kind of noise


class Nights(NamedTuple):
    """How ratios vary when nothing is wrong. The SDs are of their logs."""

    campaigns: int
    night_sd: float
    campaign_sd: float
    wild: bool = False  # a third of the earlier nights are far off, in all and in each campaign


def alarm_share(nights: Nights, fall: float, runs: int) -> float:
    """The share of nights that fail, after 3 to 7 earlier ones, if ratios fall by this share."""
    random, alarms = np.random.default_rng(nights.campaigns), 0
    for run in range(runs):
        earlier = 3 + run % 5
        shape = earlier + 1, nights.campaigns
        logs = random.normal(0, nights.night_sd, (shape[0], 1))
        logs = logs + nights.campaign_sd * random.standard_t(4, shape)
        for night in range(earlier // 3 if nights.wild else 0):
            logs[night] += random.normal(0, 0.25) + random.normal(0, 0.4, nights.campaigns)
        *past, tonight = map(pd.Series, random.uniform(0.7, 1.1, nights.campaigns) * np.exp(logs))
        alarms += drops.no_drop("pred", (1 - fall) * tonight, past)["status"] == "failed"
    return alarms / runs


def no_drop(folder: Path, scale: float) -> Table:
    steady, fallen = scaled(_STEADY_NIGHTS, scale), scaled(_FALLEN_NIGHTS, scale)
    table = []
    for campaigns in (5, 20, 200):
        noises = product((0.0, 0.03), (0.02, 0.15), (False, True))
        kinds = [Nights(campaigns, *noise) for noise in noises]
        false_alarms = round(steady * sum(alarm_share(kind, 0, steady) for kind in kinds))
        row = {"campaigns": campaigns, "false alarms": f"{false_alarms}/{steady * len(kinds)}"}
        for fall in _FALLS:
            caught = [100 * alarm_share(kind, fall, fallen) for kind in kinds]
            row[f"{fall:.0%} fall"] = f"{min(caught):.0f}–{max(caught):.0f}%"
        table.append(row)
    return table
