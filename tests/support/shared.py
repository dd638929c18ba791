"""Reference logs with known answers. They are not ours to commit, so tests skip without them."""

import os
import runpy
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("BIDREPLAY_DATA", ROOT.parent / "shared" / "data"))


def ipinyou(campaign, period):
    path = SHARED / "ipinyou" / f"{campaign}.{period}.txt"
    names = ["conversion", "price", "pcvr"]
    return pd.read_csv(path, sep=r"\s+", header=None, usecols=range(3), names=names)


def known_verdict(name, **arguments):
    """A synthetic log whose right verdict is known."""
    if not (script := SHARED.parent / "cases/verdicts.py").exists():
        pytest.skip(f"the reference cases are not in {script.parent}")
    return runpy.run_path(str(script))[name](**arguments)
