import numpy as np
import pandas as pd
import pytest

from bidreplay.analysis.ratios import _Estimate
from tests.support import runs, samples


@pytest.fixture(scope="module")
def run():
    log = samples.log("abcdefgh").assign(budget=lambda rows: 20 + 30 * (rows.index // 600))
    settings = {"evaluation.strategies": ["shy", "linear", "twin"]}
    bidders = {"shy": {"use": "linear", "multiplier": 0.3}, "twin": {"use": "linear"}}
    return runs.of_log(log, settings | {"bidders": bidders})


def test_the_league_is_ranked_by_falling_ratio(run):
    league = run.league
    assert list(league["strategy"]) == ["linear", "twin", "shy", "true"]
    assert list(league["rank"][:3]) == [1, 2, 3]
    assert list(league["lead"][:2]) == pytest.approx(list(-np.diff(league["ratio"][:3])))


def test_intervals_are_paired(run):
    pair = run.differences.query("strategy == 'twin' and baseline == 'linear'").iloc[0]
    assert (pair.difference_low, pair.difference_high) == (0, 0)
    twin = run.ratios.set_index("strategy").loc["twin"]
    assert twin.ratio_low + 0.01 < twin.ratio < twin.ratio_high - 0.01


def test_ratios_and_shares_are_means_over_campaigns(run):
    scores = run.scores.set_index(["strategy", "campaign"])
    shy, row = scores.loc["shy"], run.ratios.set_index("strategy").loc["shy"]
    assert row.ratio == pytest.approx((shy["score"] / scores.loc["true"]["score"]).mean())
    assert row.share_of_ceiling == pytest.approx((shy["score"] / shy["ceiling"]).mean())
    assert (row.campaigns, row.campaigns_left_out) == (8, 0)
    timing = run.timings.iloc[0]
    assert timing.ns_per_auction == pytest.approx(timing.seconds * 1e9 / 300)


@pytest.mark.parametrize("day_shock", [0, 0.05])
def test_the_leagues_interval_covers_the_days(day_shock):
    """Skewed campaigns and skewed shocks that they share, over four days."""
    random, held, widths = np.random.default_rng(0), [], []
    for _ in range(150):
        campaigns, days = random.exponential(0.05, (20, 1)), random.exponential(day_shock, 4)
        shares = campaigns + days + random.normal(0, 0.03, (20, 4))
        cells = {(day,): pd.DataFrame({"a": shares[:, day]}) for day in range(4)}
        found = _Estimate(cells, ["a"], 0.95, random).columns("share", 0)
        held.append(found["share_low"] <= 0.05 + day_shock <= found["share_high"])
        widths.append(found["share_high"] - found["share_low"])
    assert np.mean(held) > 0.88
    assert np.mean(widths) < 0.06 + 3 * day_shock
