"""docs/method.md in plain Python, for the compiled kernels to be held against."""

import math

import numpy as np
from scipy.optimize import linprog


def replay(bidder, values, prices, budget, first_price=False):
    """The capped bids and the spend. `bidder` is a generator that is sent (won, paid, left)."""
    bids, spend = [], 0.0
    offer = next(bidder)
    for number, price in enumerate(prices):
        bids.append(bid := min(offer, budget - spend))
        won = bid > 0 and bid >= price
        paid = (bid if first_price else price) if won else 0.0
        spend += paid
        if number + 1 < len(values):
            offer = bidder.send((won, paid, budget - spend))
    return bids, spend


def linear(values, multiplier):
    for value in values:
        yield multiplier * value


def mirror_descent(values, budget, unit, stop_below=0):
    rho, root = budget / unit / len(values), math.sqrt(len(values))
    lam, mu, left = 1.0, 0.0, budget
    for value in values:
        won, paid, left = yield 0 if left / unit < stop_below else (1 + lam) / (mu + lam) * value
        lam *= math.exp(-(value * won - paid) / unit / root)
        mu = max(0.0, mu - (rho - paid / unit) / ((1 + rho**2) * root))


def min_pacing(values, budget, unit):
    step, lam, mu = 1 / math.sqrt(len(values)) / unit, 1.0, 1.0
    for value in values:
        won, paid, _ = yield min((1 + lam) / lam, 1 / mu) * value
        lam *= math.exp(-step * (value * won - paid))
        mu *= math.exp(-step * (budget / len(values) - paid))


def best_mixture(costs, gains, pace):
    """The value of UCB's LP."""
    costs, gains = np.array(costs), np.array(gains)
    ones = [np.ones(len(costs))]
    return -linprog(-gains, [costs, costs - gains], [pace, 0], ones, [1]).fun


def ucb_points(prices, conversions, wins, largest, target_cpa, auctions):
    """The optimistic payment and value of each grid bid, after the auctions with these prices."""
    radius = math.sqrt(math.log(100 * auctions) / (2 * len(prices)))
    value = target_cpa
    if wins:
        value *= min(1, conversions / wins + math.sqrt(math.log(2 * auctions) / (2 * wins)))
    costs, gains = [0.0], [0.0]
    for bid in np.linspace(0, largest, 50)[1:]:
        paid = [price for price in prices if bid >= price]
        gains.append(value * min(1, len(paid) / len(prices) + radius))
        costs.append(max(0, sum(paid) / len(prices) - radius * largest))
    return costs, gains


def optimum(rates, prices, budget, target_cpa):
    limits = [prices, prices - target_cpa * rates]
    return -linprog(-rates, limits, [budget, 0], bounds=(0, 1)).fun


def largest_multiplier(curves, path, logs, budget, surplus):
    """The planner's search, in fine steps. `logs` are the buckets' limits in log(multiplier)."""
    buckets = np.arange(len(logs))
    for position in np.arange(0, len(logs) - 1, 0.05):
        value, cost = sum(
            factors[:2] * [np.interp(position + factors[2], buckets, column) for column in curve.T]
            for curve, factors in zip(curves, path, strict=True)
        )
        multiplier = math.exp(np.interp(position, buckets, logs))
        if cost > budget or (multiplier > 1 and surplus + 0.995 * value < cost):
            break
    return multiplier
