"""What-if intervals hold what another budget really brings, in a simulator of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bidreplay
from benchmarks.rules import CONFIG
from benchmarks.simulator import Linear, Market, Pid
from bidreplay.analysis.what_if import binding_constraint
from bidreplay.report.terminal import show_run

FACTORS = [0.5, 3.0]


def bought(market, factor):
    won = replace(market, budget=factor * market.budget).play(Pid()).won * market.is_test
    return np.array([(market.rates * won).sum(), (market.price * won).sum()])


@pytest.mark.parametrize("explores", [True, False])
def test_the_intervals_hold(explores, capsys):
    """Dear auctions convert better. With no exploration, the log does not show what they cost."""
    held, estimates_hold = [], []
    for seed in range(5):
        market = Market.draw(np.random.default_rng(seed), 12, 2400)
        market.rates = (market.pcvr * (market.price / market.usual_price) ** 0.4).clip(0, 1)
        log = market.log(market.play(Linear(0.55), 1, market.exploration() if explores else 1))
        run = bidreplay.evaluate(log, CONFIG | {"what_if.budget": FACTORS})
        for row in run.table("what_if_lifts").query("strategy == 'pid'").itertuples():
            lift, spend_lift = bought(market, row.budget_factor) / bought(market, 1) - 1
            held += [row.lift_low <= lift <= row.lift_high]
            held += [row.spend_lift_low <= spend_lift <= row.spend_lift_high]
            estimates_hold.append(abs(row.lift - lift) < 0.15)
    assert len(held) == 20
    assert np.mean(held) >= 0.9
    assert all(estimates_hold) == explores
    show_run(run)
    # With no exploration the run is invalid, and so gives no advice.
    assert ("change in conversions" in capsys.readouterr().out) == explores


def test_no_target_holds_back_a_strategy_that_spends_nothing():
    idle, at_target = (pd.Series({"spend": spend, "budget": 100.0}) for spend in (0.0, 10.0))
    assert binding_constraint(idle, allowed=0.0) is None
    assert binding_constraint(at_target, allowed=10.0) == "target"
