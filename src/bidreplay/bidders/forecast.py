"""The planner's forecast of the rest of an episode, and the multiplier that it plans from it.

An episode is cut into time slices. For each slice, the calibration periods give a curve of value
and cost against log(multiplier). Today's curves have the same shape, at levels of value and price
that are uncertain: close to the levels just seen for the next slices, and less certain for later
ones.

The plan is solved on several simulated paths of those levels, and the paths' dual variables are
averaged. That keeps the bidder from running so far over its target CPA that only a cheap evening
could bring it back. How far the paths spread is learnt from the differences between calibration
periods, and updated as the day goes.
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
from bidreplay.method.objective import ZETA

BUCKETS = 160  # of log(price / value), along a curve
PLANS = 250  # in an episode
PATHS = 12
# Compiled code keeps its numbers in arrays, and these name the positions.
VALUE, COST, SHIFT = 0, 1, 2  # of a curve, and of a path
PRICE = 1  # of levels, beside VALUE
TOTAL, COUNT = 0, 1  # of a running sum
PERSISTENCE = 0.88  # of a level's surprise, from one slice to the next
MEMORY_SHARE, LEAST_MEMORY = 0.005, 20.0  # how long "lately" is: a share, and in auctions
TODAY_WEIGHT = 0.03  # of this episode's curve against calibration's, by its end
GREATEST_ROS_DUAL = 8.0  # higher gives up score, and lower ends over target more often
_LASTING = 0.1  # the share of a level's variance that holds for the whole period
_SETTLING = 200.0  # in slices: how slowly the period's mean level is believed
_ROW_VARIANCE = 0.1  # of one auction about its level
_SMOOTHING = 0.07  # in logs
_SAMPLE = 100  # auctions that are recorded between two plans; more would add little
_WIDEST_SPAN = (-12.0, 3.5)  # of log(price / value), when calibration gives none


@cache
def _shocks() -> np.ndarray:
    """Return standardised random paths of the two levels, by slices ahead, in antithetic pairs."""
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
    """Return the planner's state at the start of an episode.

    `ladder` holds what each slot cost in the auctions of `episode.history`.
    """
    past = episode.history
    assert past is not None
    past_levels = levels.levels_of(past.values, ladder[:, -1], past.progress, past.clock)
    hours = np.array([levels.pattern(of_kind) for of_kind in past_levels])
    curves, lowest, width = _usual_day(episode, ladder, past_levels, hours)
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
        ends=starts[np.searchsorted(ticks, np.arange(SLICES), side="right")],  # of the slices
        hours=hours,
        odds=[
            levels.log_odds(past_levels.values, past.spreads[VALUE], usual_repeat=0.5),
            levels.log_odds(past_levels.prices, past.spreads[PRICE], usual_repeat=1),
        ],
        shocks=_shocks(),
        forecast=hours,
        spreads=np.zeros(2),
        today=np.full((2, SLICES), np.nan),
        # Running sums of values and of log prices.
        since_plan=np.zeros((2, 2)),
        in_slice=np.zeros((2, 2)),  # in the current slice
        lately=np.zeros((2, 2)),  # of their departures from the forecast, with exponential decay
        slice=0,
        slice_start=0,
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
    episode: Episode, ladder: np.ndarray, past_levels: levels.Levels, hours: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Return the curves of a usual day, and the lower end and the width of their buckets.

    A slice's curve holds the value and the cost per auction of winning up to each bucket of
    log(price / value). One more curve is left empty, for the episode so far.
    """
    past, curves = episode.history, np.zeros((SLICES + 1, BUCKETS + 1, 2))
    assert past is not None
    rows = np.flatnonzero((past.values > 0) & np.isfinite(ladder[:, -1]))
    if not ladder[rows, -1].any():
        lowest, highest = _WIDEST_SPAN
        return curves, lowest, (highest - lowest) / BUCKETS
    slices = levels.slices_of(past.clock)
    cells = levels.periods_of(past.progress)[rows], slices[rows]
    # Each period is brought to the usual level of its hour. The paths restore the variation.
    values = past.values[rows] * np.exp(hours[VALUE] - past_levels.values)[cells]
    ladder = ladder[rows] * np.exp(np.nan_to_num(hours[PRICE] - past_levels.prices))[cells][:, None]
    with np.errstate(divide="ignore"):
        log_ratios = np.log(ladder / values[:, None])
    priced = log_ratios[np.isfinite(log_ratios)]
    lowest = min(float(np.quantile(priced, 0.001)), 0.0) - 2
    width = (min(max(float(priced.max()), 0.0) + 1.5, _WIDEST_SPAN[1]) - lowest) / BUCKETS
    buckets = np.clip((log_ratios - lowest) / width, 0, BUCKETS).astype(int)
    places = (slices[rows, None] * (BUCKETS + 1) + buckets).ravel()
    exposures, payments = slot_steps(ladder, episode.slots)
    counts = np.maximum(np.bincount(slices, None, SLICES), 1)[:, None]
    for kind, amounts in enumerate((exposures * values[:, None], payments)):
        sums = np.bincount(
            places, (past.click_rates[rows, None] * amounts).ravel(), SLICES * (BUCKETS + 1)
        )
        smooth = gaussian_filter(sums.reshape(SLICES, -1)[:, :-1], (0, min(_SMOOTHING / width, 8)))
        curves[:-1, 1:, kind] = np.cumsum(smooth / counts, axis=1)
    return curves, lowest, width


@kernel
def record(state: Any, value: float, click_rate: float, ladder: Any) -> None:
    """Add a finished auction to the running sums. Call it when its number is `next_record`."""
    state.next_record += state.stride
    if not value > 0:
        return
    state.since_plan[VALUE, TOTAL] += value
    state.since_plan[VALUE, COUNT] += 1
    if 0 < ladder[-1] < np.inf:
        state.since_plan[PRICE, TOTAL] += math.log(ladder[-1])
        state.since_plan[PRICE, COUNT] += 1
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
    """Update the forecast and the multiplier. Call it when `number` is `next_plan`."""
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
        total, count = state.since_plan[kind, TOTAL], state.since_plan[kind, COUNT]
        if count:
            usual = state.forecast[kind, state.slice]
            departure = total * math.exp(-usual) if kind == VALUE else total - count * usual
            state.lately[kind, TOTAL] = state.fade * state.lately[kind, TOTAL] + departure
            state.lately[kind, COUNT] = state.fade * state.lately[kind, COUNT] + count
            state.in_slice[kind, TOTAL] += total
            state.in_slice[kind, COUNT] += count
    state.since_plan[:] = 0
    if number == 0 or number == state.ends[state.slice]:
        _learn_from_slice(state)
        state.slice, state.slice_start = np.searchsorted(state.ends, number, side="right"), number


@kernel
def _learn_from_slice(state: Any) -> None:
    """Reweight each repeat and spread by how well it would have forecast the slice just ended."""
    for kind in (VALUE, PRICE):
        hours, odds = state.hours[kind], state.odds[kind]
        mean = hours.mean()
        if state.in_slice[kind, COUNT]:
            state.today[kind, state.slice] = level = _level(
                kind, state.in_slice[kind, TOTAL], state.in_slice[kind, COUNT]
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
    """Return the multiplier (1 + λ) / (μ + λ), with each dual averaged over the paths."""
    now, left = state.slice, state.auctions - number
    to_come = np.append(state.traffic, 0.0)
    to_come[:now] = 0
    usual = state.traffic[now] * state.auctions
    to_come[now] *= max(1 - (number - state.slice_start) / usual, 0.25) if usual else 0.0
    today_weight = (
        TODAY_WEIGHT * number / state.auctions if state.calibrated and to_come.any() else 1.0
    )
    to_come *= (1 - today_weight) * left / max(to_come.sum(), 1e-300)
    to_come[SLICES] = today_weight * left * state.stride / max(state.next_record, 1)
    for bucket in range(1, BUCKETS + 1):
        for kind in (VALUE, COST):
            state.curves[SLICES, bucket, kind] = (
                state.curves[SLICES, bucket - 1, kind] + state.seen[bucket, kind]
            )

    expected = np.zeros((2, SLICES + 1))
    for kind in (VALUE, PRICE):
        count = state.lately[kind, COUNT]
        departure = _level(kind, state.lately[kind, TOTAL], count) if count else 0.0
        variance = state.spreads[kind] ** 2
        departure *= variance / (variance + _ROW_VARIANCE / max(count, 1e-9))
        for time_slice in range(now, SLICES):
            expected[kind, time_slice] = (
                state.forecast[kind, time_slice] - state.hours[kind, time_slice] + departure
            )
            departure *= PERSISTENCE

    path = np.zeros((SLICES + 1, 3))
    path[SLICES, :SHIFT] = to_come[SLICES]
    ros_duals = budget_duals = 0.0
    for index in range(PATHS):
        for time_slice in range(now, SLICES):
            value = (
                expected[VALUE, time_slice]
                + state.spreads[VALUE] * state.shocks[VALUE, index, time_slice - now]
            )
            price = (
                expected[PRICE, time_slice]
                + state.spreads[PRICE] * state.shocks[PRICE, index, time_slice - now]
            )
            path[time_slice, VALUE] = to_come[time_slice] * math.exp(value)
            path[time_slice, COST] = to_come[time_slice] * math.exp(price)
            path[time_slice, SHIFT] = (value - price) / state.width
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
    """Find by bisection the largest multiplier that keeps both constraints on one path.

    Also return whether the target CPA, and not the budget, is what limits it. A row of `path` has a
    slice's factors on value and on cost, and its shift in buckets.
    """
    low, high, cpa_binds = 0.0, float(BUCKETS), False
    for _ in range(10):
        middle, value, cost = (low + high) / 2, 0.0, 0.0
        for time_slice in range(now, SLICES + 1):
            position = min(max(middle + path[time_slice, SHIFT], 0.0), BUCKETS - 1e-9)
            bucket = np.uint64(position)
            fraction, curves = position - bucket, state.curves
            above = bucket + np.uint64(1)
            value += path[time_slice, VALUE] * (
                (1 - fraction) * curves[time_slice, bucket, VALUE]
                + fraction * curves[time_slice, above, VALUE]
            )
            cost += path[time_slice, COST] * (
                (1 - fraction) * curves[time_slice, bucket, COST]
                + fraction * curves[time_slice, above, COST]
            )
        gained, spent = state.gained + value, state.spent + cost
        log_multiplier = state.lowest + state.width * middle
        over = log_multiplier > 0 and spent > gained
        if (
            over and not state.keeps_target
        ):  # going over raises the score while marginal cost is low
            over = ZETA * math.exp(log_multiplier) * gained > (1 + ZETA) * spent
        if over or cost > remaining:
            high, cpa_binds = middle, cost <= remaining
        else:
            low = middle
    return math.exp(state.lowest + state.width * (low + high) / 2), cpa_binds
