"""Campaigns that buy revenue: known answers, and every command."""

import numpy as np
import pandas as pd
import pytest

import bidreplay
from benchmarks import revenue, worlds
from bidreplay import InputError, TickBidder
from bidreplay.analysis.verdict import decide
from bidreplay.bidders.registry import BUILT_IN
from bidreplay.report.page import render_page
from tests.support import samples
from tests.support.runs import check_of, of_days, of_log

LOG = samples.log(rows=600)
SHOPS = samples.with_varying_orders(samples.as_shops(LOG, ["a", "b"]))
SAME = ["wins", "spend", "conversions", "cpa", "value", "penalty", "cpa_over_target"]
QUICK = {"evaluation.strategies": ["pred", "pid"]}


def assert_same(first, second, columns):
    pd.testing.assert_frame_equal(first[columns], second[columns], rtol=1e-9)


@pytest.mark.parametrize("has_prediction", [True, False])
@pytest.mark.parametrize("bins", [5, "auto"])
def test_at_one_order_value_a_campaign_equals_its_twin_with_a_target_cpa(bins, has_prediction):
    kinds = ["adjust", "planner:adjusted", "planner:recalibrated", "logged"]
    settings = {
        "evaluation.strategies": [*BUILT_IN, *kinds],
        "calibration.sampling_error": True,
        "calibration.bins": bins,
        "what_if.target_cpa": [0.8],
    }
    log = samples.censored(samples.bidders_log())
    shops = samples.as_shops(log, ["c0", "c1"], order=173.3)
    run = of_days(shops if has_prediction else shops.drop(columns="predicted_value"), settings)
    twin = of_days(log, settings)

    assert_same(run.scores, twin.scores, [*SAME, "equal_spend_value"])
    assert_same(run.what_if, twin.what_if, ["wins", "spend", "conversions"])
    assert_same(run.bins, twin.bins, ["lower", "upper", "adjustment"])
    assert_same(run.lifts, twin.lifts, ["lift", "lift_low", "lift_high"])
    assert_same(run.league, twin.league, ["ratio", "share_of_ceiling", "share_over_target"])
    assert_same(run.coverage, twin.coverage, ["coverage", "scored_coverage"])
    shop = run.scores["campaign"] != "c2"
    for column, of_twin in [("revenue", "conversions"), ("score",) * 2, ("ceiling",) * 2]:
        assert list(run.scores[column][shop]) == pytest.approx(
            list(173.3 * twin.scores[of_twin][shop])
        )
    assert run.scores[~shop][["revenue", "roas", "target_roas"]].isna().all(axis=None)


def _sampled(log):
    kept = log[(log["won"] == 1) | (log.index % 4 == 0)]
    return kept.assign(weight=np.where(kept["won"] == 1, 1, 4))


MARKETS = {
    "sampled": (_sampled, {"calibration.bins": "auto"}),
    "late conversions": (
        lambda log: log.assign(conversion_time=(log["time"] + 9000).where(log["conversion"] == 1)),
        {"calibration.bins": "auto", "labels.as_of": "2026-01-06T00:00:00Z"},
    ),
    "shares of conversions": (lambda log: log.assign(conversion=log["conversion"] / 2), {}),
    "ecpm": (
        lambda log: log.drop(columns=["bid", "won"]).assign(pctr=0.5, price=500 * log["price"]),
        {"auction.rule": "ecpm", "evaluation.truth": "shaped"},
    ),
    "slots": (
        lambda log: log.drop(columns=["bid", "won"]).assign(price_2=log["price"] / 2),
        {"auction.slots": [1, 0.5]},
    ),
    "fields and a design": (
        lambda log: log.assign(sigma=0.01, device=log.index % 2),
        {"calibration.fields": ["device"], "design": {"horizons": [99], "calibration_sizes": [99]}},
    ),
    "uncalibrated": (lambda log: log[400:], {"calibration.bins": "auto"}),
}


@pytest.mark.parametrize("market", MARKETS)
def test_the_twins_are_equal_in_any_market(market):
    change, settings = MARKETS[market]
    settings = settings | {"calibration.sampling_error": True}
    settings["evaluation.strategies"] = ["adjust", "online_lp:recalibrated"]
    log = change(samples.bidders_log(campaigns=2))
    twin = of_days(log, settings).scores
    assert_same(of_days(samples.as_shops(log), settings).scores, twin, SAME)
    varying = of_days(samples.with_varying_orders(samples.as_shops(log)), settings).scores
    assert varying["value"].sum() == pytest.approx(twin["value"].sum(), rel=0.7)


def test_varying_values_equal_a_twin_whose_rates_are_scaled_by_them(evaluate):
    shops = samples.with_varying_orders(samples.as_shops(LOG)).drop(columns="conversion_value")
    shops["true_cvr"] = shops["pcvr"] / 1.2
    sizes = shops["predicted_value"] / 1600
    twin = LOG.assign(
        pcvr=LOG["pcvr"] * sizes, true_cvr=shops["true_cvr"] * sizes, target_cpa=400.0
    )
    settings = {"evaluation.strategies": ["pred", "linear", "pid"]}
    run, expected = evaluate(shops, settings), evaluate(twin, settings).scores
    assert_same(run.scores, expected, ["wins", "spend", "value", "penalty"])
    assert list(run.scores["optimum"]) == pytest.approx(list(1600 * expected["optimum"]))
    assert "predicted_value is taken as the true" in " ".join(run.warnings)


def test_the_score_by_hand():
    log = {"pcvr": [0.1, 0.1, 0.1], "true_cvr": [0.05, 0.1, 0.1], "price": [4, 9, 3]}
    log["predicted_value"] = [200, 400, 100]  # so the bids are 5, 10 and 2.5
    replayed = bidreplay.replay_arrays(log, budget=99, target_roas=4, strategies=["linear"])
    row = replayed.scores.loc["linear"]
    assert list(replayed.bids["linear"]) == pytest.approx([5, 10, 2.5])
    assert (row.revenue, row.roas, row.conversions) == pytest.approx((50, 50 / 13, 0.15))
    assert row.score == pytest.approx(50 * (50 / 13 / 4) ** 2)
    assert (row.value, row.target_roas, row.target_cpa) == (pytest.approx(row.score / 4), 4, None)


def test_a_users_bidder_gets_the_values_and_the_mean_order_over_the_target():
    told = {}

    class Probe(TickBidder):
        def bid(self, tick):
            told.setdefault("target_cpa", self.episode.target_cpa)
            told.setdefault("values", tick.values)
            return tick.rates * self.episode.target_cpa

    past, today = (rows for _, rows in SHOPS[SHOPS["campaign"] == "a"].groupby("period"))
    mean_order = past["conversion_value"][past["conversion"] == 1].mean()
    for unread, orders in [([], today["predicted_value"]), (["predicted_value"], mean_order)]:
        told.clear()
        calibration = bidreplay.calibrate_arrays(past.drop(columns=unread), buys_revenue=True)
        bids = bidreplay.replay_arrays(
            today.drop(columns=unread),
            budget=1e9,
            target_roas=4,
            calibration=calibration,
            strategies=["probe"],
            bidders={"probe": Probe},
        ).bids
        values = list(today["pcvr"] * orders / 4)
        assert told["target_cpa"] == pytest.approx(mean_order / 4)
        assert list(told["values"]) == pytest.approx(values[: len(told["values"])])
        assert list(bids["probe"]) == pytest.approx(values)


def test_order_values_change_nothing_for_campaigns_with_a_target_cpa():
    junk = LOG.assign(predicted_value="?", conversion_value=-5.0)
    samples.assert_same_tables(of_log(junk, QUICK), of_log(LOG, QUICK))
    mixed, alone = (of_log(log, QUICK).scores.query("campaign == 'c'") for log in (SHOPS, LOG))
    assert_same(mixed, alone, SAME)


def test_both_engines_and_a_stored_calibration_give_the_same_tables(evaluate, engine, tmp_path):
    settings = {
        "calibration.bins": "auto",
        "evaluation.strategies": ["adjust", "planner:recalibrated"],
    }
    run = of_log(SHOPS, settings)
    samples.assert_same_tables(evaluate(SHOPS, settings), run)
    bidreplay.calibrate(SHOPS, samples.PERIODS | settings | {"engine": engine}, output=tmp_path)
    reuse = settings | {"calibration.reuse": str(tmp_path)}
    pd.testing.assert_frame_equal(evaluate(SHOPS, reuse).scores, run.scores)
    with pytest.raises(
        InputError, match="buys conversions, but its calibration was made for revenue"
    ):
        evaluate(LOG, reuse)


@pytest.fixture(scope="module")
def market():
    full = revenue.rivals_know_orders(np.random.default_rng(1))
    settings = worlds.config(full, *revenue.CHALLENGERS)
    return full, settings, bidreplay.evaluate(revenue.as_logged(full), settings)


def test_the_interval_holds_where_rivals_know_the_orders(market):
    full, _, run = market
    right, lifts = revenue.true_lifts(full, run).loc["pid"], run.lifts.set_index("strategy")
    assert lifts["lift_low"]["pid"] < right["lift"] < lifts["lift_high"]["pid"]
    assert lifts["revenue"]["pid"] == pytest.approx(right["revenue"], rel=0.15)
    assert check_of(run, "revenue_audit").status == "passed"
    assert (run.scores["revenue_error"] > 0).all()


def test_with_known_rates_the_error_of_the_orders_still_reaches_the_interval():
    run = of_log(SHOPS.assign(true_cvr=SHOPS["pcvr"]), QUICK)
    shops = run.scores.dropna(subset="revenue")
    assert (shops["revenue_error"] / shops["revenue"]).between(0.05, 0.5).all()
    assert not run.scores["conversions_error"].any()
    assert run.draws.query("strategy == 'pid'")["value"].std() > 0


def test_one_huge_order_decides_nothing(market):
    full, settings, run = market
    log = revenue.as_logged(full)
    log.loc[log.index[log["conversion"] == 1][-1], "conversion_value"] = 1e9
    disturbed = bidreplay.evaluate(log, settings)
    assert decide(disturbed).decision == decide(run).decision
    assert list(disturbed.lifts["revenue"]) == pytest.approx(list(run.lifts["revenue"]), rel=0.05)
    assert "huge orders hold 100%" in check_of(disturbed, "order_values").detail


def test_nor_does_one_huge_prediction(market):
    full, settings, run = market
    log = revenue.as_logged(full)
    log.loc[log.index[-2400], "predicted_value"] = 1e9  # early in the day, so that it is won
    disturbed = bidreplay.evaluate(log, settings)
    assert list(disturbed.lifts["revenue"]) == pytest.approx(list(run.lifts["revenue"]), rel=0.05)
    assert "is more than all others" in check_of(disturbed, "order_values").detail


def test_the_audit_of_revenue_fails_where_that_of_conversions_passes():
    log = samples.as_shops(samples.log(range(10), rows=3000))
    log = log.assign(budget=1e6, pcvr=log["pcvr"] / 1.2)
    log["conversion_value"] *= np.where(log["auction"] % 7 == 0, 4, 0.5)  # which no model sees
    bidders = {"sevenths": Sevenths}
    run = of_log(log, {"evaluation.strategies": ["pid", "sevenths"]}, bidders=bidders)
    assert check_of(run, "audit").status == "passed"
    assert "sevenths is credited with" in check_of(run, "revenue_audit").detail
    assert decide(run).decision == "invalid"


class Sevenths(TickBidder):
    def bid(self, tick):
        numbers = self.episode.tick_starts[tick.number] + np.arange(len(tick.values))
        return np.where(numbers % 7 == 0, 99.0, 0)


def test_the_verdict_and_the_page_speak_of_revenue_only_where_it_applies():
    settings = QUICK | {"evaluation.traces": True, "what_if": {"budget": [2], "target_cpa": [0.8]}}
    only_shops = samples.with_varying_orders(samples.as_shops(LOG))
    runs = [of_log(log, settings) for log in (LOG, SHOPS, only_shops)]
    texts = [decide(run).facts for run in runs]
    assert ["ROAS by" in text for text in texts] == [False, True, True]
    assert ["CPA by" in text for text in texts] == [True, True, False]
    pages = [render_page(run, []) for run in runs]
    for words in ("ROAS so far", "marginal ROAS", "target × 1.25", "Audit: revenue"):
        assert [words in page for page in pages] == [False, True, True]
    shops = runs[1].scores.query("strategy == 'pid' and campaign != 'c'")
    row = runs[1].lifts.set_index("strategy").loc["pid"]
    assert row.roas == pytest.approx(shops["revenue"].sum() / shops["spend"].sum())


def test_tuning_a_rollout_and_the_gates_equal_the_twins(command, tmp_path):
    log = samples.bidders_log(campaigns=2).drop(columns=["bid", "won"])
    log = log.assign(auction_id=log.groupby("campaign").cumcount(), outside_price=log["price"])
    settings = samples.DAYS | {
        "evaluation.strategies": ["pid", "bold"],
        "bidders.bold": {"use": "linear", "multiplier": [3, 9], "tune": "campaign"},
        "rollout": {"shares": [1], "repetitions": 1},
    }
    nights, rollouts = [], []
    for name, rows in (("shops", samples.as_shops(log, ["c0"])), ("twin", log)):
        rollouts.append(bidreplay.rollout(rows, settings))
        rows.assign(true_cvr=rows["pcvr"] / 2).to_csv(tmp_path / f"{name}.csv", index=False)
        night = {"log.paths": f"{name}.csv", "output": name, "gates.max_over_target.linear": 0.6}
        night |= {"evaluation.strategies": "linear", "bidders.linear.multiplier": 9}
        assert command("nightly", "--date", "2026-01-05", *samples.as_flags(night))[0] == 3
        nights.append(bidreplay.open_run(name))
    assert_same(*(run.rollout_scores for run in rollouts), ["wins", "spend", "value"])
    assert_same(*(run.tuning for run in rollouts), ["campaign", "parameters"])
    assert rollouts[0].rollout["roas_lift"].notna().all()
    assert_same(*(run.gates for run in nights), ["status", "value", "campaigns"])
    assert nights[0].gates["status"][0] == "failed"


def test_a_campaign_that_changed_its_kind_of_target_is_tested_under_the_new_one():
    before = SHOPS["period"] == 1
    changed = SHOPS.assign(
        target_roas=SHOPS["target_roas"].mask(before), target_cpa=LOG["target_cpa"].where(before)
    )
    pd.testing.assert_frame_equal(
        *(of_log(log, QUICK).scores.query("campaign != 'c'") for log in (changed, SHOPS))
    )
    with pytest.raises(InputError, match="target CPA in period 1, and a target ROAS in another"):
        of_log(
            pd.concat([changed, changed[before].assign(period=0)]),
            {"periods.calibrate": [0], "periods.test": [1, 2]},
        )


def test_a_new_campaign_with_no_prediction_is_named():
    log = SHOPS.drop(columns="predicted_value").query("campaign != 'a' or period == 2")
    assert "told the mean order of the test period" in " ".join(of_log(log, QUICK).warnings)
    no_orders = log.assign(conversion_value=log["conversion_value"].mask(log["campaign"] == "a"))
    mean_orders = of_log(no_orders, QUICK).episodes.groupby("campaign")["mean_order"].first()
    assert mean_orders["a"] == pytest.approx(mean_orders["b"], rel=0.3)
    with pytest.raises(InputError, match="nothing says what its conversions are worth"):
        of_log(log.assign(conversion_value=np.nan), QUICK)


@pytest.mark.parametrize("factor", [0, 100])
def test_a_broken_feed_of_order_values_makes_the_run_invalid(factor):
    log = SHOPS.copy()
    log.loc[log["period"] == 2, "conversion_value"] *= factor
    assert check_of(of_log(log, QUICK), "order_values").status == "failed"
