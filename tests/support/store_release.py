"""Stores this version's runs and saved bidders, which every later version must open.

python -m tests.support.store_release
"""

import gzip
import json
import os

import bidreplay
from bidreplay.bidders.registry import BUILT_IN
from tests.pipeline.test_experiment import PREDICTED, split_log
from tests.support import samples, service
from tests.support.shared import ROOT

_MANY_TABLES = {
    "evaluation.strategies": ["logged", "pid", "pid@v2"],
    "evaluation.traces": True,
    "evaluation.ticks": 6,
    "calibration.bins": 3,
    "log.predictions.v2": "pcvr_v2",
    "what_if.budget": [2],
}
_SHADED = {"learnt": {"auction.rule": "first_price", "bidders.pid.shade": "learnt"}}


def store_runs(folder):
    log = samples.bidders_log(campaigns=3, rows=300)
    log = log.assign(pcvr_v2=log["pcvr"] ** 1.1, ad_group=log.index % 2)
    folder.mkdir()
    os.chdir(folder)  # so that no manifest names a folder of this machine
    bidreplay.evaluate(log, samples.DAYS | _MANY_TABLES, output="evaluate")
    bidreplay.calibrate(samples.log(), samples.PERIODS, output="calibrate")
    bidreplay.experiment(split_log(), PREDICTED, output="experiment")
    for page in folder.glob("*/runs/*/report.html"):
        page.unlink()


def store_bidders(folder):
    calibration, expected = bidreplay.calibrate_arrays(samples.episode()), {}
    terms = {"calibration": calibration, "budget": 300, "target_cpa": 40, "auctions": 3000}
    auctions = samples.episode(3000, seed=1)
    folder.mkdir()
    for name in [*BUILT_IN, *_SHADED]:
        config = _SHADED.get(name)
        bidder = bidreplay.start_bidder("pid" if config else name, config=config, **terms)
        service.play(bidder, auctions, range(100, 300), first_price=bool(config))
        bidder.bid(0.05, auction_id="open")
        (folder / f"{name}.gz").write_bytes(gzip.compress(bidder.save(), mtime=0))
        spend = bidder.spend
        bidder.observe(False, 0, 99.0)
        bids = service.play(bidder, auctions, range(60), first_price=bool(config))
        expected[name] = {"spend": spend, "next_bids": bids.sum()}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    store_runs(ROOT / f"tests/results/released/version-{bidreplay.__version__}")
    store_bidders(ROOT / f"tests/serving/released/release-{bidreplay.__version__}")
