"""Reference logs with known answers. They are not ours to commit, so tests skip without them."""

import os
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("BIDREPLAY_DATA", ROOT.parent / "shared" / "data"))


def ipinyou(campaign, period):
    path = SHARED / "ipinyou" / f"{campaign}.{period}.txt"
    names = ["conversion", "price", "pcvr"]
    return pd.read_csv(path, sep=r"\s+", header=None, usecols=range(3), names=names)
