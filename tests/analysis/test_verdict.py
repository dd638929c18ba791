import numpy as np
import pandas as pd
import pytest

from bidreplay import InputError, load_config
from bidreplay.analysis.lifts import summed_draws
from bidreplay.analysis.verdict import decide
from bidreplay.bidders.strategies import lineup_for
from bidreplay.method.inference.draws import DRAWS, pack_draws
from tests.support import markets, runs, samples, verdicts

BASE = np.linspace(50, 150, 20)
WOBBLE = np.resize([1.0, -1.0], 20)


def test_a_clear_lead_wins_and_the_totals_are_sums():
    values = {"true": 2 * BASE, "pred": BASE, "mine": 1.1 * BASE + 7 * WOBBLE}
    verdict = decide(runs.of_values(values, spend=lambda scores: scores["value"] + 10))
    assert (
        verdict.headline == "Ship: mine wins, with 10.0% more value than pred, for 9.1% more spend"
    )
    assert (verdict.leader, verdict.winner, verdict.incumbent) == ("mine", "mine", "pred")
    row = verdict.lifts.iloc[0]
    assert (row.value, row.spend, row.conversions_lift, row.spend_lift) == pytest.approx(
        (2200, 2400, 0.1, 2 / 22)
    )
    assert row.campaigns_hurt == 2
    assert 0.05 < row.lift_low < 0.1 < row.lift_high < 0.15
    assert "2,200 conversions for a spend of 2,400" in verdict.facts
    assert "; pred, the incumbent, 2,000 conversions" in verdict.facts


@pytest.mark.parametrize(
    ("lifts", "decision", "better", "winner"),
    [
        ({"a": 0.15, "b": 0.16}, "ship", ["b", "a"], None),
        ({"a": 0.15, "b": -0.3}, "ship", ["a"], "a"),
        ({"a": -0.15, "b": -0.3}, "keep", [], "pred"),
        ({"a": -0.01, "b": -0.3}, "undecided", [], None),
        ({"a": 0.035}, "ship", ["a"], "a"),
        # The same lead is not enough when it is the best of many tries.
        ({"a": 0.035, **dict.fromkeys("bcdefghij", 0.02)}, "undecided", [], None),
    ],
)
def test_the_decision(lifts, decision, better, winner):
    wobbles = {"a": 6 * WOBBLE}
    values = {
        name: BASE * (1 + lift) + wobbles.get(name, -6 * WOBBLE) for name, lift in lifts.items()
    }
    verdict = decide(runs.of_values({"pred": BASE, **values}))
    assert (verdict.decision, verdict.better, verdict.winner) == (decision, better, winner)
    assert verdict.headline.startswith(decision.capitalize())


@pytest.mark.parametrize(
    ("extrapolates", "at_lowest", "decision", "better"),
    [
        ("pred", 3, "invalid", []),  # 60% more at the lowest prices
        ("a", -3, "invalid", []),
        ("b", -3, "ship", ["a"]),
        ("a", 0, "ship", ["a", "b"]),
        (None, 0, "ship", ["a", "b"]),
    ],
)
def test_a_strategy_that_extrapolates_spoils_only_what_rests_on_it(
    extrapolates, at_lowest, decision, better
):
    run = runs.of_values(
        {"pred": BASE, "a": 1.5 * BASE, "b": 1.2 * BASE},
        beyond_log=lambda scores: 0.2 * (scores["strategy"] == extrapolates),
        value_if_beaten=lambda scores: scores["value"] * (1 + at_lowest * scores["beyond_log"]),
    )
    verdict = decide(run)
    assert (verdict.decision, verdict.better) == (decision, better)
    assert verdict.winner == (None if at_lowest else "a")
    assert bool(verdict.caveats) == bool(extrapolates)


@pytest.mark.parametrize(("error", "hurt", "over"), [(0.0, 20, True), (20.0, 0, False)])
def test_worse_off_and_over_target_are_said_only_beyond_the_noise(error, hurt, over):
    run = runs.of_values(
        {"pred": BASE, "a": BASE - 10},
        spend=lambda scores: 1.2 * scores["value"],
        conversions_error=error,
        value_change_error=error,
    )
    verdict = decide(run)
    assert verdict.lifts["campaigns_hurt"]["a"] == hurt
    assert ("over the target" in verdict.facts) == over


def test_a_lead_must_hold_over_every_contender_and_not_only_the_next():
    verdict = decide(runs.of_values({"a": BASE + 2, "b": BASE + 1, "c": BASE + 40 * WOBBLE}))
    assert (verdict.leader, verdict.winner) == ("a", None)
    assert "against c it is too close to call" in verdict.headline
    assert "wins" not in verdict.text


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"a": BASE[:9] * 2, "b": BASE[:9]}, "too few campaigns"),
        ({"a": BASE, "b": BASE}, "unlikely to separate them"),
        ({"a": BASE + 1 + 4 * WOBBLE, "b": BASE}, "About 82"),
        ({"a": BASE, "true": BASE}, "the only contender"),
        ({"true": BASE}, "No strategy to rank"),
        ({"a": 0 * BASE, "b": 0 * BASE}, "No strategy bought"),
    ],
)
def test_with_no_winner_it_says_why(values, words):
    verdict = decide(runs.of_values(values))
    assert verdict.winner is None
    assert words in verdict.text


@pytest.mark.parametrize("reading", ["flat", "shaped", None])
def test_the_lead_must_hold_under_flat_and_shaped_rates(reading):
    columns = {name: lambda scores: scores["value"] for name in ("value_flat", "value_shaped")}
    if reading:
        columns[f"value_{reading}"] = lambda scores: 999 - scores["value"]
    run = runs.of_values({"a": 2 * BASE, "b": BASE}, {"evaluation.truth": "shaped"}, **columns)
    verdict = decide(run)
    assert verdict.winner == (None if reading else "a")
    assert (f"the scenario {reading}_rates" in verdict.text) == bool(reading)


@pytest.mark.parametrize(
    ("names", "chosen", "incumbent"),
    [
        ("a pred logged", None, "logged"),
        ("a pred", None, "pred"),
        ("true b a", None, "b"),
        ("a pred", "a", "a"),
    ],
)
def test_the_incumbent(names, chosen, incumbent):
    values = dict.fromkeys(names.split(), BASE)
    run = runs.of_values(values)
    run.manifest["config"]["evaluation"]["incumbent"] = chosen
    assert decide(run).incumbent == incumbent


def test_an_incumbent_is_replayed_even_if_it_is_not_listed():
    assert lineup_for(load_config({"evaluation.incumbent": "pid"})).names[-1] == "pid"
    with pytest.raises(InputError, match=r"evaluation.incumbent: .*did you mean 'pid'"):
        load_config({"evaluation.incumbent": "pidd"})
    with pytest.raises(InputError, match=r"such as 'linear\[multiplier=1\]'"):
        load_config({"evaluation.incumbent": "linear", "bidders.linear.multiplier": [1, 2]})


def test_the_simulations_test_of_chance_is_the_verdicts():
    random, named = np.random.default_rng(0), []
    for _ in range(30):
        values = verdicts.draw_values(random, 15, "even", 200, [0.06, 0, 0], "normal")
        run = runs.of_values(dict(zip(["a", "b", "pred"], values, strict=True)))
        named.append((verdict := decide(run)).winner)
        assert (verdict.decision == "ship") == verdicts.ships(values)
        assert named[-1] == dict(enumerate(["a", "b", "pred"])).get(verdicts.winner(values))
    assert {"a", None} <= set(named)


def test_repetitions_count_as_their_mean():
    log, strategies = samples.log(), {"evaluation.strategies": ["pred"]}
    once, thrice = (runs.of_log(log, strategies | {"design.repetitions": n}) for n in (1, 3))
    assert decide(thrice).lifts["value"].iloc[0] == pytest.approx(
        decide(once).lifts["value"].iloc[0]
    )


def test_logged_bids_the_logs_own_bids():
    log = samples.log().assign(bid=1.0, budget=1e6)
    scores = runs.of_log(log, {"evaluation.strategies": ["logged"]}).scores
    paid = log.query("period == 2 and price <= 1").groupby("campaign")["price"].sum()
    assert list(scores.query("strategy == 'logged'")["spend"]) == pytest.approx(list(paid))


def test_a_perfect_model_is_not_beaten_by_its_own_upper_bound():
    settings = {"calibration.bins": "auto", "calibration.sampling_error": True}
    settings["evaluation.strategies"] = ["planner", "planner:adjusted"]
    verdict = decide(runs.of_log(markets.exact_pcvr().drop(columns="true_cvr"), settings))
    assert verdict.leader == "planner"
    assert verdict.lifts["lift"]["planner:adjusted"] == pytest.approx(-0.021, abs=0.01)


def test_small_campaigns_do_not_outvote_the_money():
    settings = {"evaluation.strategies": ["linear"], "bidders.linear.multiplier": [0.5, 1]}
    run = runs.of_log(markets.few_large_many_small().drop(columns="true_cvr"), settings)
    assert run.league["strategy"][0] == "linear[multiplier=0.5]"
    assert decide(run).leader == "linear[multiplier=1]"


def test_draws_are_totals_over_episodes_and_means_over_repetitions():
    values = [10.0, 20.0, 30.0, 40.0]
    scores = pd.DataFrame({"strategy": "pid", "campaign": list("aabb"), "period": "1"}).assign(
        value=values,
        value_draws=[pack_draws(np.full(DRAWS, 1.5 * value), value) for value in values],
        equal_spend_value=np.nan,
    )
    assert summed_draws(scores)["value"].tolist() == [1.5 * (15 + 35)] * DRAWS


@pytest.mark.parametrize(("rival", "is_sweep"), [("pid[gain=1]", True), ("linear[gain=1]", False)])
def test_a_run_that_stored_no_sweeps_still_says_that_its_leader_is_the_best_of_one(rival, is_sweep):
    run = runs.of_values({"pid[gain=2]": [2.0] * 20, rival: [1.0] * 20})
    assert ("best of a sweep" in decide(run).facts) == is_sweep
