"""The planner's forecast of the rest of an episode, and the multiplier that it plans from it.

An episode is cut into time slices. For each slice, the calibration periods give a curve of value
and cost against log(multiplier). Today's curves have the same shape, at levels of value and price
that are uncertain: close to the levels just seen for the next slices, and less certain for later
ones.

The plan is solved on several simulated paths of those levels, and the paths' dual variables are
averaged. That keeps the bidder from running so far over its target CPA that only a cheap evening
could bring it back. How far the paths spread is learnt from the differences between calibration
periods, and updated as the day goes. How they move comes from `history.level_model`.

The kernels use loops, since each expression on whole arrays adds much to their compile time.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtri

from bidreplay.bidders.base import Episode, new_state
from bidreplay.bidders.later_days import forecast_later_days, later_days_at, start_later_days
from bidreplay.compiling.kernels import kernel
from bidreplay.method.auctions import slot_steps
from bidreplay.method.history import levels
from bidreplay.method.history.level_model import NORMAL_SCORES, USUAL_PERSISTENCE
from bidreplay.method.history.levels import REPEATS, SLICE_WEIGHT, SLICES, SPREADS
from bidreplay.method.interpolation import interpolated
from bidreplay.method.objective import ZETA

BUCKETS = 160  # of log(price / value), along a curve
PLANS = 100  # in an episode, besides those early in each slice
PATHS = 16
# Compiled code keeps its numbers in arrays, and these name the positions.
VALUE, COST, SHIFT = 0, 1, 2  # of a curve, and of a path
PRICE = 1  # of levels, beside VALUE
TOTAL, COUNT = 0, 1  # of a running sum
MEMORY_SHARE, LEAST_MEMORY = 0.01, 20.0  # how long "lately" is: a share, and in auctions
TODAY_WEIGHT = 0.03  # of this episode's curve against calibration's, by its end
GREATEST_ROS_DUAL = 50.0  # lower would score a little more, and end over target more often
_MARGIN = 0.005  # under the target, since the last wins can't be known in advance
# A plan for one path knows that path in advance, so it overrates waiting for better auctions.
# Narrower paths offset that.
_PATH_WIDTH = 0.65
_AT_TARGET = 0.99  # from this return on spend, bisection can't tell a path from one on target
_FIRST_LOOK = 8  # auctions into a slice, after which its level is roughly known
_SETTLING = 200.0  # in slices: how slowly the period's mean level is believed
_ROW_VARIANCE = 0.1  # of one auction about its level
_SMOOTHING = 0.07  # in logs
_SAMPLE = 100  # auctions that are recorded between two plans; more would add little
_WIDEST_SPAN = (-12.0, 3.5)  # of log(price / value), when calibration gives none


@cache
def _shocks() -> np.ndarray:
    """Return normal shocks by level, slice and path: stratified, and in antithetic pairs."""
    random, half = np.random.RandomState(0), PATHS // 2
    sizes = ndtri(0.5 + (np.arange(half) + 0.5) / PATHS)
    shocks = sizes[random.rand(2, SLICES, half).argsort()] * random.choice(
        [-1, 1], (2, SLICES, half)
    )
    return np.concatenate([shocks, -shocks], axis=2)


def start_plan(episode: Episode, ladder: np.ndarray, keeps_target: bool) -> Any:
    """Return the planner's state at the start of an episode.

    `ladder` holds what each slot cost in the auctions of `episode.history`.
    """
    past = episode.history
    assert past is not None
    past_levels = levels.levels_of(past.values, ladder[:, -1], past.progress, past.clock)
    hours = np.array([levels.pattern(of_kind) for of_kind in past_levels[:2]])
    curves, lowest, width = _usual_day(episode, ladder, past_levels, hours)
    model, usual = past.level_model, hours.copy()
    if curves.any():
        mean = hours[VALUE].mean()
        usual[VALUE] += model.shrunk_mean(mean, len(past_levels.values)) - mean
    every = max(episode.auctions // PLANS, 1)
    traffic = np.bincount(levels.slices_of(past.clock), None, SLICES) / max(len(past.clock), 1)
    usual_curve, window = np.tensordot(traffic, curves[:SLICES], 1), episode.window
    return new_state(
        auctions=episode.auctions,  # as forecast now
        expected_by_slice=episode.expected_by(np.linspace(0, 1, SLICES + 1)),
        corrects_volume=not episode.volume_is_exact,
        ticks=episode.ticks,
        calibrated=bool(curves.any()),
        keeps_target=keeps_target,
        slots=np.append(episode.slots, 0),
        lowest=lowest,
        width=width,
        curves=curves,
        traffic=traffic,
        hours=hours,  # the levels at which the curves stand
        usual=usual,
        persistence=[model.persistence, [USUAL_PERSISTENCE] * SLICES],
        quantiles=[model.quantiles, NORMAL_SCORES],
        odds=[
            levels.log_odds(past_levels.values, past.spreads[VALUE], usual_repeat=0.5),
            levels.log_odds(past_levels.prices, past.spreads[PRICE], usual_repeat=1),
        ],
        shocks=_shocks(),
        forecast=usual,
        spreads=np.zeros(2),
        today=np.full((2, SLICES), np.nan),
        # Running sums of values and of log prices.
        since_plan=np.zeros((2, 2)),
        in_slice=np.zeros((2, 2)),  # in the current slice
        lately=np.zeros((2, 2)),  # of their departures from the forecast, with exponential decay
        slice=0,
        slice_start=0,
        next_slice_tick=0,
        seen=np.zeros((BUCKETS + 1, 2)),
        memory=max(MEMORY_SHARE * episode.auctions, LEAST_MEMORY),
        last_plan=0,
        every=every,
        next_plan=0,
        stride=1 if episode.first_price else max(every // _SAMPLE, 1),  # virtual prices vary more
        reported=0,  # auctions whose outcomes are in
        recorded=0,
        next_record=1,
        gained=float(window.value if window else 0),
        spent=float(window.spend if window else 0),
        multiplier=1.0,
        **start_later_days(
            episode, usual_curve, past_days=len(past_levels.values) if curves.any() else 0
        ),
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
    """Add a finished auction to the running sums. Call it when `reported` is `next_record`."""
    state.next_record += state.stride
    if math.isnan(ladder[-1]):  # a service did not learn the price
        return
    state.recorded += 1
    if not value > 0:
        return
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
def note_value(state: Any, value: float) -> None:
    """Add an auction's value to the running sums. Unlike its price, it is known at once."""
    if value > 0:
        state.since_plan[VALUE, TOTAL] += value
        state.since_plan[VALUE, COUNT] += 1


@kernel
def replan(state: Any, number: int, tick: int, remaining: float) -> None:
    """Update the forecast and the multiplier. Call it at `next_plan` and at `next_slice_tick`."""
    _follow_levels(state, number)
    # A served bidder's time goes back if its first clock was wrong.
    if tick >= state.next_slice_tick or tick * SLICES // state.ticks < state.slice:
        _start_slice(state, number, tick)
    wait = max(3 * (number - state.slice_start), _FIRST_LOOK)
    state.next_plan = number + min(wait, state.every)
    # With nothing to forecast from yet, the value itself is the safe bid.
    if state.calibrated or state.recorded >= min(LEAST_MEMORY, state.auctions / 2):
        state.multiplier = _plan(state, number, remaining)


@kernel
def _level(kind: int, total: float, count: float) -> float:
    return math.log(total / count) if kind == VALUE else total / count


@kernel
def _follow_levels(state: Any, number: int) -> None:
    fade, state.last_plan = math.exp((state.last_plan - number) / state.memory), number
    for kind in (VALUE, PRICE):
        total, count = state.since_plan[kind, TOTAL], state.since_plan[kind, COUNT]
        if count:
            usual = state.forecast[kind, state.slice]
            departure = total * math.exp(-usual) if kind == VALUE else total - count * usual
            state.lately[kind, TOTAL] = fade * state.lately[kind, TOTAL] + departure
            state.lately[kind, COUNT] = fade * state.lately[kind, COUNT] + count
            state.in_slice[kind, TOTAL] += total
            state.in_slice[kind, COUNT] += count
    state.since_plan[:] = 0


@kernel
def _start_slice(state: Any, number: int, tick: int) -> None:
    _learn_from_slice(state)
    last, state.slice, state.slice_start = state.slice, tick * SLICES // state.ticks, number
    state.next_slice_tick = -(-(state.slice + 1) * state.ticks // SLICES)
    for kind in (VALUE, PRICE):
        # What was seen lately counts as far as it carries into this slice.
        kept = 1.0
        for time_slice in range(last + 1, state.slice + 1):
            kept *= state.persistence[kind, time_slice]
        state.lately[kind, TOTAL] *= kept**2
        state.lately[kind, COUNT] *= kept**2


@kernel
def _learn_from_slice(state: Any) -> None:
    """Reweight each repeat and spread by how well it would have forecast the slice just ended."""
    for kind in (VALUE, PRICE):
        hours, odds, today = state.usual[kind], state.odds[kind], state.today[kind]
        mean, count = hours.mean(), state.in_slice[kind, COUNT]
        if count:
            today[state.slice] = _level(kind, state.in_slice[kind, TOTAL], count)
            _reweight(odds, today[state.slice] - mean, hours[state.slice] - mean)
        repeat, state.spreads[kind] = _expected_repeat_and_spread(odds)
        misses, seen = 0.0, 0
        for time_slice in range(SLICES):
            state.forecast[kind, time_slice] = usual = mean + repeat * (hours[time_slice] - mean)
            if not math.isnan(today[time_slice]):
                misses, seen = misses + today[time_slice] - usual, seen + 1
        for time_slice in range(SLICES):
            state.forecast[kind, time_slice] += misses / (seen + _SETTLING)
    state.in_slice[:] = 0


@kernel
def _reweight(odds: np.ndarray, departure: float, usual_departure: float) -> None:
    """Update log odds by a slice's departure from the mean level, and that of its usual hour."""
    for row, repeat in enumerate(REPEATS):
        for column, spread in enumerate(SPREADS):
            miss = (departure - repeat * usual_departure) / spread
            odds[row, column] -= SLICE_WEIGHT * (0.5 * miss**2 + math.log(spread))


@kernel
def _expected_repeat_and_spread(odds: np.ndarray) -> tuple[float, float]:
    best, total, repeats, spreads = odds.max(), 0.0, 0.0, 0.0
    for row, repeat in enumerate(REPEATS):
        for column, spread in enumerate(SPREADS):
            chance = math.exp(odds[row, column] - best)
            total += chance
            repeats, spreads = repeats + chance * repeat, spreads + chance * spread
    return repeats / total, spreads / total


@kernel
def _todays_price_level(state: Any) -> tuple[float, float]:
    """Return the log of today's price for value over the usual, and the share of the day seen."""
    misses, seen = 0.0, 0
    for time_slice in range(SLICES):
        today, usual = state.today[:, time_slice], state.hours[:, time_slice]
        miss = (today[PRICE] - usual[PRICE]) - (today[VALUE] - usual[VALUE])
        if not math.isnan(miss):
            misses, seen = misses + miss, seen + 1
    return misses / max(seen, 1), seen / SLICES


@kernel
def _plan(state: Any, number: int, remaining: float) -> float:
    """Return the multiplier: what a unit of value is worth over what a unit of spend costs.

    Both are averaged over the paths. With the dual variables λ and μ, they are 1 + λ and μ + λ.
    """
    now, to_come = state.slice, _auctions_to_come(state, number)
    for bucket in range(1, BUCKETS + 1):
        for kind in (VALUE, COST):
            state.curves[SLICES, bucket, kind] = (
                state.curves[SLICES, bucket - 1, kind] + state.seen[bucket, kind]
            )
    if state.later_auctions:
        forecast_later_days(state, *_todays_price_level(state))
    # As plain integers, or numba would compile the function for each constant.
    values = _level_paths(state, np.int64(VALUE), number > state.slice_start)
    prices = _level_paths(state, np.int64(PRICE), number > state.slice_start)
    path = np.zeros((SLICES + 1, 3))
    path[SLICES, :SHIFT] = to_come[SLICES]
    worth = cost = 0.0
    for index in range(PATHS):
        for time_slice in range(now, SLICES):
            value, price = values[time_slice, index], prices[time_slice, index]
            path[time_slice, VALUE] = to_come[time_slice] * math.exp(value)
            path[time_slice, COST] = to_come[time_slice] * math.exp(price)
            path[time_slice, SHIFT] = (value - price) / state.width
        multiplier, cpa_binds, return_on_spend = largest_multiplier(state, path, now, remaining)
        if state.keeps_target and cpa_binds:
            ros_dual = 1 / max(multiplier - 1, 1 / GREATEST_ROS_DUAL)
            worth, cost = worth + 1 + ros_dual, cost + ros_dual
            continue
        slope = 1.0  # of the score, by the value won
        if return_on_spend < _AT_TARGET and not state.keeps_target:
            slope = (1 + ZETA) * max(return_on_spend, 1e-9) ** ZETA
        elif cpa_binds:
            slope = 1 + 1 / max(multiplier - 1, 1 / ZETA)
        worth, cost = worth + slope, cost + slope / multiplier
    return worth / cost


@kernel
def _auctions_to_come(state: Any, number: int) -> np.ndarray:
    """Return the auctions to plan for in each slice, and last the weight on today's own curve.

    Those whose outcomes are not in yet count too, since what they spent is not known.
    """
    now, left = state.slice, max(state.auctions - number, 1)
    to_come = np.zeros(SLICES + 1)
    for time_slice in range(now, SLICES):
        to_come[time_slice] = state.traffic[time_slice]
    usual = state.traffic[now] * state.auctions
    to_come[now] *= max(1 - (number - state.slice_start) / usual, 0.25) if usual else 0.0
    today_weight = 1.0
    if state.calibrated and to_come.sum() > 0:
        today_weight = TODAY_WEIGHT * number / (number + left)
    scale = (1 - today_weight) * left / max(to_come.sum(), 1e-300)
    for time_slice in range(now, SLICES):
        to_come[time_slice] *= scale
    unreported = number - state.reported
    to_come[now] += (1 - today_weight) * unreported
    to_come[SLICES] = today_weight * (left + unreported) / max(state.recorded, 1)
    return to_come


@kernel
def _level_paths(state: Any, kind: Any, slice_has_begun: bool) -> np.ndarray:
    """Return how far a level is from that of the curves, by slice and path."""
    spread, quantiles, count = state.spreads[kind], state.quantiles[kind], state.lately[kind, COUNT]
    departure = _level(kind, state.lately[kind, TOTAL], count) if count > 1e-9 else 0.0
    departure *= spread**2 / (spread**2 + _ROW_VARIANCE / max(count, 1e-9))
    mean, variance = interpolated(departure / spread, quantiles, NORMAL_SCORES), 0.0
    paths, scores = np.empty((SLICES, PATHS)), np.zeros(PATHS)
    last, step = len(quantiles) - 1, NORMAL_SCORES[1] - NORMAL_SCORES[0]
    for time_slice in range(state.slice, SLICES):
        kept = state.persistence[kind, time_slice]
        if time_slice == state.slice and slice_has_begun:
            kept = 1.0
        mean, variance = kept * mean, kept**2 * variance + 1 - kept**2
        squares = 1e-300
        for index in range(PATHS):
            shock = math.sqrt(1 - kept**2) * state.shocks[kind, time_slice, index]
            scores[index] = kept * scores[index] + shock
            squares += scores[index] ** 2
        # So few paths have the right variance only if they are made to.
        scale = math.sqrt(variance * PATHS / squares)
        expected = state.forecast[kind, time_slice] - state.hours[kind, time_slice]
        for index in range(PATHS):
            scores[index] *= scale
            position = (mean + _PATH_WIDTH * scores[index] - NORMAL_SCORES[0]) / step
            position = min(max(position, 0.0), last - 1e-9)
            below = int(position)
            surprise = quantiles[below] + (position - below) * (
                quantiles[below + 1] - quantiles[below]
            )
            paths[time_slice, index] = expected + spread * surprise
    return paths


@kernel
def largest_multiplier(
    state: Any, path: np.ndarray, now: int, remaining: float
) -> tuple[float, bool, float]:
    """Find by bisection the largest multiplier that keeps both constraints on one path.

    Also return whether the target CPA, and not the budget, is what limits it, and the window's
    value over its spend. A row of `path` has a slice's factors on value and on cost, and its shift
    in buckets.
    """
    low, high, cpa_binds = 0.0, float(BUCKETS), False
    gained = spent = 0.0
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
        later_value, later_cost = later_days_at(state.later_curve, middle)
        gained, spent = state.gained + value + later_value, state.spent + cost + later_cost
        overspends = cost > remaining or cost + later_cost > remaining + state.later_budget
        log_multiplier = state.lowest + state.width * middle
        allowed = gained * (1 - _MARGIN) if state.keeps_target else gained
        over = log_multiplier > 0 and spent > allowed
        if over and not state.keeps_target:  # going over pays while the marginal cost is low
            over = ZETA * math.exp(log_multiplier) * gained > (1 + ZETA) * spent
        if over or overspends:
            high, cpa_binds = middle, not overspends
        else:
            low = middle
    multiplier = math.exp(state.lowest + state.width * (low + high) / 2)
    return multiplier, cpa_binds, gained / spent if spent else np.inf
