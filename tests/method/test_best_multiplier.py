import numpy as np
import pytest

from bidreplay.method.auctions import AuctionRule, Auctions, build_market
from bidreplay.method.best_multiplier import best_multiplier, steps_of


def plain_score(market, values, true_values, multiplier, first, value, spend, budget):
    for row in range(first, len(values)):
        bid = multiplier * values[row]
        for price, exposure in zip(market.ladder[row], market.slots, strict=True):
            if bid >= price and bid > 0:
                value += exposure * true_values[row]
                spend += exposure * (bid if market.first_price[row] else price)
                break
    return value * min(1, value / spend) ** 2 if spend <= budget else -1


@pytest.mark.parametrize("seed", range(12))
def test_no_other_multiplier_scores_more(seed):
    random = np.random.default_rng(seed)
    values, prices = random.lognormal(0, 0.5, (2, 80)).round(1)  # with ties
    true_values = values * random.lognormal(0, 0.3, 80)
    auctions = Auctions(
        values,
        prices,
        lower_prices=prices[:, None] / 2,
        first_price=random.random(80) < seed % 3 / 2,
    )
    rule = AuctionRule(slots=(1.0, 0.4) if seed % 2 else (1.0,))
    market = build_market(auctions, values, rule, lambda _: random)
    state = 20, 3.0, 4.0, random.uniform(10, 90)
    best = best_multiplier(steps_of(market, values, true_values), *state, True)
    candidates = np.append(0, market.ladder / values[:, None] * (1 + 1e-9))
    scores = [plain_score(market, values, true_values, one, *state) for one in (best, *candidates)]
    assert scores[0] == pytest.approx(max(scores))
