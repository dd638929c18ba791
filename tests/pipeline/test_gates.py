"""Gates on whole runs: a pull request's bidder, and what production spent."""

import numpy as np
import pytest

import bidreplay
from benchmarks.simulator import Market, Pid
from bidreplay import InputError, TickBidder
from tests.support import runs, samples

SETTINGS = {
    "periods": {"calibrate": [0], "test": [1]},
    "calibration.bins": 5,
    "evaluation.strategies": ["logged"],
}


class Silent(TickBidder):
    def bid(self, tick):
        return np.zeros(len(tick.values))


@pytest.fixture(scope="module")
def log():
    market = Market.draw(np.random.default_rng(0), campaigns=12, rows=960)
    return market.log(market.play(Pid()))


def gates_of(log, gates, **settings):
    config = SETTINGS | {"engine": "local", "gates": gates} | settings
    run = bidreplay.evaluate(log, config, bidders={"silent": Silent}, gates=True)
    return run, run.gates.set_index(["gate", run.gates["strategy"].fillna("")])


def test_min_lift_passes_an_unchanged_bidder_and_fails_a_worse_one(log):
    bidders = {"same": {"use": "pid"}, "timid": {"use": "linear", "multiplier": 0.3}}
    floors = dict.fromkeys(["same", "timid", "silent"], -0.01)
    config = {"evaluation.strategies": ["pid", *floors], "evaluation.incumbent": "pid"}
    run, gates = gates_of(log, {"min_lift": floors}, bidders=bidders, **config)
    found = gates.loc["min_lift"]
    assert dict(found["status"]) == {"same": "passed", "timid": "failed", "silent": "failed"}
    lifts = run.lifts.set_index("strategy")
    assert found["value"]["timid"] == lifts["lift_low"]["timid"] < lifts["lift"]["timid"]
    losses = run.campaign_lifts.query("strategy == 'timid'").nsmallest(5, "change")
    assert list(found["campaigns"]["timid"]) == list(losses["campaign"])


def test_min_lift_fails_where_there_is_no_interval(log):
    one = log[log["campaign"] == 0]
    _, gates = gates_of(
        one, {"min_lift": {"pid": -0.5}}, **{"evaluation.strategies": ["logged", "pid"]}
    )
    assert gates["status"].item() == "failed"
    assert "no interval" in gates["detail"].item()


@pytest.mark.parametrize(("spent", "status"), [(1, "passed"), (0.57, "failed"), (1.26, "failed")])
def test_delivery_judges_what_production_spent(log, spent, status):
    scaled = log.assign(budget=log["budget"] / spent)
    run, gates = gates_of(scaled, {"delivery": [0.9, 1.05], "valid": True})
    tested = scaled[scaled["period"] == 1]
    right = tested["price"].sum() / tested.groupby("campaign")["budget"].first().sum()
    delivery = gates.loc["delivery", ""]
    assert "90% to 105%" in delivery["detail"]
    assert (delivery["status"], delivery["value"]) == (status, pytest.approx(right))
    finding = runs.check_of(run, "replay_fidelity")["detail"]
    assert ("Production overspent its budget in 12 of 12" in finding) == (spent > 1)
    assert "labels" not in finding
    assert (gates.loc["valid", ""]["status"] == "failed") == (spent > 1)


def test_delivery_names_large_campaigns_whose_errors_cancel(log):
    factors = log["campaign"].map({0: 1.6, 1: 0.6, 2: 1.12}).fillna(1)
    _, gates = gates_of(log.assign(budget=log["budget"] * factors), {"delivery": [0.9, 1.05]})
    [row] = gates.itertuples()
    assert 0.9 < row.value < 1.05
    assert (row.status, sorted(row.campaigns)) == ("failed", ["0", "1"])


def test_delivery_is_skipped_where_the_log_shows_no_spend():
    gates = {"gates.delivery": [0.9, 1.1]}
    run = runs.of_log(samples.log(), gates | {"gates.valid": True}, gates=True)
    assert run.gates["status"][0] == "skipped"
    with pytest.raises(InputError, match="delivery can't be judged: the log has neither"):
        runs.of_log(samples.log(), gates, gates=True)


def test_a_flight_does_not_excuse_spending_far_ahead(log):
    flight = {"budget_type": "total", "flight_start": 1, "flight_end": 30}
    _, gates = gates_of(
        log.assign(budget=6 * log["budget"]), {"delivery": [0.9, 1.05]}, campaigns=flight
    )
    assert (gates["status"].item(), gates["value"].item()) == ("failed", pytest.approx(5, rel=0.02))


def test_delivery_says_where_its_spend_is_assumed(log):
    _, gates = gates_of(
        log.assign(price=log["price"].where(log.index % 2 == 0)), {"delivery": [0.9, 1.05]}
    )
    assert "of that spend the log shows no payment" in gates["detail"].item()


def test_delivery_counts_campaigns_that_have_gone_silent(log):
    _, gates = gates_of(
        log[(log["campaign"] > 3) | (log["period"] == 0)], {"delivery": [0.9, 1.05]}
    )
    [row] = gates.itertuples()
    assert (row.status, sorted(row.campaigns)) == ("failed", ["0", "1", "2", "3"])


@pytest.mark.parametrize(
    ("gates", "complaint"),
    [
        ({"trailing_nights": 9}, "no gates to judge"),
        ({"min_lift": {"logged": 0}}, "'logged' is the incumbent"),
        ({"min_lift": {"loged": 0}}, "did you mean 'logged'"),
        ({"delivery": [90, 105]}, r"such as \[0.9, 1.05\]"),
        ({"delivery": 0.9}, r"such as \[0.9, 1.05\]"),
    ],
)
def test_gates_that_could_not_work_are_refused(log, gates, complaint):
    with pytest.raises(InputError, match=complaint):
        gates_of(log, gates)


def test_the_command_judges_gates_only_when_asked(command, clean_file):
    settings = samples.PERIODS | {"log.paths": str(clean_file), "gates.min_ratio.pred": 5}
    flags = samples.as_flags(settings | {"evaluation.strategies": ["pred"], "engine": "local"})
    status, _, errors = command("evaluate", *flags)
    assert status == 0
    assert "[gates] were not judged" in errors
    status, _, errors = command("evaluate", "--gates", *flags)
    assert status == 3
    assert "gate min_ratio for pred failed" in errors
    assert "not judged" not in errors
