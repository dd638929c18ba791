"""The planner's forecast and its plan.

Each hour of calibration gives a curve of value and cost by log(multiplier). Today's hours are
those curves at levels of value and price that are uncertain: near the levels just seen at first,
and less so later. The plan is solved on several paths of those levels, and their duals are
averaged, which keeps the bidder from running up a CPA debt that only a cheap evening could repay.
How far the paths spread is learnt between periods of calibration, and then as the day goes.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from bidreplay.bidders.base import Episode, new_state
from bidreplay.method import levels
from bidreplay.method.auctions import slot_steps
from bidreplay.method.jit import kernel
from bidreplay.method.levels import REPEATS, SLICE_WEIGHT, SLICES, SPREADS
from bidreplay.method.scores import ZETA

BUCKETS, PLANS, PATHS = 160, 250, 12
VALUE, COST = 0, 1
PRICE = 1  # beside VALUE, among levels
PERSISTENCE = 0.88  # of a level's surprise, from one slice to the next
MEMORY_SHARE, LEAST_MEMORY = 0.005, 20.0  # how long "lately" is: a share, and in auctions
OWN_WEIGHT = 0.03  # of the episode's own curve against calibration's, by its end
GREATEST_ROS_DUAL = 8.0  # higher gives up score, and lower ends over target more often
_LASTING = 0.1  # the share of a level's variance that holds for the whole period
_SETTLING = 200.0  # in slices: how slowly the period's mean level is believed
_ROW_VARIANCE = 0.1  # of one auction about its level
_SMOOTHING = 0.07  # in logs
_SAMPLE = 100  # auctions that are recorded between two plans; more would add little
_WIDEST_SPAN = (-12.0, 3.5)  # of log(price / value), when calibration gives none


@cache
def _shocks() -> np.ndarray:
    """Standard paths of the two levels, from 0 now, by slices ahead. Each has its mirror image."""
    ahead = np.arange(SLICES) + 0.5
    passing = PERSISTENCE ** np.abs(ahead - ahead[:, None]) - PERSISTENCE ** (
        ahead + ahead[:, None]
    )
    lasting = 1 - PERSISTENCE**ahead
    covariance = (1 - _LASTING) * passing + _LASTING * np.outer(lasting, lasting)
    draws = np.random.RandomState(0).standard_normal((2, PATHS // 2, SLICES))
    draws = draws @ np.linalg.cholesky(covariance).T
    draws *= np.sqrt(np.diag(covariance) / (draws**2).mean(axis=1, keepdims=True))
    return np.concatenate([draws, -draws], axis=1)


def start_plan(episode: Episode, ladder: np.ndarray, keeps_target: bool) -> Any:
    """`ladder` is what reaching each slot cost in the auctions of `episode.history`."""
    past = episode.history
    assert past is not None
    found = levels.levels_of(past.values, ladder[:, -1], past.progress, past.clock)
    hours = np.array([levels.pattern(own) for own in found])
    curves, lowest, width = _usual_day(episode, ladder, found, hours)
    starts = np.append(episode.tick_starts, episode.auctions)
    ticks = levels.slices_of(np.arange(episode.ticks) / episode.ticks)
    every = max(episode.auctions // PLANS, 1)
    return new_state(
        auctions=episode.auctions,
        calibrated=bool(curves.any()),
        keeps_target=keeps_target,
        slots=np.append(episode.slots, 0),
        lowest=lowest,
        width=width,
        curves=curves,
        traffic=np.bincount(levels.slices_of(past.clock), None, SLICES) / max(len(past.clock), 1),
        ends=starts[np.searchsorted(ticks, np.arange(SLICES), side="right")],  # tell the hour
        hours=hours,
        odds=[levels.log_odds(*own) for own in zip(found, past.spreads, (0.5, 1), strict=True)],
        shocks=_shocks(),
        forecast=hours,
        spreads=np.zeros(2),
        today=np.full((2, SLICES), np.nan),
        sums=np.zeros(
            (2, 2)
        ),  # of values and of log prices, with their counts: since the last plan,
        in_slice=np.zeros((2, 2)),  # in this slice,
        lately=np.zeros((2, 2)),  # and fading, as departures from the forecast
        slice=-1,
        began=0,
        seen=np.zeros((BUCKETS + 1, 2)),
        fade=math.exp(-every / max(MEMORY_SHARE * episode.auctions, LEAST_MEMORY)),
        every=every,
        next_plan=0,
        stride=1 if episode.first_price else max(every // _SAMPLE, 1),  # virtual prices vary more
        next_record=0,
        gained=0.0,
        spent=0.0,
        multiplier=1.0,
    )


def _usual_day(
    episode: Episode, ladder: np.ndarray, found: levels.Levels, hours: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Each slice's value and cost an auction up to each bucket; the lowest log ratio; a width.

    One more slice is left for the episode so far.
    """
    past, curves = episode.history, np.zeros((SLICES + 1, BUCKETS + 1, 2))
    assert past is not None
    rows = np.flatnonzero((past.values > 0) & np.isfinite(ladder[:, -1]))
    if not ladder[rows, -1].any():
        lowest, highest = _WIDEST_SPAN
        return curves, lowest, (highest - lowest) / BUCKETS
    slices = levels.slices_of(past.clock)
    cells = levels.periods_of(past.progress)[rows], slices[rows]
    # Each period is brought to the usual level of its hour. The paths put the doubt back.
    values = past.values[rows] * np.exp(hours[VALUE] - found.values)[cells]
    ladder = ladder[rows] * np.exp(np.nan_to_num(hours[PRICE] - found.prices))[cells][:, None]
    with np.errstate(divide="ignore"):
        log_ratios = np.log(ladder / values[:, None])
    priced = log_ratios[np.isfinite(log_ratios)]
    lowest = min(float(np.quantile(priced, 0.001)), 0.0) - 2
    width = (min(max(float(priced.max()), 0.0) + 1.5, _WIDEST_SPAN[1]) - lowest) / BUCKETS
    buckets = np.clip((log_ratios - lowest) / width, 0, BUCKETS).astype(int)
    places = (slices[rows, None] * (BUCKETS + 1) + buckets).ravel()
    exposures, payments = slot_steps(ladder, episode.slots)
    counts = np.maximum(np.bincount(slices, None, SLICES), 1)[:, None]
    for kind, own in enumerate((exposures * values[:, None], payments)):
        sums = np.bincount(
            places, (past.click_rates[rows, None] * own).ravel(), SLICES * (BUCKETS + 1)
        )
        smooth = gaussian_filter(sums.reshape(SLICES, -1)[:, :-1], (0, min(_SMOOTHING / width, 8)))
        curves[:-1, 1:, kind] = np.cumsum(smooth / counts, axis=1)
    return curves, lowest, width


@kernel
def record(state: Any, value: float, click_rate: float, ladder: Any) -> None:
    """An auction that has passed, when its number reaches `next_record`."""
    state.next_record += state.stride
    if not value > 0:
        return
    state.sums[VALUE, 0] += value
    state.sums[VALUE, 1] += 1
    if 0 < ladder[-1] < np.inf:
        state.sums[PRICE, 0] += math.log(ladder[-1])
        state.sums[PRICE, 1] += 1
    below = 0.0
    for slot in range(len(ladder) - 1, -1, -1):
        position = (math.log(ladder[slot] / value) - state.lowest) / state.width
        payment = state.slots[slot] * ladder[slot]
        if position < BUCKETS:
            bucket = np.uint64(max(position, 0.0) + 1)
            state.seen[bucket, VALUE] += (
                (state.slots[slot] - state.slots[slot + 1]) * value * click_rate
            )
            state.seen[bucket, COST] += (payment - below) * click_rate
        below = payment


@kernel
def replan(state: Any, number: int, remaining: float) -> None:
    """When `number` reaches `next_plan`."""
    _follow_levels(state, number)
    state.next_plan = min(number + state.every, state.ends[state.slice])
    # With nothing to forecast from yet, the value itself is the safe bid.
    if state.calibrated or number >= min(LEAST_MEMORY, state.auctions / 2):
        state.multiplier = _plan(state, number, remaining)


@kernel
def _level(kind: int, total: float, count: float) -> float:
    return math.log(total / count) if kind == VALUE else total / count


@kernel
def _follow_levels(state: Any, number: int) -> None:
    for kind in (VALUE, PRICE):
        total, count = state.sums[kind, 0], state.sums[kind, 1]
        if count:
            usual = state.forecast[kind, state.slice]
            off = total * math.exp(-usual) if kind == VALUE else total - count * usual
            state.lately[kind, 0] = state.fade * state.lately[kind, 0] + off
            state.lately[kind, 1] = state.fade * state.lately[kind, 1] + count
            state.in_slice[kind, 0] += total
            state.in_slice[kind, 1] += count
    state.sums[:] = 0
    if state.slice < 0 or number == state.ends[state.slice]:
        _learn_from_slice(state)
        state.slice, state.began = np.searchsorted(state.ends, number, side="right"), number


@kernel
def _learn_from_slice(state: Any) -> None:
    """Weighs each repeat and spread by how well it would have forecast the slice just ended."""
    for kind in (VALUE, PRICE):
        hours, odds = state.hours[kind], state.odds[kind]
        mean = hours.mean()
        if state.in_slice[kind, 1]:
            state.today[kind, state.slice] = level = _level(
                kind, state.in_slice[kind, 0], state.in_slice[kind, 1]
            )
            for repeat in range(len(REPEATS)):
                miss = level - mean - REPEATS[repeat] * (hours[state.slice] - mean)
                odds[repeat] -= SLICE_WEIGHT * (0.5 * (miss / SPREADS) ** 2 + np.log(SPREADS))
        chances = np.exp(odds - odds.max())
        chances /= chances.sum()
        state.spreads[kind] = (chances * SPREADS).sum()
        usual = mean + (chances.sum(axis=1) * REPEATS).sum() * (hours - mean)
        misses = state.today[kind] - usual
        state.forecast[kind] = usual + np.nansum(misses) / (np.isfinite(misses).sum() + _SETTLING)
    state.in_slice[:] = 0


@kernel
def _plan(state: Any, number: int, remaining: float) -> float:
    """The multiplier (1 + λ) / (μ + λ), with each dual averaged over the paths."""
    now, left = state.slice, state.auctions - number
    to_come = np.append(state.traffic, 0.0)
    to_come[:now] = 0
    usual = state.traffic[now] * state.auctions
    to_come[now] *= max(1 - (number - state.began) / usual, 0.25) if usual else 0.0
    own = OWN_WEIGHT * number / state.auctions if state.calibrated and to_come.any() else 1.0
    to_come *= (1 - own) * left / max(to_come.sum(), 1e-300)
    to_come[SLICES] = own * left * state.stride / max(state.next_record, 1)
    for bucket in range(1, BUCKETS + 1):
        for kind in (VALUE, COST):
            state.curves[SLICES, bucket, kind] = (
                state.curves[SLICES, bucket - 1, kind] + state.seen[bucket, kind]
            )

    expected = np.zeros((2, SLICES + 1))
    for kind in (VALUE, PRICE):
        count = state.lately[kind, 1]
        off = _level(kind, state.lately[kind, 0], count) if count else 0.0
        variance = state.spreads[kind] ** 2
        off *= variance / (variance + _ROW_VARIANCE / max(count, 1e-9))
        for part in range(now, SLICES):
            expected[kind, part] = state.forecast[kind, part] - state.hours[kind, part] + off
            off *= PERSISTENCE

    path = np.zeros((SLICES + 1, 3))
    path[SLICES, :2] = to_come[SLICES]
    ros_duals = budget_duals = 0.0
    for index in range(PATHS):
        for part in range(now, SLICES):
            value = (
                expected[VALUE, part]
                + state.spreads[VALUE] * state.shocks[VALUE, index, part - now]
            )
            price = (
                expected[PRICE, part]
                + state.spreads[PRICE] * state.shocks[PRICE, index, part - now]
            )
            path[part, VALUE], path[part, COST] = (
                to_come[part] * math.exp(value),
                to_come[part] * math.exp(price),
            )
            path[part, 2] = (value - price) / state.width
        multiplier, cpa_binds = largest_multiplier(state, path, now, remaining)
        if cpa_binds:
            ros_duals += 1 / max(multiplier - 1, 1 / GREATEST_ROS_DUAL)
        else:
            budget_duals += 1 / multiplier
    return (PATHS + ros_duals) / (budget_duals + ros_duals)


@kernel
def largest_multiplier(
    state: Any, path: np.ndarray, now: int, remaining: float
) -> tuple[float, bool]:
    """By bisection; and whether the target, not the budget, is what stops it.

    A row of `path` has a slice's factors on value and on cost, and its shift in buckets.
    """
    low, high, cpa_binds = 0.0, float(BUCKETS), False
    for _ in range(10):
        middle, value, cost = (low + high) / 2, 0.0, 0.0
        for part in range(now, SLICES + 1):
            position = min(max(middle + path[part, 2], 0.0), BUCKETS - 1e-9)
            bucket = np.uint64(position)
            into, curves = position - bucket, state.curves
            above = bucket + np.uint64(1)
            value += path[part, VALUE] * (
                (1 - into) * curves[part, bucket, VALUE] + into * curves[part, above, VALUE]
            )
            cost += path[part, COST] * (
                (1 - into) * curves[part, bucket, COST] + into * curves[part, above, COST]
            )
        gained, spent = state.gained + value, state.spent + cost
        log_multiplier = state.lowest + state.width * middle
        over = log_multiplier > 0 and spent > gained
        if over and not state.keeps_target:  # the score rises while more is cheap beside the mean
            over = ZETA * math.exp(log_multiplier) * gained > (1 + ZETA) * spent
        if over or cost > remaining:
            high, cpa_binds = middle, cost <= remaining
        else:
            low = middle
    return math.exp(state.lowest + state.width * (low + high) / 2), cpa_binds
