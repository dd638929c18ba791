"""Reading a live test from a log."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bidreplay
from benchmarks import experiments
from bidreplay import InputError
from bidreplay.analysis.experiment.amounts import Amounts, usual_days
from bidreplay.analysis.experiment.verdict import decide_experiment
from bidreplay.logs.synthetic import scenario_from
from tests.support import runs, samples

DAYS = [f"2026-01-0{day}" for day in range(1, 6)]
OBSERVED = {"engine": "local", "periods": {"calibrate": DAYS[:2], "test": DAYS[2:]}}
PREDICTED = OBSERVED | {
    "calibration.bins": "auto",
    "experiment.strategies": {"treatment": "linear"},
    "bidders.linear.multiplier": 0.7,
}


def split_log(**settings):
    usual = {"days": 5, "days_before": 2, "campaigns": 12, "auctions": 2000}
    usual |= {"control": 0.35, "treatment": 0.7}
    scenario = scenario_from("split", usual | settings)
    return pa.Table.from_batches(scenario.batches(range(scenario.parts))).to_pandas()


@pytest.fixture(scope="module")
def log():
    return split_log()


@pytest.fixture(scope="module")
def complete(log):
    """With no times of conversions, the labels are taken as they are."""
    return log.drop(columns="conversion_time")


@pytest.fixture(scope="module")
def run(log):
    return bidreplay.experiment(log, PREDICTED)


def read(log, settings=None):
    return bidreplay.experiment(log, OBSERVED | (settings or {}))


def by_arm(log, amounts):
    return amounts[log["period"].isin(DAYS[2:])].groupby(log["arm"]).sum()


def lift(totals):
    return totals["treatment"] / totals["control"] - 1


def test_the_totals_are_the_logs_own(complete):
    found = read(complete)
    results = by_arm(complete, complete["conversion"] * complete["target_cpa"])
    spend, conversions = (by_arm(complete, complete[name]) for name in ("price", "conversion"))
    budget = 3 * complete.groupby("campaign")["budget"].first().sum() / 2
    [row] = found.experiment.itertuples()
    assert (row.split, row.metric, row.days) == ("budgets", "results", 3)
    assert (row.lift, row.spend_lift) == pytest.approx((lift(results), lift(spend)))
    assert row.cpa_lift == pytest.approx(lift(spend / conversions))
    assert list(found.arms["delivery"]) == pytest.approx(list(spend / budget))
    assert row.agrees is None
    per_spend = read(complete, {"experiment.metric": "results_per_spend"}).experiment
    assert per_spend["lift"].item() == pytest.approx(lift(results / spend))


def test_the_backtest_predicts_the_other_arm(run, log):
    [row] = run.experiment.itertuples()
    right = lift(by_arm(log, log["won"] * log["pcvr"] * log["target_cpa"]))
    assert 0 < row.lift_low < right < row.lift_high
    assert row.predicted_low < right < row.predicted_high
    assert row.predicted_high - row.predicted_low < row.lift_high - row.lift_low
    assert row.agrees
    assert decide_experiment(run).decision == "ship"
    assert not run.checks["check"].str.contains("fidelity").any()  # it had half of each budget


@pytest.mark.on_spark
def test_spark_gives_the_same_tables(spark, log, run):
    samples.assert_same_tables(bidreplay.experiment(log, PREDICTED | {"engine": "spark"}), run)


def test_the_prediction_owes_nothing_to_the_other_arms_rows(complete):
    treated = complete["arm"] == "treatment"
    broken = complete.assign(conversion=complete["conversion"].mask(treated, 0))
    ours, theirs = (bidreplay.experiment(one, PREDICTED) for one in (complete, broken))
    assert ours.experiment["predicted"].item() == theirs.experiment["predicted"].item()
    assert theirs.experiment[["lift", "agrees"]].to_numpy().tolist() == [[-1, False]]
    assert decide_experiment(theirs).decision == "keep"


def test_floors_that_follow_the_bids_make_the_backtest_disagree():
    log, config, right = experiments.budget_split(0, "pid", floor_share=0.9, days=5, rows=960)
    [row] = bidreplay.experiment(log, config).experiment.itertuples()
    assert row.lift_low < right < row.lift_high
    assert row.agrees is False


def test_an_arm_that_spends_late_in_the_day_is_not_blamed_for_late_conversions():
    random, rows = np.random.default_rng(0), 120_000
    clock, treated = random.random(rows), random.random(rows) < 0.5
    time = 1_767_398_400 + 86_400 * clock
    won, arrival = (clock > 0.5) == treated, time + random.exponential(30_000, rows)
    converted = won & (random.random(rows) < 0.3) & (arrival < time.max())
    log = pd.DataFrame({"campaign": np.arange(rows) % 12, "time": time, "won": 1 * won}).assign(
        arm=np.where(treated, "treatment", "control"),
        **{"pcvr": 0.3, "bid": 1.0 * won, "price": np.where(won, 0.5, np.nan)},
        **{"budget": 1e6, "target_cpa": 10.0, "conversion": np.where(won, converted, np.nan)},
    )
    settings = {"engine": "local", "periods.test": DAYS[2:3]}
    maturity = {hours: 1 - np.exp(-hours * 0.12) for hours in range(1, 25)}
    ignored, allowed = (
        bidreplay.experiment(log, settings | more).experiment.iloc[0]
        for more in ({}, {"labels.maturity": {k: float(v) for k, v in maturity.items()}})
    )
    assert ignored["lift_high"] < -0.3
    assert allowed["lift"] == pytest.approx(0, abs=0.06)


def test_a_split_of_campaigns_is_set_against_the_days_before():
    log = split_log(split="campaigns", campaigns=40, auctions=1000)
    [row] = bidreplay.experiment(log, PREDICTED).experiment.itertuples()
    assert (row.split, row.agrees) == ("campaigns", True)
    assert 0 < row.lift_low < row.predicted < row.lift_high
    with_days, without = (  # with no budgets that tell a campaign's size
        read(log.assign(budget=1e6), {"periods": periods}).experiment.iloc[0]
        for periods in (OBSERVED["periods"], {"test": DAYS[2:]})
    )
    widths = [
        np.log((1 + row["lift_high"]) / (1 + row["lift_low"])) for row in (with_days, without)
    ]
    assert widths[0] < 0.8 * widths[1]


@pytest.fixture(scope="module")
def equal_campaigns():
    return split_log(split="campaigns", campaigns=30, auctions=1000, control=0.7)


def test_days_on_which_an_arm_is_silent_count_against_it(equal_campaigns):
    log = equal_campaigns
    found = read(log[(log["arm"] != "treatment") | (log["period"] == DAYS[2])])
    assert found.experiment["lift_low"].item() < -2 / 3 < found.experiment["lift_high"].item() < 0
    assert "67% of the days of treatment's" in runs.check_of(found, "missing_days")["detail"]


def test_rows_that_one_arm_of_campaigns_lost_fail(equal_campaigns):
    log = equal_campaigns
    is_lost = (log["arm"] == "control") & (log.index % 4 == 0)
    found = [runs.check_of(read(one), "traffic_shares")["status"] for one in (log, log[~is_lost])]
    assert found == ["passed", "failed"]


def test_a_treatment_on_the_days_before_warns(equal_campaigns):
    found = read(equal_campaigns, {"periods": {"calibrate": DAYS[:3], "test": DAYS[3:]}})
    assert f"rows of a treatment, in {DAYS[2]}" in runs.check_of(found, "days_before")["detail"]


def test_an_arms_own_predicted_orders_are_not_its_results(complete):
    predicted = np.where(complete["arm"] == "treatment", 140.0, 100.0)
    found = read(
        complete.drop(columns="target_cpa").assign(predicted_value=predicted, target_roas=4.0)
    )
    right = lift(by_arm(complete, complete["conversion"]))
    assert found.experiment["lift"].item() == pytest.approx(right, abs=0.01)
    assert runs.check_of(found, "missing_orders")["status"] == "warned"


def test_a_new_target_is_no_lift(equal_campaigns):
    log = equal_campaigns
    raised = log.assign(target_cpa=log["target_cpa"] * np.where(log["arm"] == "treatment", 1.5, 1))
    before, after = (read(one).experiment["lift"].item() for one in (log, raised))
    assert after == pytest.approx(before, abs=0.02)


def test_a_log_of_wins_must_state_its_shares(complete):
    wins, shares = complete[complete["won"] == 1], {"control": 0.5, "treatment": 0.5}
    unstated, stated = read(wins), read(wins, {"experiment.shares": shares})
    found = [runs.check_of(one, "traffic_shares")["status"] for one in (unstated, stated)]
    assert found == ["failed", "warned"]


def test_labels_that_one_arm_lacks_fail(log):
    is_empty = (log["conversion"] == 0) & (log.index % 3 == 0)
    for lacking, status in ((log["arm"] == "treatment", "failed"), (True, "warned")):
        found = read(log.assign(conversion=log["conversion"].mask(is_empty & lacking)))
        assert runs.check_of(found, "missing_labels")["status"] == status


def test_an_arm_that_gains_by_keeping_the_target_is_judged_per_spend():
    log = split_log(control=0.8, treatment=0.5)
    log = log.assign(target_cpa=0.4 * log["target_cpa"])  # which the control's bids miss by far
    settings = PREDICTED | {"bidders.linear.multiplier": 0.5 / 0.4}
    [row] = bidreplay.experiment(log.assign(true_cvr=log["pcvr"]), settings).experiment.itertuples()
    results = by_arm(log, log["won"] * log["pcvr"] * log["target_cpa"])
    right = lift(results / by_arm(log, log["price"]))
    assert row.metric == "results_per_spend"
    assert row.predicted_low < right < row.predicted_high
    assert row.predicted == pytest.approx(right, abs=0.05)
    idle = log.assign(
        **{name: log[name].mask(log["arm"] == "treatment", 0) for name in ("bid", "won")}
    )
    idle = idle.assign(
        **{
            name: idle[name].where(idle["won"] == 1)
            for name in ("price", "conversion", "conversion_time")
        }
    )
    assert read(idle, {"experiment.metric": row.metric}).experiment["lift"].item() == -1


def test_a_split_of_a_few_campaigns_decides_nothing():
    found = read(split_log(split="campaigns", campaigns=8, auctions=500, treatment=1.0))
    assert found.experiment["too_few_campaigns"].item()
    assert "too few campaigns" in decide_experiment(found).headline


def test_uneven_shares_must_be_stated():
    log = split_log(share=0.2, control=0.7).drop(columns="conversion_time")
    unstated = read(log)
    assert decide_experiment(unstated).decision == "invalid"
    assert "treatment should have 50.0% of the traffic" in unstated.checks["detail"][0]
    stated = read(log, {"experiment.shares": {"control": 0.8, "treatment": 0.2}})
    assert decide_experiment(stated).decision == "undecided"
    results = by_arm(log, log["conversion"] * log["target_cpa"])
    assert stated.experiment["lift"].item() == pytest.approx(lift(results / [0.8, 0.2]))


def test_a_mismatch_in_some_campaigns_is_found_although_it_cancels(log):
    thinned = log["campaign"].map({"campaign-1": "control", "campaign-2": "treatment"})
    lost = (log["arm"] == thinned) & (log.index % 4 == 0)
    check = runs.check_of(read(log[~lost]), "traffic_shares")
    assert check["status"] == "failed"
    assert "% in campaign-1" in check["detail"]


def test_an_arm_that_had_more_of_the_money_fails(log):
    found = read(log.assign(budget=0.6 * log["budget"]))
    assert runs.check_of(found, "budget_shares")["status"] == "failed"


def test_an_arm_that_stops_short_of_its_money_warns():
    log = split_log(treatment=1.5)
    check = runs.check_of(read(log.assign(budget=1.25 * log["budget"])), "budget_shares")
    assert check["status"] == "warned"
    assert "stops at 40% of most budgets" in check["detail"]


def test_more_results_bought_far_over_the_target_are_not_shipped(complete):
    found = read(complete.assign(target_cpa=0.15 * complete["target_cpa"]).pipe(dearer))
    assert found.experiment["lift_low"].item() > 0
    assert "point different ways" in decide_experiment(found).headline


def dearer(log):
    """The treatment pays its whole bid."""
    pays_bid = (log["arm"] == "treatment") & (log["won"] == 1)
    return log.assign(price=log["price"].mask(pays_bid, log["bid"]), budget=10 * log["budget"])


def test_revenue_counts_over_its_target_and_no_target_counts_conversions(complete):
    orders = complete["conversion"] * np.random.default_rng(0).lognormal(4, 1, len(complete))
    shop = complete.drop(columns="target_cpa").assign(conversion_value=orders, target_roas=4.0)
    found = read(shop)
    assert found.experiment["lift"].item() == pytest.approx(lift(by_arm(shop, orders)))
    assert list(found.arms["results"]) == pytest.approx(list(by_arm(shop, orders) / 4))
    untargeted = read(complete.drop(columns="target_cpa")).experiment["lift"].item()
    assert untargeted == pytest.approx(lift(by_arm(complete, complete["conversion"])))


def test_days_to_come_may_be_listed_and_each_look_is_what_that_day_showed(complete):
    whole = read(complete)
    early = read(complete[complete["period"] < DAYS[4]])
    assert early.looks.equals(whole.looks[:2])
    assert "2 of its 3 days" in decide_experiment(early).text


def test_files_from_before_the_test_need_no_arm(complete, tmp_path):
    for day, rows in complete.groupby("period"):
        rows.dropna(axis=1, how="all").to_csv(tmp_path / f"{day}.csv", index=False)
    found = bidreplay.experiment(config=OBSERVED | {"log.paths": tmp_path})
    assert found.experiment["lift"].item() == pytest.approx(
        read(complete).experiment["lift"].item()
    )


def switchback(log):
    return log.assign(arm=np.where(log["period"] == DAYS[3], "control", "treatment"))


def by_arm_of(name):
    return lambda log: log.assign(**{name: log[name] * np.where(log["arm"] == "control", 0.9, 0.1)})


@pytest.mark.parametrize(
    ("change", "settings", "complaint"),
    [
        (lambda log: log.drop(columns="arm"), {}, "no column 'arm'"),
        (lambda log: log.assign(arm="control"), {}, "needs two arms"),
        (lambda log: log.assign(arm=log.index % 50), {}, "has 50 values"),
        (lambda log: log[log["period"] != DAYS[3]], {}, f"period {DAYS[3]} has no rows"),
        (lambda log: log[log["period"] < DAYS[2]], {}, f"period {DAYS[2]} has no rows"),
        (switchback, {}, "must keep each in one arm"),
        (by_arm_of("budget"), {}, "different values of budget"),
        (by_arm_of("target_cpa"), {}, "different values of target_cpa"),
        (None, {"experiment.control": "contrl"}, "did you mean 'control'"),
        (None, {"experiment.shares": {"control": 0.5}}, "lacks treatment"),
        (None, {"experiment.shares": {"control": 0.7, "treatment": 0.7}}, "add up to 1.4"),
        (None, PREDICTED | {"bidders.linear.multiplier": [1.0, 2.0]}, "can't be a sweep"),
    ],
)
def test_a_log_that_is_no_such_test_is_refused(complete, change, settings, complaint):
    log = complete[complete["campaign"] < "campaign-2"]
    with pytest.raises(InputError, match=complaint):
        read(change(log) if change else log, settings)


@pytest.mark.parametrize(
    ("results", "usual"),
    [([3, 7], [5, 5]), ([3000, 7000], [3002.5, 6997.5]), ([0, 0], [1, 1])],
    ids=["noise", "signal", "no results"],
)
def test_a_usual_day_is_the_prediction_as_far_as_results_are_noise(results, usual):
    ones, counts = np.ones((2, 1)), np.array(results, float)[:, None]
    before = Amounts(ones, ones, counts, counts, counts, counts, ones, ones)
    assert usual_days(before, np.ones(2))["results"] == pytest.approx(usual)


def test_a_campaign_in_no_arm_is_no_part_of_the_test(complete):
    outside = complete["campaign"] == complete["campaign"].iloc[0]
    found = read(complete.assign(arm=complete["arm"].mask(outside))).experiment
    pd.testing.assert_frame_equal(found, read(complete[~outside]).experiment)
