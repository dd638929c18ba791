import numpy as np
import pytest

from bidreplay.method import hindsight as module
from bidreplay.method.hindsight import hindsight, hull_steps
from bidreplay.method.objective import Objective
from tests.support import reference


def case(seed, rows):
    random = np.random.default_rng(seed)
    rates = random.random(rows) * (random.random(rows) > 0.15)
    prices = random.lognormal(0, 1, rows) * (random.random(rows) > 0.1)
    return rates, prices, random.random() * 1.2 * prices.sum(), random.uniform(0.1, 3)


@pytest.mark.parametrize("seed", range(60))
def test_the_optimum_is_the_lp(seed):
    problem = case(seed, 1 + seed)
    assert hindsight(*problem).optimum == pytest.approx(reference.optimum(*problem), abs=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_the_ceiling_is_the_best_score_at_any_spend(seed):
    rates, prices, budget, target = case(seed, 12)
    order = sorted(np.flatnonzero(rates), key=lambda row: prices[row] / rates[row])
    best = spend = conversions = 0.0
    objective = Objective(target or 1.0, has_target=target is not None)
    for row in order:
        for _ in range(1000):
            spend, conversions = spend + prices[row] / 1000, conversions + rates[row] / 1000
            if spend <= budget:
                best = max(best, conversions * objective.penalty(spend, conversions))
    assert best - 1e-9 <= hindsight(rates, prices, budget, target).ceiling <= best + 2e-3


@pytest.mark.parametrize("budget", [0, 5, 500, 1e9])
def test_sorting_only_the_cheap_end_of_a_long_episode_changes_nothing(budget, monkeypatch):
    rates, prices, _, _ = case(0, 50_000)
    quick = hindsight(rates, prices, budget, 0.3)
    monkeypatch.setattr(module, "_enough_to_spend", lambda r, *_: np.flatnonzero(np.isfinite(r)))
    assert quick == pytest.approx(hindsight(rates, prices, budget, 0.3), rel=1e-12)


def test_each_step_up_the_slots_costs_what_it_adds_and_a_dear_slot_is_skipped():
    ladder = np.array([[8.0, 4.0, 2.0], [8.0, 7.9, 2.0]])
    gains, costs = hull_steps(np.array([1.0, 0.1]), ladder, (1.0, 0.5, 0.25))
    assert list(gains) == pytest.approx([0.25, 0.25, 0.5, 0.025, 0.075])
    assert list(costs) == pytest.approx([0.5, 1.5, 6, 0.5, 7.5])
