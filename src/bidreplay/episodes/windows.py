"""Budgets that span days: which days share one, and what each of those days may spend."""

import math
from calendar import monthrange
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NamedTuple

from bidreplay.identifiers import as_day
from bidreplay.settings.config import WEEKDAYS, Campaigns
from bidreplay.settings.flights import Flight, day_number, is_day


class Place(NamedTuple):
    """Where a period lies in its window, which is the replayed part of a flight, week or month."""

    window: str  # its first period
    days_before: int
    days: int
    span_days: int  # of the whole flight, week or month
    is_total: bool
    calibration_spend: float  # of a total, by the logged bids on days before the window


def places_of(
    periods: Sequence[str],
    flights: dict[str, Flight],
    calibration_spend: Mapping[str, float],
    settings: Campaigns,
) -> Iterator[Place | None]:
    """Yield the place of each period in `flights`, which are those that have a campaign's rows.

    `periods` are all that are replayed, oldest first. A day with no rows still has its part of a
    total budget, if a later day can spend it. It has no daily budget, since the campaign may have
    been paused.
    """
    spans = {period: _span(period, flight, settings) for period, flight in flights.items()}
    in_span = {
        span: [period for period in periods if day_number(period) in span]
        for span in set(spans.values())
        if span
    }
    # A flight that was extended has two spans, which start on the same day.
    last_with_rows = {
        in_span[span][0]: day_number(period) for period, span in spans.items() if span
    }
    for period, flight in flights.items():
        if (span := spans[period]) is None:
            yield None
            continue
        spent = 0.0
        if flight.is_total:
            last = last_with_rows[in_span[span][0]]
            days = [other for other in in_span[span] if day_number(other) <= last]
            earlier = range(span.start, day_number(days[0]))
            spent = sum(
                spend
                for other, spend in calibration_spend.items()
                if is_day(other) and day_number(other) in earlier
            )
        else:
            days = [other for other in flights if spans[other] == span]
        yield Place(days[0], days.index(period), len(days), len(span), flight.is_total, spent)


def _span(period: str, flight: Flight, settings: Campaigns) -> range | None:
    """Return the numbers of the days that share the period's budget, or None if it has its own."""
    if flight.days_away(period):
        return None
    if flight.is_total:
        return range(day_number(flight.flight_start), day_number(flight.flight_end) + 1)
    if settings.window == "day":
        return None
    day = as_day(period)
    assert day is not None
    if settings.window == "week":
        first, days = day - timedelta((day.weekday() - WEEKDAYS.index(settings.week_start)) % 7), 7
    else:
        first, days = day.replace(day=1), monthrange(day.year, day.month)[1]
    return range(first.toordinal(), first.toordinal() + days)


class Allowance(NamedTuple):
    """What a day may spend while one of its budgets holds."""

    window_budget: float
    cap: float
    share: float  # of what is left, which is the day's goal


@dataclass(frozen=True)
class DayOfWindow:
    """One day's part in a window's budget."""

    place: Place
    budget: float  # the even part, so that the days' budgets add up to the window's
    allowances: tuple[Allowance, ...]  # one for each change within the day
    later_caps: float  # of the window's later days together
    spend_before: float = 0.0  # on its earlier days

    @property
    def left(self) -> list[float]:
        return [max(one.window_budget - self.spend_before, 0.0) for one in self.allowances]

    @property
    def limits(self) -> list[float]:
        """The most that can be billed today."""
        return [min(left, one.cap) for left, one in zip(self.left, self.allowances, strict=True)]

    @property
    def goals(self) -> list[float]:
        """What a bidder that knows nothing of windows is given to spend."""
        return [
            min(left, one.cap, one.share * left)
            for left, one in zip(self.left, self.allowances, strict=True)
        ]

    def scaled(self, factor: float, cap_factor: float) -> "DayOfWindow":
        allowances = tuple(
            Allowance(factor * budget, cap_factor * cap, share)
            for budget, cap, share in self.allowances
        )
        return replace(
            self,
            budget=factor * self.budget,
            allowances=allowances,
            later_caps=cap_factor * self.later_caps,
        )

    def held_to(self, spends: Sequence[float], day: int) -> "DayOfWindow":
        """Return the day with a budget and goals that follow these spends, one for each day."""
        share = spends[day] / to_come if (to_come := sum(spends[day:])) else 1.0
        allowances = tuple(
            Allowance(min(budget, sum(spends)), cap, share) for budget, cap, _ in self.allowances
        )
        return replace(self, allowances=allowances)


class LoggedDay(NamedTuple):
    """What planning a window takes from each of its days."""

    place: Place
    budgets: tuple[float, ...]  # daily, or even parts of a total; one for each change
    logged_spend: float  # 0 if the log does not say


def plan_window(days: Sequence[LoggedDay], settings: Campaigns) -> Iterator[DayOfWindow]:
    """Yield each day of a window, with the spend of the logged bids before it.

    Where daily budgets differ, each day's cap and goal follow its own.
    """
    last, finals = days[-1].place, [day.budgets[-1] for day in days]
    # A share of each day's prices is a daily budget, also in a flight.
    is_total = last.is_total and settings.budget_share is None
    daily_cap = settings.cap_on_a_day(last.is_total)
    stated = finals[-1] * last.days if is_total else sum(finals)
    factor = 1.0
    if stated and settings.budget_share is None:
        # In a part of a span, the logged bidder may have drawn on the days outside it.
        logged_share = sum(day.logged_spend for day in days) / stated
        whole = last.span_days / last.days
        # And what it is known to have spent on earlier days is there for nobody.
        left = whole - last.calibration_spend / stated
        factor = max(min(logged_share, daily_cap, whole), min(left, 1.0))

    def cap(budget: float) -> float:
        return daily_cap * budget if daily_cap < math.inf else math.inf

    spend_before = 0.0
    for number, (place, budgets, logged_spend) in enumerate(days):
        allowances = []
        for budget in budgets:
            earlier, later = sum(finals[:number]), sum(finals[number + 1 :])
            if is_total:  # a new total is for every day of the flight
                earlier = budget * place.days_before
                later = budget * (place.days - place.days_before - 1)
            share = settings.pace * (budget / (budget + later) if later else 1.0)
            allowances.append(Allowance(earlier + budget + later, cap(budget), share))
        part = stated / len(days) if is_total else finals[number]
        day = DayOfWindow(place, part, tuple(allowances), cap(later), spend_before)
        yield day.scaled(factor, max(factor, 1.0))
        spend_before += logged_spend
