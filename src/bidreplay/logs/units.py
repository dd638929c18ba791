"""The units that logs keep money in, for guessing which one a column has."""

import math

FAR_APART = 50  # times; units differ by 100 or more
# How many of each make one unit of money for one auction.
UNITS = {
    1e2: "cents",
    1e3: "CPM",
    1e5: "millicents, or CPM in cents",
    1e6: "micros",
    1e8: "microcents",
    1e9: "CPM in micros",
}
_RARE = (1e2, 1e5, 1e8)  # so they must fit well to be chosen
_PLAUSIBLE = 1.5  # powers of ten from what was seen


def nearest_unit(factor: float) -> float:
    return unit_choices(factor)[0]


def unit_choices(factor: float) -> list[float]:
    """Return the units that would explain amounts this many times too large, likeliest first.

    >>> unit_choices(1.2e8)
    [100000000.0, 1000000000.0]
    """
    distances = {unit: abs(math.log10(factor / unit)) for unit in UNITS}
    likeliest, *others = sorted(UNITS, key=lambda unit: distances[unit] + 0.4 * (unit in _RARE))
    return [likeliest, *(unit for unit in others if distances[unit] < _PLAUSIBLE)]
