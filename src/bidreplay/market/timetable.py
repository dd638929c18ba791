"""When a sample's auctions fall: their ticks, their times, and when their outcomes are reported."""

from functools import cached_property

import numpy as np

from bidreplay.market.episode import LoggedEpisode
from bidreplay.method.auctions import Auctions, auction_numbers, rows_of, tick_bounds, tick_numbers


def context_type(segments: int) -> np.dtype:
    """Return the record of what an `Auction` tells of its time and its segments."""
    fields = [("clock", float), ("hour", np.float32), ("tick", np.int32)]
    return np.dtype([*fields, ("segments", np.int64, (segments,))])


class Timetable:
    """The ticks and times of some auctions. Its arrays of ticks leave out those with none."""

    def __init__(self, auctions: Auctions, episode: LoggedEpisode) -> None:
        self._auctions, self._period = auctions, episode.period
        self._calendar, evaluation = episode.parameters.calendar, episode.config.evaluation
        self.times = self._calendar.times_of(auctions, episode.period)
        self.bounds = tick_bounds(auctions, evaluation.ticks)  # first auctions, then their count
        self.rows = rows_of(auctions, self.bounds)  # the same in rows, which may have copies
        self.numbers, self.ticks = tick_numbers(auctions, self.bounds, evaluation.ticks)
        self.delay = 60 * evaluation.report_delay / self._calendar.period_seconds  # on the clock

    @cached_property
    def context(self) -> np.ndarray:
        """A record of `context_type` for each row."""
        auctions, segments = self._auctions, self._auctions.segments
        context = np.empty(len(auctions), context_type(0 if segments is None else len(segments.T)))
        context["tick"] = self.numbers.repeat(np.diff(self.rows))
        context["clock"] = self._clock()
        context["hour"] = np.nan if self.times is None else self._calendar.hours(self.times)
        if segments is not None:
            context["segments"] = segments
        return context

    def _clock(self) -> np.ndarray:
        """Return the share of the period before each row. With no times, ticks are equally long."""
        auctions = self._auctions
        if self.times is not None and auctions.step is None:
            return self._calendar.clock(self.times, self._period)
        firsts = auction_numbers(auctions, np.arange(len(auctions)))
        return np.interp(firsts, self.bounds, np.linspace(0, 1, self.ticks + 1))

    @cached_property
    def reported(self) -> np.ndarray:
        """How many auctions' outcomes are in when each tick starts, and then at the end."""
        if not self.delay:
            return self.bounds
        return np.append(self._reported_before(self.rows[:-1]), self.bounds[-1])

    def most_unreported(self) -> int:
        """Return the most auctions whose outcomes are outstanding at one time."""
        rows = np.arange(len(self._auctions))
        return int((auction_numbers(self._auctions, rows + 1) - self._reported_before(rows)).max())

    def _reported_before(self, rows: np.ndarray) -> np.ndarray:
        clock = self.context["clock"]
        reported_rows = np.searchsorted(clock + self.delay, clock[rows], side="right")
        return auction_numbers(self._auctions, np.minimum(reported_rows, rows))
