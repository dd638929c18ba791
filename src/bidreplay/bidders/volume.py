"""Correcting a forecast of the number of auctions, as the period goes."""

_PRIOR_AUCTIONS = 25.0  # a day's volume differs from the forecast by about 1 / √25
_PRIOR_SHARE = 0.05  # of the forecast: an hour may be busy or quiet without the day being so


def auctions_to_come(seen: float, expected: float, forecast: float) -> float:
    """Return how many auctions are left, if `seen` came where `expected` of `forecast` were due.

    The rest of the forecast is scaled by the gamma-Poisson estimate of today's level.

    >>> round(auctions_to_come(seen=6000, expected=5000, forecast=10_000))
    5905
    """
    prior = _PRIOR_AUCTIONS + _PRIOR_SHARE * forecast
    return max(forecast - expected, 0.0) * (seen + prior) / (expected + prior)
