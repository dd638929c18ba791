"""What the author of a bidder is told about the usual mistakes."""

import numba
import numpy as np
import pytest

from bidreplay import AuctionBidder, BidderError, TickBidder, new_state, replay_arrays
from tests.support import samples
from tests.support.runs import of_log


def replay(bidder):
    return replay_arrays(
        samples.episode(96),
        budget=100,
        target_cpa=40,
        strategies=["mine"],
        bidders={"mine": bidder},
    )


class Sound(AuctionBidder):
    def start(self, episode):
        return new_state(spent=0, wins=0, by_slot=np.zeros(2, int), rates=np.zeros(2))

    @staticmethod
    def bid(state, auction):
        return auction.value

    @staticmethod
    def observe(state, auction, outcome):
        state.wins += outcome.won
        state.spent = np.floor(outcome.paid)  # a whole number loses nothing
        state.rates[:] = 0.5


def _adds_payments(state, auction, outcome):
    state.spent += outcome.paid


def _fills_an_array(state, auction, outcome):
    state.by_slot[outcome.slot] += outcome.paid


def _reads_the_price(state, auction, outcome):
    state.rates[0] += outcome.price


def _forgets(state, auction):
    state.rates[0] = auction.value


def _forgets_later(state, auction):
    if auction.number < 5:
        return auction.value
    state.rates[0] = 0


def like_sound(**functions):
    return type("Mine", (Sound,), functions)


class ForgetsAtTimes(TickBidder):
    def bid(self, tick):
        return tick.values if tick.number < 3 else None


MISTAKES = {
    "the field spent holds integers.*such as 0.0": like_sound(observe=staticmethod(_adds_payments)),
    "the field spent holds": like_sound(observe=staticmethod(numba.njit(_adds_payments))),
    "an array holds integers": like_sound(observe=staticmethod(_fills_an_array)),
    r"put @staticmethod above def bid\(": like_sound(bid=lambda self, state, auction: 1.0),
    r"put @staticmethod above def observe\(": like_sound(observe=_adds_payments),
    "its bid has no return": like_sound(bid=staticmethod(_forgets)),
    "its bid reached no return": like_sound(bid=staticmethod(_forgets_later)),
    "in tick 3 its bid reached no return": ForgetsAtTimes,
    "start returned none": like_sound(start=lambda self, episode: None),
    r"outcome.price, which is None.*\('payments', 'prices'\)": like_sound(
        observe=staticmethod(_reads_the_price)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(BidderError, match=message):
        replay(MISTAKES[message])


def test_a_sound_bidder_hears_nothing(caplog):
    assert replay(Sound).scores["wins"]["mine"] > 0
    assert not caplog.records


class Unaware(TickBidder):
    def bid(self, tick):
        return tick.rates / 100

    def observe(self, tick, outcome):
        if outcome.converted is not None:
            self.seen = outcome.converted.sum()


def test_a_run_warns_of_no_wins_of_undeclared_feedback_and_of_an_unused_table():
    settings = {"evaluation.strategies": ["mine", "pid"], "bidders.pid.integral": 0.2}
    run = of_log(
        samples.log(), settings | {"bidders.linear.multiplier": 2}, bidders={"mine": Unaware}
    )
    warnings = " ".join(run.warnings)
    assert "no auction at all was won by mine." in warnings
    assert "bidder mine: it reads outcome.converted" in warnings
    assert "[bidders.linear] is never used" in warnings
    assert "[bidders.pid]" not in warnings


class Talks(TickBidder):
    def bid(self, tick):
        print("tick", tick.number)
        if self.episode.budget == 7 and tick.number == 2:
            raise KeyError("lost")
        return tick.values


class TalksCompiled(Sound):
    @staticmethod
    def bid(state, auction):
        if auction.number == 9:
            print("auction", auction.number)
        return auction.value


def test_what_bidders_print_reaches_the_driver(evaluate, capsys):
    bidders = {"tick": Talks, "auction": TalksCompiled}
    run = evaluate(samples.log(), {"evaluation.strategies": list(bidders)}, bidders=bidders)
    shown = capsys.readouterr()
    assert (shown.out, shown.err.count("[a, 2] tick")) == ("", 40)
    assert list(run.printed["campaign"]) == ["a", "b", "c"]
    assert "tick 47\nauction 9\n" in run.printed["text"][2]
    failing = {"evaluation.strategies": ["tick"], "campaigns.budget": 7}
    with pytest.raises(BidderError, match=r"(?s)KeyError.*printed:\ntick 0\ntick 1\ntick 2"):
        evaluate(samples.log(), failing, bidders=bidders)
