import pytest

from benchmarks import censoring
from bidreplay import calibrate_arrays, replay_arrays
from tests.support import plugins, samples

OWN = {"tick": plugins.PerTick, "auction": plugins.PerAuction}


def surplus(name, rule="first_price", **table):
    config = {"auction.rule": rule, f"bidders.{name}": table}
    past = calibrate_arrays(samples.episode(20_000, 1), config)
    row = replay_arrays(
        samples.episode(40_000, 2),
        budget=1e9,
        target_cpa=120,
        calibration=past,
        strategies=[name],
        bidders=OWN,
    ).scores.loc[name]
    return 120 * row.conversions - row.spend


@pytest.mark.parametrize("name", ["linear", *OWN])
def test_any_bidder_can_be_given_a_shader_that_beats_the_best_fixed_factor(name):
    fixed = max(surplus("linear", multiplier=factor) for factor in (0.3, 0.4, 0.5, 0.6))
    assert surplus(name, shade="learnt") > fixed
    assert surplus(name, shade="factor") > 0.95 * fixed
    assert surplus(name, "second_price", shade="learnt") == surplus(name, "second_price")


@pytest.mark.parametrize("rule", ["first_price", "second_price"])
def test_the_planner_adapts_to_dearer_prices_from_its_wins_alone(rule):
    config = {"auction.rule": rule, "bidders.blind": {"use": "planner", "learns": "wins"}}
    past, log = calibrate_arrays(samples.episode(20_000, 1), config), samples.episode(40_000, 2)
    log["price"] *= 1.5
    scores = replay_arrays(
        log, budget=8000, target_cpa=80, calibration=past, strategies=["planner", "blind"]
    ).scores
    assert (
        scores["score"]["blind"]
        > 0.96 * scores["score"]["planner"]
        > 0.96 * scores["score"]["true"]
    )


@pytest.mark.parametrize(
    ("campaign", "floors"), [("1458", (0.96, 0.935)), ("2997", (0.875, 0.765))]
)
def test_the_planner_shades_on_real_auctions(campaign, floors, shared):
    past, log = (
        censoring.ipinyou(campaign, period, shared / "ipinyou") for period in ("train", "test")
    )
    terms = {"target_cpa": past["price"].sum() / past["pcvr"].sum(), "strategies": ["planner"]}
    terms["calibration"] = calibrate_arrays(past, {"auction.rule": "first_price"})
    for share, floor in zip((32, 8), floors, strict=True):
        row = replay_arrays(log, budget=log["price"].sum() / share, **terms).scores.loc["planner"]
        assert row.score / row.ceiling > floor
