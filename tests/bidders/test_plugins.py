import re

import numpy as np
import pytest

from bidreplay import (
    AuctionBidder,
    BidderError,
    InputError,
    TickBidder,
    load_config,
    new_state,
    replay_arrays,
)
from bidreplay.bidders.strategies import resolve
from tests.support import plugins, samples
from tests.support.shared import ROOT


def replay(bidder, log=None, **config):
    return replay_arrays(
        log or samples.episode(480),
        budget=100,
        target_cpa=40,
        strategies=["linear", "mine"],
        bidders={"mine": bidder},
        config=config,
    )


@pytest.mark.parametrize(
    "bidder",
    [plugins.PerAuction, plugins.PerAuction(), plugins.PerTick, plugins.Agent, plugins.Agent()],
)
def test_each_form_meets_the_same_auction(bidder):
    bids = replay(bidder).bids
    assert bids["mine"].equals(bids["linear"])


def test_an_agent_gets_auctionnets_arguments():
    calls = []

    class Recorder(plugins.Agent):
        def bidding(self, step, values, sigmas, *histories):
            calls.append((step, self.remaining_budget, sigmas, [list(h) for h in histories]))
            return self.cpa * values

    log = {"pcvr": [1, 0.1, 1], "sigma": [0, 0, 0.2], "price": [3, 9, 1], "step": [0, 0, 1]}
    replay(Recorder, log | {"true_cvr": log["pcvr"]})
    assert calls[0][:2] == (0, 100)
    assert calls[0][3] == [[]] * 5
    step, remaining, sigmas, histories = calls[1]
    assert (step, remaining, list(sigmas)) == (1, 97, [0.2])
    assert [history[0].tolist() for history in histories] == [
        [[1, 0], [0.1, 0]],
        [40, 4],
        [[1, 1, 3], [0, 0, 0]],
        [[1, 1], [0, 0]],
        [3, 9],
    ]


def test_an_agent_that_draws_from_the_global_generator_follows_the_seed():
    class Gambler(plugins.Agent):
        def bidding(self, step, values, *_):
            return np.random.random(len(values))

    first, again, other = (replay(Gambler, seed=seed).bids["mine"] for seed in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)


def test_an_object_carries_nothing_from_one_episode_to_the_next():
    class Tiring(TickBidder):
        def __init__(self):
            self.ticks = []

        def bid(self, tick):
            self.ticks.append(tick.number)
            return tick.values / len(self.ticks)

    bidder = Tiring()
    assert replay(bidder).bids.equals(replay(bidder).bids)
    assert bidder.ticks == []


def test_a_bidder_can_change_nothing_but_its_bids_and_sees_only_what_it_declared():
    class Meddler(TickBidder):
        def bid(self, tick):
            assert tick.values.base is None
            bids = tick.values.copy()
            tick.values[:] = 0
            return bids

        def observe(self, tick, outcome):
            assert (outcome.prices, outcome.converted, self.episode.history) == (None, None, None)
            outcome.paid[:] = 0

    scores = replay(Meddler).scores
    assert scores.loc["mine"].equals(scores.loc["linear"])


def test_a_tick_bidder_with_its_own_start_still_has_its_episode():
    class Starter(TickBidder):
        def start(self, episode):
            self.share = 0.01

        def bid(self, tick):
            return np.full(len(tick.values), self.share * self.episode.budget)

    assert replay(Starter).bids["mine"][0] == 1


def tick_bidder(bid):
    return type("Faulty", (TickBidder,), {"bid": lambda self, tick: bid(tick)})


def auction_bidder(bid, observe=AuctionBidder.observe):
    members = {"bid": staticmethod(bid), "observe": staticmethod(observe)}
    members["start"] = lambda self, episode: new_state(seen=np.zeros(3))
    return type("Faulty", (AuctionBidder,), members)


def peek(state, auction, outcome):
    state.seen[0] = outcome.price + 1


@pytest.mark.parametrize(
    ("bidder", "cause"),
    [
        (tick_bidder(lambda tick: 1 / 0), "ZeroDivisionError"),
        (tick_bidder(lambda tick: tick.values * np.nan), "NaN"),
        (tick_bidder(lambda tick: tick.values[1:]), r"shape \(9,\), where an array of 10"),
        (tick_bidder(lambda tick: None), "array of 10"),
        (auction_bidder(lambda state, auction: np.nan), "auction 0 is NaN"),
        (auction_bidder(lambda state, auction: state.seen[auction.number]), "IndexError"),
        (auction_bidder(lambda state, auction: 1.0, peek), "TypingError"),
    ],
)
def test_a_faulty_bidder_is_named_with_its_episode(bidder, cause):
    with pytest.raises(BidderError, match=f"(?s)mine failed in campaign .*period test.*{cause}"):
        replay(bidder)


def test_ticks_that_go_backwards_are_refused():
    log = {"pcvr": [0.1] * 3, "true_cvr": [0.1] * 3, "price": [1] * 3, "step": [0, 1, 0]}
    with pytest.raises(InputError, match="step goes back"):
        replay(plugins.PerTick, log)


def test_a_list_sweeps_and_a_bidder_may_have_several_names():
    tables = {
        "linear": {"multiplier": [0.5, 2]},
        "shy": {"use": "linear", "multiplier": 0.1},
        "mine": {"use": "tests.support.plugins:PerAuction"},
        "mirror_descent": {"unit": [1, "auto"]},
    }
    lineup = resolve(["linear:adjusted", "shy", "mine:true", "pred"], tables)
    assert {s.name: (s.values, s.parameters) for s in lineup.strategies} == {
        "true": ("true", {"unit": 1}),
        "linear:adjusted[multiplier=0.5]": ("adjusted", {"multiplier": 0.5}),
        "linear:adjusted[multiplier=2]": ("adjusted", {"multiplier": 2}),
        "shy": ("predicted", {"multiplier": 0.1}),
        "mine:true": ("true", {}),
        "pred[unit=1]": ("predicted", {"unit": 1}),
        "pred[unit=auto]": ("predicted", {"unit": "auto"}),
    }


def test_an_entry_point_names_a_bidder(tmp_path, monkeypatch):
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[bidreplay.bidders]\ntheirs = tests.support.plugins:PerTick\npid = os:path\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert resolve(["theirs:adjusted"], {}).strategies[1].source is plugins.PerTick
    with pytest.raises(InputError, match="more than one bidder is called 'pid'"):
        resolve(["pid"], {})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"evaluation.strategies": ["adjsut"]}, "did you mean 'adjust'.*planner"),
        ({"evaluation.strategies": ["pid:adjust"]}, "did you mean 'adjusted'"),
        ({"evaluation.strategies": ["pid", "pid"]}, "listed twice"),
        ({"bidders.linear.multipler": 2}, "did you mean 'multiplier'"),
        ({"bidders.linear.multiplier": -1}, "bidders.linear.multiplier.*got -1"),
        ({"bidders.linear.multiplier": []}, "at least one value"),
        ({"bidders.mirror_descent.unit": 0}, "bidders.mirror_descent.unit"),
        ({"bidders.mine.use": "nowhere:Thing"}, "can't import 'nowhere:Thing'"),
        ({"bidders.mine.use": "os:getcwd"}, "expected an AuctionBidder"),
        ({"bidders.pid.use": "linear"}, "taken by a built-in"),
        (
            {"bidders.pid": {"integral": [*range(99)], "derivative": [*range(99)]}},
            "over the limit",
        ),
    ],
)
def test_bad_strategies_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_config(settings)


@pytest.mark.parametrize(("name", "sign"), [("Thrifty", -1), ("SpendsItsSurplus", 1)])
def test_the_manuals_examples_do_as_they_say(name, sign):
    defined = {"__name__": __name__}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/bidders.md").read_text(), re.S):
        exec(code, defined)
    bids = replay_arrays(
        samples.episode(), budget=300, target_cpa=40, strategies=[name, "linear"], bidders=defined
    ).bids[:100]
    assert set(np.sign(bids[name] - bids["linear"])) == {0, sign}


def test_an_agent_is_built_and_then_given_its_terms_as_auctionnet_does():
    class Thrifty(plugins.Agent):
        def __init__(self, budget=7, cpa=2, category=1):
            super().__init__(budget, cpa=cpa, category=category)
            self.first_budget = budget

        def bidding(self, step, values, *_):
            seen.append((self.first_budget, self.budget, self.cpa, self.category))
            return values

    seen = []
    replay(Thrifty, samples.episode(1) | {"category": [4]})
    replay(Thrifty, samples.episode(1), **{"bidders.mine": {"cpa": 9, "category": 3}})
    assert seen == [(7, 100, 40, 4), (7, 100, 9, 3)]


def test_the_callers_global_generator_is_left_as_it_was():
    np.random.seed(5)
    replay(plugins.Agent)
    assert np.random.random() == np.random.RandomState(5).random()


def test_a_list_may_be_a_parameter():
    class Weighted(plugins.PerTick):
        def __init__(self, weights=(1,), hours=None):
            pass

    tables = {"mine": {"weights": [1, 2], "fixed": {"hours": [3, 4]}}}
    [_, mine] = resolve(["mine"], tables, {"mine": Weighted}).strategies
    assert (mine.name, mine.parameters) == ("mine", {"weights": [1, 2], "hours": [3, 4]})


def test_a_bidders_random_stream_goes_on_from_tick_to_tick_and_is_the_same_in_each_replay():
    class Dice(TickBidder):
        def bid(self, tick):
            return np.full(len(tick.values), 1e-6 * self.episode.random.random())

    first, second = (replay(Dice).bids["mine"] for _ in range(2))
    assert first.nunique() == 48
    assert first.equals(second)
