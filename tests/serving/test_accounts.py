"""A served bidder keeps its budget, refuses bad input, and survives a save."""

import gzip
import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bidreplay
from bidreplay import AuctionBidder, InputError, TickBidder, new_state, restore_bidder, start_bidder
from bidreplay.bidders.registry import BUILT_IN
from bidreplay.serving import saving
from tests.support import samples, service
from tests.support.shared import ROOT

AUCTIONS = samples.episode(3000, seed=1)
RELEASED = ROOT / "tests/serving/released"


@pytest.fixture(scope="module")
def start():
    calibration = bidreplay.calibrate_arrays(samples.episode())
    given = {"calibration": calibration, "budget": 300, "target_cpa": 40, "auctions": 3000}
    return lambda name="planner", **changes: start_bidder(name, **given | changes)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_budget_holds_with_outcomes_late_and_out_of_order(name, start):
    bidder, random, waiting, spend = start(name), np.random.default_rng(0), [], 0.0
    for row, pcvr in enumerate(AUCTIONS["pcvr"]):
        waiting.append((row, bidder.bid(pcvr, auction_id=f"request {row}")))
        assert spend + sum(bid for _, bid in waiting) <= 300 * (1 + 1e-12)
        if row == 1000:
            bidder = restore_bidder(bidder.save())
        while len(waiting) > random.integers(40) or (waiting and row == 2999):
            earlier, bid = waiting.pop(random.integers(len(waiting)))
            won = bid >= AUCTIONS["price"][earlier]
            spend += bid * won  # the worst case: it pays its whole bid
            bidder.observe(
                won, bid * won, AUCTIONS["price"][earlier], auction_id=f"request {earlier}"
            )
    assert (bidder.spend, bidder.reserved, bidder.in_flight) == (pytest.approx(spend), 0, [])
    assert 240 < spend <= 300 * (1 + 1e-12)


class BidsTheClock(AuctionBidder):
    def start(self, episode):
        return new_state(unused=0.0)

    @staticmethod
    def bid(state, auction):
        return auction.clock


class BidsTheTick(TickBidder):
    def bid(self, tick):
        return np.full(len(tick.values), tick.number / 100)


def test_with_no_clock_the_count_of_auctions_tells_the_time(start):
    bids = start("mine", bidders={"mine": BidsTheClock}, auctions=480).bid(np.full(30, 0.1))
    assert bids == pytest.approx(np.arange(30) / 480)


def test_a_call_is_the_next_tick_unless_it_names_one(start):
    bidder = start("mine", bidders={"mine": BidsTheTick})
    bids = [bidder.bid([0.1], tick=tick)[0] for tick in (None, None, 7, None)]
    assert bids == pytest.approx([0, 0.01, 0.07, 0.08])


def test_several_slots_need_a_price_each(start):
    bidder = start("pid", calibration=None, config={"auction.slots": [1, 0.5]})
    bidder.bid(0.1)
    with pytest.raises(InputError, match="2 prices"):
        bidder.observe(False, 0, 1.0)


def test_threads_share_one_budget(start):
    bidder = start("linear")
    with ThreadPoolExecutor(4) as pool:
        bids = list(pool.map(bidder.bid, AUCTIONS["pcvr"]))
    assert sum(bids) == pytest.approx(300)
    assert sorted(bidder.in_flight) == list(range(3000))


@pytest.mark.parametrize("name", ["planner", "pid", "pacer", "online_lp"])
def test_more_auctions_than_expected(name, start):
    bidder = start(name, auctions=100, budget=5000)
    bids = service.play(bidder, AUCTIONS, range(1000))
    assert np.isfinite(bids).all()
    assert 0 < bidder.spend <= 5000
    if name in ("planner", "pid"):
        assert (
            bidder.spend
            < 1.1 * 40 * AUCTIONS["pcvr"][:1000][bids >= AUCTIONS["price"][:1000]].sum()
        )


@pytest.mark.parametrize("name", ["planner", "pid"])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda bidder: bidder.bid(math.nan), "pcvr must be from 0 to 1"),
        (lambda bidder: bidder.bid(1.5), "pcvr must be from 0 to 1"),
        (lambda bidder: bidder.bid("0.1"), "takes numbers"),
        (lambda bidder: bidder.bid(None), "takes numbers"),
        (lambda bidder: bidder.bid([0.1, math.nan]), "pcvr must be"),
        (lambda bidder: bidder.bid([0.1, 0.1], clock=[0.5]), "clock has 1 values for 2"),
        (lambda bidder: bidder.bid([0.1, 0.1], auction_id=["x", "x"]), "different for each"),
        (lambda bidder: bidder.bid(0.1, auction_id="open"), "in flight already"),
        (lambda bidder: bidder.bid(0.1, auction_id=1.5), "a string or an integer"),
        (lambda bidder: bidder.bid(0.1, clock=1_767_484_800), "share of the period"),
        (lambda bidder: bidder.bid(0.1, tick=48), "from 0 to 47"),
        (lambda bidder: bidder.bid(0.1, first_price=True), "second price only"),
        (lambda bidder: bidder.bid(0.1, predicted_value=9), "target ROAS"),
        (lambda bidder: bidder.observe(True, math.nan), "paid must be"),
        (lambda bidder: bidder.observe(True, 299), "paid must be from 0 to the bid"),
        (lambda bidder: bidder.observe(True, -1), "paid must be"),
        (lambda bidder: bidder.observe(False, 0.01), "costs nothing"),
        (lambda bidder: bidder.observe(math.nan, 0), "true or false"),
        (lambda bidder: bidder.observe(False, 0, math.nan), "price must be"),
        (lambda bidder: bidder.observe(False, 0, -1.0), "price must be"),
        (lambda bidder: bidder.observe(True, 0, slot=2), "its slot"),
        (lambda bidder: bidder.observe(False, 0, auction_id=0), "reported already"),
        (lambda bidder: bidder.observe([True, True], [0, 299]), "paid must be"),
        (lambda bidder: bidder.observe([False] * 3, 0), "3 outcomes, and 2 bids"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(name, call, message, start):
    bidder = start(name)
    service.play(bidder, AUCTIONS, range(60))
    bidder.bid(0.05, auction_id="open"), bidder.bid(0.05)
    before = bidder.save()
    with pytest.raises(InputError, match=message):
        call(bidder)
    assert bidder.save() == before


def test_a_missing_price_is_warned_of_once_and_teaches_nothing(start, caplog):
    bidder = start(calibration=None)
    for pcvr in AUCTIONS["pcvr"][:500]:
        assert bidder.bid(pcvr) == pytest.approx(40 * pcvr)
        bidder.observe(False, 0)
    assert caplog.text.count("Pass `price`") == 1


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("true", {}, "only a log has"),
        ("logged", {}, "only a log has"),
        ("plan", {}, "did you mean 'planner'"),
        (BidsTheTick, {}, "given by its name"),
        ("pid", {"auctions": None}, "give `auctions`"),
        ("pid", {"auctions": math.nan}, "1 or more"),
        ("pid", {"budget": math.nan}, "campaigns.budget"),
        ("pid", {"target_cpa": None, "target_roas": 4}, "buys conversions"),
        ("pid", {"parameters": {"integrl": 1}}, "did you mean 'integral'"),
        ("pid:adjusted", {"calibration": None}, "needs a calibration"),
        ("pid", {"config": {"bidders.pid.integral": [0.1, 0.2]}}, r"pid\[integral=0.1\]"),
        ("pid", {"config": {"bidders.pid": {"integral": [1, 2], "tune": "overall"}}}, "`tuning`"),
    ],
)
def test_what_can_not_be_started(name, changes, message, start):
    with pytest.raises(InputError, match=message):
        start(name, **changes)


def test_parameters_come_from_a_sweeps_name_or_from_tuning(start):
    sweep = {"bidders.linear.multiplier": [0.5, 2.0]}
    assert start("linear[multiplier=2.0]", config=sweep).bid(0.1) == 8
    tuned = sweep | {"bidders.linear.tune": "overall"}
    assert start("linear", config=tuned, parameters={"multiplier": 0.5}).bid(0.1) == 2


class Whole(TickBidder):
    def bid(self, tick):
        return tick.values


def test_a_bidder_that_needs_whole_ticks_says_so(start):
    with pytest.raises(InputError, match="needs all of a tick's auctions"):
        start("mine", bidders={"mine": Whole}).bid(0.1)


def test_a_damaged_save_is_refused(start):
    saved = start("pid").save()
    for position in range(0, len(saved), 7):
        damaged = bytearray(saved)
        damaged[position] ^= 4
        for wrong in (damaged, saved[:position]):
            with pytest.raises(InputError, match=r"saved bidder|saved in version"):
                restore_bidder(wrong)
    later = saved.replace(saving.MAGIC + b"\0\2", saving.MAGIC + b"\0\3")
    with pytest.raises(InputError, match=r"version 3 .* upgrade bidreplay"):
        restore_bidder(later)


def test_only_a_users_bidder_needs_a_pickle(start):
    with pytest.raises(InputError, match="needs allow_pickle"):
        restore_bidder(start("mine", bidders={"mine": Whole}).save(), allow_pickle=False)


@pytest.mark.parametrize(
    "file", sorted(RELEASED.glob("*/*.gz")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_a_bidder_saved_by_a_release_carries_on(file):
    folder, name = file.parent, file.stem
    expected = json.loads((folder / "expected.json").read_text())[name]
    saved = gzip.decompress(file.read_bytes())
    bidder = restore_bidder(saved, allow_pickle=name == "pickled")
    assert (bidder.spend, bidder.in_flight) == (expected["spend"], ["open"])
    bidder.observe(False, 0, 99.0)
    bids = service.play(bidder, AUCTIONS, range(60), first_price=name in ("learnt", "factor"))
    assert bids.sum() == pytest.approx(expected["next_bids"])


def test_the_current_version_has_saved_bidders():
    assert (RELEASED / f"release-{bidreplay.__version__}/expected.json").exists()


def test_only_a_users_bidder_needs_the_segments(start):
    config = {"log.segments": ["device"]}
    assert start("linear", config=config).bid(0.1) == 4
    mine = start("mine", config=config, bidders={"mine": Whole})
    with pytest.raises(InputError, match="column 'device'"):
        mine.bid([0.1])
    assert mine.bid([0.1, 0.1], segments={"device": ["tv", "phone"]}).tolist() == [4, 4]


def test_bids_in_flight_in_a_version_1_save_start_to_age_when_it_is_restored():
    bidder = restore_bidder(gzip.decompress((RELEASED / "version-1/linear.gz").read_bytes()))
    for number in range(20):
        bidder.bid(0.001, auction_id=number, clock=0.03 + number / 1e5)
        bidder.observe(True, 0, auction_id=number)
    assert (bidder.in_flight, bidder.expired) == (["open"], 0)
