"""The launch meeting's questions: segments, campaigns' own changes, and the A/B test."""

import numpy as np
import pandas as pd
import pytest

from bidreplay import TickBidder
from bidreplay.analysis.ab_tests import ab_tests
from bidreplay.analysis.campaigns import compare_campaigns
from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.next_steps import NextSteps
from bidreplay.analysis.verdict import decide
from bidreplay.report.page import render_page
from tests.support import runs, samples
from tests.support.meeting import PLATFORMS, powers


class OnlyTv(TickBidder):
    def bid(self, tick):
        return 2 * tick.values * (tick.segments["device"] == "tv")


class NeverBids(TickBidder):
    def bid(self, tick):
        return 0 * tick.values


@pytest.fixture(scope="module")
def log():
    log, random = samples.bidders_log(rows=3000).drop(columns="won"), np.random.default_rng(0)
    sites = np.where(random.random(len(log)) < 0.3, 7, random.integers(100, 5000, len(log)))
    return log.assign(
        device=random.choice(["tv", "<b>phone", None], len(log)),
        site=sites,
        campaign_name="Shoes " + log["campaign"].str.upper(),
        currency="eur",
    )


@pytest.fixture(scope="module")
def run(log, engine):
    settings = {"log.segments": ["device", "site"], "evaluation.strategies": ["logged", "tv"]}
    return runs.of_days(log, settings, engine, bidders={"tv": OnlyTv})


def test_segments_add_up_to_the_totals(run):
    measures = ["wins", "spend", "conversions"]
    totals = run.scores.groupby("strategy")[measures].sum()
    assert set(run.segments["dimension"]) == {"hour", "device", "site"}
    for _, rows in run.segments.groupby("dimension"):
        pd.testing.assert_frame_equal(rows.groupby("strategy")[measures].sum(), totals, rtol=1e-12)


def test_each_segment_has_what_the_log_shows(run, log):
    won = log[(log["time"] >= 1_767_484_800 + 86_400) & (log["bid"] >= log["price"])]
    spend = run.segments.query("strategy == 'logged'").set_index(["dimension", "segment"])["spend"]
    keys = {
        "hour": (won["time"] % 86_400 // 3600).astype(str),
        "device": won["device"].fillna("(empty)"),
    }
    for dimension, key in keys.items():
        assert spend[dimension].to_dict() == pytest.approx(
            won["price"].groupby(key).sum().to_dict()
        )
    assert len(spend["site"]) == 31
    assert spend["site"].index[[0, -1]].tolist() == ["7", "other"]
    assert spend["site", "7"] == pytest.approx(won["price"][won["site"] == 7].sum())


def test_the_page_says_where_the_money_moves_and_names_things(run):
    steps, page = NextSteps.of(run, decide(run)), render_page(run, [])
    assert steps.shifts["device"]["shift"].idxmax() == "tv"
    assert "spend by device, it moves 6" in steps.why()
    assert {test["strategy"] for test in steps.tests} == {"tv"}
    for text in (
        "tested on 2026-01-05",
        "money in EUR",
        "Shoes C1 (c1)",
        "Change in spend, by site",
    ):
        assert text in page
    assert "<b>phone" not in page


@pytest.mark.parametrize("strategies", [["tv", "never"], ["never", "tv"], ["never", "nor"]])
def test_no_money_moves_to_or_from_a_strategy_that_spends_none(strategies, log):
    settings = {
        "log.segments": ["device"],
        "evaluation.strategies": strategies,
        "evaluation.incumbent": strategies[0],
    }
    run = runs.of_days(log, settings, bidders={"tv": OnlyTv, "never": NeverBids, "nor": NeverBids})
    page = render_page(run, [])
    assert strategies[1] in page
    assert "it moves" not in page
    assert "spreads its money" not in page


def test_segments_of_weighted_rows_slots_and_revenue_add_up():
    log = samples.with_varying_orders(samples.as_shops(samples.log(), ["a"]))
    log = log.assign(weight=np.resize([1, 2.5], len(log)), price_2=log["price"] / 2)
    run = runs.of_log(log, {"auction.slots": [1, 0.5], "evaluation.strategies": ["pid"]})
    measures = ["wins", "spend", "conversions", "revenue"]
    assert set(run.segments["dimension"]) == {"part_of_period"}
    pd.testing.assert_frame_equal(
        *(table.groupby("strategy")[measures].sum() for table in (run.segments, run.scores))
    )


def test_names_may_come_from_the_table_of_campaigns(tmp_path):
    (tmp_path / "campaigns.csv").write_text("campaign,budget,Campaign Name\na,50,Boots\nb,50,\n")
    settings = {
        "campaigns.paths": str(tmp_path / "campaigns.csv"),
        "evaluation.strategies": ["pid"],
    }
    episodes = runs.of_log(samples.log(), settings).episodes
    assert episodes["campaign_name"].fillna("").tolist() == ["Boots", "Boots", "", "", "", ""]


@pytest.mark.parametrize(
    ("changes", "error", "extra_spend", "best_case", "group", "for_nothing"),
    [
        ([20], 5, 20, 0, "gain", False),
        ([-20], 5, 0, 0, "lose", False),
        ([-20], 15, 0, 0, "can't tell", False),  # a thin campaign
        ([-20], 5, 0, 30, "can't tell", False),  # extrapolated prices may turn it round
        ([40, -25, 5], 0, 0, 0, "can't tell", False),  # its days disagree
        ([7, 6, 7], 0, 0, 0, "gain", False),
        ([1], 0, 50, 0, "lose", True),  # half as much spend again, for nothing
        ([1], 15, 50, 0, "can't tell", True),
        ([0], 0, 0, 0, "can't tell", False),
    ],
)
def test_a_campaigns_group(changes, error, extra_spend, best_case, group, for_nothing):
    changes, hundred = np.array([changes], float), np.array([100.0])
    errors, extra = np.array([error * changes.size]), np.array([extra_spend])
    [row] = compare_campaigns(
        changes, [changes + best_case], errors, hundred, hundred, extra, 0.95
    ).itertuples()
    assert (row.group, row.spends_more_for_nothing) == (group, for_nothing)
    assert row.change_low <= row.change == changes.sum() <= row.change_high


def test_the_campaigns_to_hold_back_are_named():
    values = {"logged": [100.0] * 12, "new": [150.0] * 11 + [60.0]}
    run = runs.of_values(values, penalty=1.0, spend=50.0)
    answers = NextSteps.of(run, decide(run)).answers()
    assert answers["Which campaigns should switch?"].endswith("Hold back 11.")
    assert "A/B test" in answers["How do we confirm it live?"]


@pytest.mark.parametrize(("period", "unit"), [("2026-01-05", "day"), ("test", "period")])
def test_an_ab_test_is_in_days_only_if_the_log_has_days(period, unit):
    values = {"logged": [100.0] * 12, "new": [150.0] * 11 + [140.0]}
    run = runs.of_values(values, penalty=1.0, spend=50.0, period=period)
    answer = NextSteps.of(run, decide(run)).answers()["How do we confirm it live?"]
    assert f"1 {unit} gives" in answer
    assert ("weekday" in answer) == (unit == "day")


@pytest.mark.parametrize("name", PLATFORMS)
def test_the_advised_ab_test_has_its_power(name):
    found = pd.concat(powers(name, seed) for seed in range(3)).groupby("split")[
        ["power", "two weeks"]
    ]
    assert found.mean().stack().between(0.72, 0.93).all()


def test_a_gain_from_keeping_the_target_is_tested_by_cost():
    rows = pd.DataFrame({"campaign": range(20), "period": 1, "conversions": 50.0})
    old = rows.assign(strategy="old", spend=1500.0, penalty=4 / 9, value=1000 * 4 / 9)
    new = rows.assign(strategy="new", spend=1000.0, penalty=1.0, value=1000.0)
    totals = Totals(pd.concat([old, new], ignore_index=True), 0.95)
    daily, weekly = (ab_tests(totals, ["new"], "old", days)[0] for days in (1, 7))
    assert (daily["metric"], daily["lift"]) == ("results_per_spend", pytest.approx(0.5))
    # Each arm has 7,000 conversions in two weeks.
    assert np.log1p(daily["smallest_lift"]) == pytest.approx(2.8016 * (2 / 7000) ** 0.5, rel=1e-3)
    assert np.log1p(weekly["smallest_lift"]) == pytest.approx(2.8016 * (2 / 1000) ** 0.5, rel=1e-3)
