"""Order values: their mean, their bounds, and the model that scores them."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import revenue
from bidreplay import load_config
from bidreplay.episodes.parameters import calibration_parameters
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration.calibrate import calibrate_campaign
from bidreplay.method.orders import tail
from bidreplay.method.orders.model import CampaignOrderModel, fit_order_models
from bidreplay.method.orders.sizes import mean_order, with_order_sizes
from bidreplay.method.orders.summary import summarise_orders
from tests.support.order_bounds import one_campaign

PARAMETERS = calibration_parameters(load_config())


def campaign(orders, predicted=100.0, **columns):
    """Every auction converts."""
    ones = np.ones(len(orders))
    rows = {
        "pcvr": ones / 2,
        "price": ones,
        "conversion": ones,
        "predicted_value": predicted * ones,
    }
    return Auctions(**rows | columns, conversion_value=np.asarray(orders, float))


def modelled(campaigns):
    """Returns each campaign's true orders over its predicted ones, with their errors."""
    sized = [with_order_sizes(auctions, None) for auctions in campaigns]
    orders = [summarise_orders("1", *pair, PARAMETERS, 1) for pair in sized]
    pooled = fit_order_models(orders, ["1"], 0)
    return [
        CampaignOrderModel(pooled, own, auctions, str(index), "1", 0).factors(
            auctions, mean, PARAMETERS.rule
        )
        for index, (own, (auctions, mean)) in enumerate(zip(orders, sized, strict=True))
    ]


def test_the_mean_order():
    orders = np.random.default_rng(0).lognormal(4, 1.5, 200)
    assert mean_order(campaign(orders)) == pytest.approx(orders.mean())
    assert mean_order(campaign([*orders, 1e9])) < 1.1 * orders.mean()
    assert mean_order(campaign([7, 9])) == 100  # too few to beat the prediction
    assert mean_order(campaign([7, 9], predicted=np.nan)) == 8
    # Half of an order of 40, and three whole ones of 12.
    shares = {"conversion": np.array([0.5, 1]), "weight": np.array([1, 3.0])}
    assert mean_order(campaign([20, 12], predicted=np.nan, **shares)) == 16


def test_a_small_campaign_borrows_and_a_large_one_keeps_its_own_level():
    random = np.random.default_rng(0)
    others = [campaign(200 * revenue.mean_one(random, 1, 200)) for _ in range(15)]
    small, large = campaign([40, 60]), campaign(50 * revenue.mean_one(random, 1, 20_000))
    *_, of_small, of_large = modelled([*others, small, large])
    assert 1.3 < of_small.rates.mean() < 2
    assert of_large.rates.mean() == pytest.approx(0.5, rel=0.05)


def test_the_model_follows_the_price_and_the_prediction():
    random = np.random.default_rng(0)
    prices, sizes = revenue.mean_one(random, 0.7, 20_000), revenue.mean_one(random, 0.7, 20_000)
    factors = prices**0.5 / sizes**0.3
    orders = 100 * sizes * factors * revenue.mean_one(random, 1.5, 20_000)
    [found] = modelled([campaign(orders, predicted=100 * sizes, price=prices)])
    assert np.abs(np.log(found.rates / factors)).mean() < 0.1 < np.abs(np.log(factors)).mean() / 3


def test_shrinking_the_campaigns_levels_keeps_their_total():
    random = np.random.default_rng(0)
    campaigns = [campaign(random.gamma(0.5, 200 * random.lognormal(0, 0.3), 20)) for _ in range(60)]
    total = sum(auctions.conversion_value.sum() for auctions in campaigns)
    assert sum(100 * f.rates.sum() for f in modelled(campaigns)) == pytest.approx(total, rel=0.015)


@pytest.mark.parametrize("predicted", [100.0, np.nan])
def test_the_total_is_unbiased_and_its_interval_holds_with_heavy_tails(predicted):
    totals = []
    for seed in range(30):
        random = np.random.default_rng(seed)
        campaigns = [
            campaign(130 * revenue.mean_one(random, 1.5, 60), predicted) for _ in range(10)
        ]
        units = [with_order_sizes(auctions, None)[1] for auctions in campaigns]
        draws = sum(
            unit * factors.conversion_draws(np.arange(60), 1.0)
            for unit, factors in zip(units, modelled(campaigns), strict=True)
        )
        totals.append(np.log(draws / (600 * 130)))
    errors, spreads = np.mean(totals, axis=1), np.std(totals, axis=1)
    assert abs(errors.mean()) < 0.06
    assert np.mean(np.abs(errors) < 1.96 * spreads) >= 0.9


@pytest.mark.parametrize("truth", ["column", "observed"])
def test_adjusted_and_recalibrated_values_cover_errors_of_the_order_value(truth):
    runs = pd.DataFrame(one_campaign("a third too low", 400, truth, s) for s in range(20))
    assert runs["coverage"].mean() >= 0.88
    assert runs["bound over true"].mean() < 1.8
    assert runs["recalibrated error"].mean() < 0.6 * runs["predicted error"].mean()


def test_many_orders_outweigh_the_usual_dispersion():
    orders = np.random.default_rng(0).gamma(4, size=400)  # a variance of 1/4 of the squared mean
    campaigns = [tail.Sample(part, np.ones(100)) for part in np.split(orders, 4)]
    assert tail._dispersion(campaigns, 3.0, 0) == pytest.approx(0.25, abs=0.05)
    assert tail._dispersion(campaigns, 3.0, 396) == pytest.approx((0.25 + 3) / 2, abs=0.03)


def test_a_bound_may_reach_the_corrected_value_of_a_certain_conversion():
    config = load_config({"periods.calibrate": 1}).with_truth_defaults({"conversion"})
    past = campaign(np.full(2000, 200.0), predicted=100.0).for_objective(True)
    calibration, _ = calibrate_campaign("a", {"1": past}, calibration_parameters(config))
    assert calibration.largest_gain * calibration.mean_order == pytest.approx(200, rel=0.05)
