"""A served bidder makes the bids of its backtest."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bidreplay
from bidreplay import AuctionBidder, TickBidder, new_state, replay_arrays, start_bidder
from bidreplay.bidders.registry import BUILT_IN
from tests.support import samples, service
from tests.support.shared import ROOT

ROWS, TERMS = 1500, {"budget": 250, "target_cpa": 40}
SHADING = {
    "auction.rule": "first_price",
    "bidders": {
        "learnt": {"use": "pid", "shade": "learnt"},
        "factor": {"use": "mirror_descent", "shade": "factor"},
        "blind": {"use": "planner", "learns": "wins"},
    },
}


class Surplus(AuctionBidder):
    def start(self, episode):
        return new_state(surplus=0.0)

    @staticmethod
    def bid(state, auction):
        return 0.5 * auction.value + state.surplus / 1000

    @staticmethod
    def observe(state, auction, outcome):
        state.surplus += auction.value * outcome.exposure - outcome.paid


class AboveTheMedian(TickBidder):
    def bid(self, tick):
        return tick.values * (tick.values > np.median(tick.values))


@pytest.fixture(scope="module")
def auctions():
    """Rates of 0 or 1, so that the conversions which the replay draws for `ucb` are known."""
    episode = samples.episode(ROWS, seed=1, bias=1.3)
    return episode | {"true_cvr": episode["conversion"].astype(float)}


@pytest.mark.parametrize(
    ("config", "strategies"),
    [
        ({}, [*BUILT_IN, "adjust", "planner:recalibrated", "mine"]),
        (SHADING, ["learnt:adjusted", "factor", "planner", "blind"]),
    ],
    ids=["second price", "shading"],
)
def test_every_bidder_also_across_a_restart_in_another_process(
    config, strategies, auctions, tmp_path
):
    calibration = bidreplay.calibrate_arrays(samples.episode(3000, bias=1.3), config)
    given = TERMS | {"calibration": calibration, "bidders": {"mine": Surplus}}
    replayed = replay_arrays(auctions, strategies=strategies, **given).bids
    first_price, restart = bool(config), 613  # in the middle of a tick
    before = {}
    for name in strategies:
        bidder = start_bidder(name, auctions=ROWS, **given)
        before[name] = service.play(bidder, auctions, range(restart), first_price)
        (tmp_path / f"{name}.bidder").write_bytes(bidder.save())
    np.savez(tmp_path / "auctions.npz", **auctions)
    code = (
        "import pathlib, sys; from tests.support.service import main;"
        f"main(pathlib.Path(sys.argv[1]), {restart}, {first_price});"
        "assert 'pyspark' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], cwd=ROOT, check=True)
    for name in strategies:
        served = np.append(before[name], np.load(tmp_path / f"{name}.npy"))
        assert len(set(served)) > 5, name
        np.testing.assert_array_equal(served, replayed[name], name)


@pytest.mark.parametrize("name", ["pid", "pacer", "online_lp", "mine"])
def test_a_tick_bidder_is_shown_a_tick_and_then_bids_one_at_a_time(name, auctions):
    calibration = bidreplay.calibrate_arrays(samples.episode())
    given = TERMS | {"calibration": calibration, "bidders": {"mine": AboveTheMedian}}
    bidder, bids = start_bidder(name, auctions=ROWS, **given), []
    for rows in np.split(np.arange(ROWS), np.arange(1, 48) * ROWS // 48):
        bidder.open_tick(auctions["pcvr"][rows])
        bidder = bidreplay.restore_bidder(bidder.save())
        bids += list(service.play(bidder, auctions, rows))
    np.testing.assert_array_equal(
        bids, replay_arrays(auctions, strategies=[name], **given).bids[name]
    )


def test_a_tick_as_arrays_has_the_replays_bids_while_the_budget_covers_them_all(auctions):
    bidder = start_bidder("pid", auctions=ROWS, **TERMS)
    replayed = replay_arrays(auctions, strategies=["pid"], **TERMS).bids["pid"].to_numpy()
    covered = 0
    for rows in np.split(np.arange(ROWS), np.arange(1, 48) * ROWS // 48):
        free, prices = bidder.remaining, auctions["price"][rows]
        bids = bidder.bid(auctions["pcvr"][rows])
        if replayed[rows].sum() > free:
            assert bids.sum() == pytest.approx(free)
            break
        np.testing.assert_array_equal(bids, replayed[rows])
        bidder.observe(bids >= prices, prices * (bids >= prices))
        covered += 1
    assert 30 < covered < 48


def test_several_slots(auctions):
    config, slots = {"auction.slots": [1.0, 0.5]}, np.array([1.0, 0.5])

    def with_ladder(episode):
        return episode | {"price_2": episode["price"] / 2}

    calibration = bidreplay.calibrate_arrays(with_ladder(samples.episode()), config)
    given = TERMS | {"calibration": calibration}
    replayed = replay_arrays(with_ladder(auctions), strategies=["online_lp", "pid"], **given).bids
    for name in ("online_lp", "pid"):
        bidder = start_bidder(name, auctions=ROWS, **given)
        for row in range(ROWS):
            ladder = auctions["price"][row] * slots
            bid = bidder.bid(auctions["pcvr"][row])
            assert bid == replayed[name][row]
            slot = 3 - (bid >= ladder).sum()
            paid = (ladder * slots)[slot - 1] if slot < 3 else 0
            bidder.observe(slot < 3, paid, ladder, slot=slot)


@pytest.fixture(scope="module")
def platform(tmp_path_factory):
    """A stored calibration and its backtest, with times, fields, a shop, a forecast and a delay."""
    log = samples.bidders_log(days=3, campaigns=12, rows=600).drop(columns=["bid", "won"])
    random = np.random.default_rng(0)
    log = log.assign(device=random.choice(["tv", "phone"], len(log)), budget=150.0)
    log = log[random.random(len(log)) < 0.6 + 0.4 * (log["time"] % 86_400 > 40_000)]
    log = samples.with_varying_orders(samples.as_shops(log, ["c1"]))
    config = {
        "periods": {"calibrate": ["2026-01-04", "2026-01-05"], "test": "2026-01-06"},
        "calibration": {"bins": 3, "fields": ["device"]},
        "evaluation": {
            "strategies": ["planner:recalibrated", "pid:adjusted"],
            "volume": "forecast",
            "report_delay": 20,
            "traces": True,
        },
    }
    folder = tmp_path_factory.mktemp("calibration")
    bidreplay.calibrate(log, config, output=folder)
    return log, folder, bidreplay.evaluate(log, config).traces


@pytest.mark.parametrize("campaign", ["c0", "c1"])
@pytest.mark.parametrize("strategy", ["planner:recalibrated", "pid:adjusted"])
def test_a_stored_calibration_serves_what_evaluate_replayed(platform, campaign, strategy):
    log, folder, traces = platform
    day = log[(log["campaign"] == campaign) & (log["time"] >= 1_767_484_800 + 2 * 86_400)]
    target = {"target_roas": 4.0} if campaign == "c1" else {"target_cpa": 40}
    calibration = bidreplay.load_calibration(folder, campaign)
    bidder = start_bidder(strategy, calibration=calibration, budget=150, **target)
    waiting, spend = [], np.zeros(48)
    for row in day.itertuples():
        while waiting and waiting[0][0] <= row.time:
            bidder.observe(*waiting.pop(0)[1:])
        clock = row.time % 86_400 / 86_400
        order = {"predicted_value": row.predicted_value} if campaign == "c1" else {}
        bid = bidder.bid(row.pcvr, clock=clock, segments={"device": row.device}, **order)
        if not bidder.remaining:  # from here on, the reserve makes it more careful than the replay
            break
        won = bid >= row.price
        spend[int(clock * 48)] += won * row.price
        waiting.append((row.time + 1200, won, won * row.price, row.price))
    replayed = traces.query("campaign == @campaign and strategy == @strategy").set_index("tick")
    ticks = replayed.index[replayed.index < int(clock * 48)]
    assert len(ticks) > 30
    np.testing.assert_allclose(spend[ticks], replayed["spend"][ticks], atol=1e-9)


def test_the_bins_table_gives_the_bounds_as_the_manual_says(platform):
    _, folder, _ = platform
    calibration = bidreplay.load_calibration(folder, "c0")
    bins = bidreplay.open_run(folder).bins.query("campaign == 'c0' and field == 'tv'")
    pcvr = np.append(np.linspace(0, 1, 500), bins["upper"])
    row = np.minimum(np.searchsorted(bins["upper"], pcvr), len(bins) - 1)
    by_table = np.clip(pcvr + bins["adjustment"].to_numpy()[row], 0, 1)
    np.testing.assert_array_equal(calibration.adjusted(pcvr, fields={"device": "tv"}), by_table)
    assert isinstance(calibration.bins, pd.DataFrame)
    with pytest.raises(bidreplay.InputError, match="column 'device'"):
        calibration.adjusted(pcvr)


def test_a_calibration_that_is_not_there(platform, clean_run):
    with pytest.raises(bidreplay.InputError, match="did not calibrate campaign 'x'; it has c0"):
        bidreplay.load_calibration(platform[1], "x")
    with pytest.raises(bidreplay.InputError, match="Store one with `bidreplay calibrate`"):
        bidreplay.load_calibration(clean_run.path, "a")
