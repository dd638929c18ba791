"""What holds for every bidder."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidreplay import calibrate_arrays, replay_arrays
from bidreplay.bidders.registry import BUILT_IN
from tests.support import samples

EVERY = [*BUILT_IN, "adjust", "planner:recalibrated"]
RULES = ["second_price", "first_price", "ecpm"]


def replay(past, log, rule="second_price", budget=300, target_cpa=40, **settings):
    config = {"calibration.bins": 5, "auction.rule": rule, **settings}
    return replay_arrays(
        log,
        budget=budget,
        target_cpa=target_cpa,
        calibration=past and calibrate_arrays(past, config),
        config=config,
        strategies=EVERY,
    )


def for_rule(rule, seed):
    log = samples.episode(960, seed)
    if rule == "ecpm":
        log["pctr"] = np.random.default_rng(seed).uniform(0.2, 1, 960)
        log["price"] = log["price"] * log["pctr"] * 1000
    return log


RATE = st.sampled_from([0.0, 1.0, 1e-9]) | st.floats(1e-4, 1)
MONEY = st.sampled_from([0.0, 1e-9, 1e9]) | st.floats(0.01, 100)
LOGS = st.lists(st.tuples(RATE, RATE, RATE, MONEY), min_size=1, max_size=40).map(
    lambda rows: dict(zip(("pcvr", "true_cvr", "pctr", "price"), np.array(rows).T, strict=True))
)


@given(st.none() | LOGS, LOGS, st.sampled_from(RULES), MONEY, st.floats(0.01, 1e6))
def test_spend_is_within_the_budget_and_score_within_the_ceiling(past, log, rule, budget, target):
    replayed = replay(past, log, rule, budget, target)
    scores = replayed.scores
    assert np.isfinite(replayed.bids).all(axis=None)
    assert (scores["spend"] <= budget).all()
    assert (scores["score"] <= scores["ceiling"] * (1 + 1e-9)).all()
    assert (scores["optimum"] <= scores["ceiling"]).all()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("rate", [100, 0.037])
def test_another_currency_gives_the_same_wins(rule, rate):
    logs = for_rule(rule, 1), for_rule(rule, 2)
    converted = [log | {"price": log["price"] * rate} for log in logs]
    ours, theirs = (
        replay(*logs, rule).scores,
        replay(*converted, rule, 300 * rate, 40 * rate).scores,
    )
    assert ours["wins"].min() > 20
    pd.testing.assert_series_equal(ours["wins"], theirs["wins"])
    pd.testing.assert_series_equal(ours["score"], theirs["score"])


@pytest.mark.parametrize("rule", RULES)
def test_no_bidder_looks_ahead(rule):
    past, log, other = (for_rule(rule, seed) for seed in (1, 2, 3))
    changed = {name: np.append(log[name][:480], other[name][480:]) for name in log}
    # Nor may it see the price or the label of the auction that it is bidding on.
    for name in ("price", "conversion"):
        changed[name][479] = 1 - log[name][479] if name == "conversion" else 0
    # With money left to the end, so that the later bids show the change.
    before, after = (replay(past, auctions, rule, budget=2500).bids for auctions in (log, changed))
    pd.testing.assert_frame_equal(before[:480], after[:480], check_exact=True)
    assert (before[480:] != after[480:]).any().drop("ucb").all()  # it bids its most: see below


def dear_for_ucb(rule, seed):
    """Dear enough for its budget and its target to hold UCB below its largest bid."""
    random = np.random.default_rng(seed)
    log = samples.episode(4000, seed) | {
        "price": random.uniform(2, 4, 4000),
        "pctr": np.full(4000, 0.9),
    }
    return log | {"price": log["price"] * (900 if rule == "ecpm" else 1)}


@pytest.mark.parametrize("rule", RULES)
def test_ucb_learns_from_prices_and_only_from_past_ones(rule):
    past, log, other = (dear_for_ucb(rule, seed) for seed in (1, 2, 3))
    changed = log | {"price": np.concatenate([log["price"][:999], [0], other["price"][1000:]])}
    before, after = (replay(past, rows, rule, budget=6000).bids["ucb"] for rows in (log, changed))
    assert before[:1000].nunique() > 5
    assert before[:1000].equals(after[:1000])
    assert (before[1000:] != after[1000:]).mean() > 0.1


def test_ucb_learns_from_conversions_and_only_from_those_it_won():
    past, log = dear_for_ucb("second_price", 1), dear_for_ucb("second_price", 2)
    later = log | {"true_cvr": np.where(np.arange(4000) < 1000, log["true_cvr"], 1)}
    before, after = (
        replay(past, rows, budget=1e6, target_cpa=12).bids["ucb"] for rows in (log, later)
    )
    assert before[:1001].equals(after[:1001])
    assert after[2000:].mean() > 1.1 * before[2000:].mean()


def test_the_test_periods_labels_change_only_the_bids_of_true_and_ucb():
    past, log = dear_for_ucb("second_price", 1), dear_for_ucb("second_price", 2)
    flipped = log | {"conversion": 1 - log["conversion"]}
    truth = {"calibration.truth": "observed"}
    before, after = (
        replay(past, rows, budget=1e6, target_cpa=6, **truth) for rows in (log, flipped)
    )
    same = (before.bids == after.bids).all()
    assert list(same.index[~same]) == [
        "true",
        "ucb",
    ]  # ucb's conversions are drawn at the true rate


def test_traces_add_up_to_the_scores():
    replayed = replay(samples.episode(seed=1), samples.episode(seed=2))
    totals = replayed.traces.groupby("strategy", sort=False)[["wins", "spend", "value"]].sum()
    scores = replayed.scores.assign(value=40 * replayed.scores["conversions"])
    pd.testing.assert_frame_equal(totals, scores[list(totals)])
    assert replayed.traces.query("strategy == 'linear'")["multiplier"].eq(1).all()
