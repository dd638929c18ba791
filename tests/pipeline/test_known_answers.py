"""Figures from a separate implementation, and from published work."""

import json

import pytest

import bidreplay
from tests.support.shared import SHARED

_FILE = SHARED / "expected.json"
CASES = json.loads(_FILE.read_text()) if _FILE.exists() else {"absent": None}
AUCTIONNET = {
    "log.format": "auctionnet",
    "log.paths": ["auctionnet/period-*.csv.gz"],
    "periods": {"calibrate": [7], "test": [8]},
}


@pytest.fixture
def run_shared(engine, shared, monkeypatch):
    monkeypatch.chdir(shared)
    return lambda config: bidreplay.evaluate(config=config | {"engine": engine})


def figures(run):
    """All that a case may name."""
    scores = run.scores
    found = {
        "bins": len(run.bins),
        "first_edge": run.bins["upper"][0],
        "sum_of_adjustments": run.bins["adjustment"].sum(),
        "coverage": run.coverage["coverage"][0],
        **scores[["optimum", "ceiling"]].iloc[0],
    }
    for campaign, rows in scores.groupby("campaign"):
        found[f"campaign {campaign}"] = rows.set_index("strategy").to_dict("index")
    return found | found[f"campaign {scores['campaign'][0]}"]


def assert_met(found, expected):
    for name, value in expected.items():
        if isinstance(value, dict):
            assert_met(found[name], value)
        else:
            exact = isinstance(value, int)
            assert found[name] == (value if exact else pytest.approx(value, rel=1e-6, abs=0)), name


@pytest.mark.parametrize("case", CASES)
def test_the_expected_figures(case, run_shared):
    assert_met(figures(run_shared(CASES[case]["config"])), CASES[case]["expected"])


def test_the_mcpc_row_of_cai_et_al(run_shared):
    run = run_shared(
        {
            "log.paths": "episodes-2997.csv.gz",
            "periods": {"calibrate": [0], "test": range(1, 158)},
            "campaigns": {"budget": 1969, "target_cpa": 19689072 / 1386},
            "evaluation.strategies": ["linear:predicted"],
        }
    )
    sums = run.scores.groupby("strategy")[["wins", "observed_conversions", "spend"]].sum()
    assert list(sums.loc["linear:predicted"]) == [14_752, 48, 307_751]


def test_the_planner_and_the_bounds_reach_their_targets_on_auctionnets_market(run_shared):
    settings = {"evaluation.strategies": ["planner:predicted"], "calibration.sampling_error": True}
    run = run_shared(AUCTIONNET | settings)
    planner = run.league.iloc[0]
    assert planner.share_of_ceiling >= 0.85
    assert planner.share_far_over_target * 48 <= 2
    assert 0.87 <= run.coverage["coverage"].mean() <= 0.97
