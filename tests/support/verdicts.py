"""Seeded simulations of the verdict's promises."""

from collections.abc import Callable

import numpy as np

from bidreplay.method.inference.lift import paired_lift, shared_confidence

Random = np.random.Generator
SIZES: dict[str, Callable[[Random, int], np.ndarray]] = {
    "even": lambda random, count: np.ones(count),
    "skewed": lambda random, count: random.lognormal(0, 2, count),
    "80/20": lambda random, count: 1 + random.pareto(1.16, count),
}
# How a strategy's effect differs between campaigns, given their sizes.
EFFECTS: dict[str, Callable[[Random, np.ndarray], np.ndarray]] = {
    "normal": lambda random, sizes: random.normal(0, 0.05, len(sizes)),
    "lopsided": lambda random, sizes: 0.05 * (1 - random.exponential(1, len(sizes))),
    "rare ruin": lambda random, sizes: 0.05 - 0.5 * (random.random(len(sizes)) < 0.1),
}


def draw_values(
    random: Random, campaigns: int, sizes: str, conversions: int, lifts: list[float], effects: str
) -> np.ndarray:
    """A row for each strategy. Each wins 80% of the conversions in common with the others."""
    size = SIZES[sizes](random, campaigns)
    common = random.poisson(0.8 * conversions, campaigns)
    rows = []
    for lift in lifts:
        won = common + random.poisson(0.2 * conversions, campaigns)
        rows.append(size * won * (1 + lift) * (1 + EFFECTS[effects](random, size)))
    return np.array(rows)


def coverage(
    campaigns: int, sizes: str, conversions: int, effects: str = "normal", runs: int = 1000
) -> tuple[float, float]:
    """The share of promised intervals that hold the lift, and of runs that promise one."""
    random, held = np.random.default_rng([campaigns, conversions]), []
    for _ in range(runs):
        ours, theirs = draw_values(random, campaigns, sizes, conversions, [0.05, 0], effects)
        if not (lift := paired_lift(ours, theirs, 0.95)).too_few:
            held.append(lift.low <= 0.05 <= lift.high)
    return float(np.mean(held)) if held else np.nan, len(held) / runs


def winner(values: np.ndarray) -> int | None:
    """The verdict's test of chance, which a test holds equal to the verdict's own."""
    leader, *rivals = np.argsort(-values.sum(axis=1))
    leads = (paired_lift(values[leader], values[rival], 0.95) for rival in rivals)
    return int(leader) if all(lead.low > 0 and not lead.too_few for lead in leads) else None


def winners(
    campaigns: int, sizes: str, conversions: int, lifts: list[float], runs: int = 1000
) -> list[int | None]:
    random = np.random.default_rng([campaigns, conversions])
    return [
        winner(draw_values(random, campaigns, sizes, conversions, lifts, "normal"))
        for _ in range(runs)
    ]


def ships(values: np.ndarray) -> bool:
    """Whether any row beats the last, the incumbent's. A test holds this equal to the verdict."""
    *challengers, incumbent = values
    strict = shared_confidence(0.95, len(challengers))
    leads = (paired_lift(challenger, incumbent, strict) for challenger in challengers)
    better = any(lead.low > 0 and not lead.too_few for lead in leads)
    return better or winner(values) not in (None, len(challengers))


def false_ships(campaigns: int, sizes: str, conversions: int, equal: int, runs: int) -> float:
    """The share of runs that decide `ship`, among so many equal strategies."""
    random = np.random.default_rng([campaigns, conversions])
    drawn = (
        draw_values(random, campaigns, sizes, conversions, [0] * equal, "lopsided")
        for _ in range(runs)
    )
    return float(np.mean(list(map(ships, drawn))))
