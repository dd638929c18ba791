"""The gates of conf/nightly.toml on generated days."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import bidreplay
from tests.support import samples
from tests.support.shared import ROOT

LAST_DAY = "data/ecommerce/period=2026-02-03"


def test_thirty_steady_nights_are_quiet_and_drift_is_caught_at_once(command):
    def alarms(*dates):
        status = command("nightly", "--config", ROOT / "conf/nightly.toml", *dates)[0]
        failed = bidreplay.history("results/nightly", "gates").query("status == 'failed'")
        return status, failed

    scenario = {"rows": 34 * 200_000, "campaigns": 20, "start": "2026-01-01", "days": 34}
    scenario |= {"drift": 0.3, "drift_start": 33}
    assert command("generate", "--scenario", "ecommerce", *samples.as_flags(scenario))[0] == 0

    _, failed = alarms("--from", "2026-01-04", "--to", "2026-02-02")
    assert len(bidreplay.history("results/nightly", "league").groupby("date")) == 30
    assert failed["date"].nunique() <= 1

    # The model drifts ...
    assert alarms("--date", "2026-02-03")[0] == 3

    # ... or the world does, either way, and pcvr looks as it always did.
    day = pd.read_parquet(LAST_DAY)
    day["pcvr"] = expit(logit(day["pcvr"]) - 0.3)
    for factor in (1.35, 1 / 1.35):
        shutil.rmtree(LAST_DAY)
        labels = np.random.default_rng(0).random(len(day)) < factor * day["true_cvr"]
        Path(LAST_DAY).mkdir()
        day.assign(conversion=labels).to_parquet(f"{LAST_DAY}/part-0.parquet")
        status, failed = alarms("--date", "2026-02-03")
        assert status == 3
        assert "max_pcvr_shift" not in set(failed["gate"])
