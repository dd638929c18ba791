"""What a bidder is told: its episode, its history, and the value of each auction."""

from functools import cached_property

import numpy as np

from bidreplay.bidders.base import Episode, Past
from bidreplay.bidders.lineup import Strategy
from bidreplay.errors import InputError
from bidreplay.market.adapter import BidderAdapter, BidderInputs
from bidreplay.market.constraints import Constraints
from bidreplay.market.rates import BidderRates
from bidreplay.market.sample import EpisodeSample
from bidreplay.method.history import History, without_history
from bidreplay.settings.config import LOGGED


class Briefing:
    """Starts bidders on one sample, under one set of constraints."""

    def __init__(self, sample: EpisodeSample, constraints: Constraints, rates: BidderRates) -> None:
        self._sample, self._constraints, self._rates = sample, constraints, rates
        self._target_cost = constraints.objective.target_cost

    def values(self, kind: str) -> np.ndarray:
        """Return each auction's gain × target cost. `logged` gets the logged bids instead."""
        if kind != LOGGED:
            return self._rates.of_auctions(kind) * self._target_cost
        if self._sample.auctions.bid is None:
            raise InputError("the strategy `logged` needs the column bid")
        return self._sample.auctions.bid

    def start_bidder(self, strategy: Strategy, values: np.ndarray) -> BidderAdapter:
        """Build and start a fresh bidder, which will bid on these values."""
        sample, sigmas = self._sample, self._sample.auctions.sigma
        strategy = strategy.for_campaign(sample.episode.campaign)
        inputs = BidderInputs(
            values=values,
            rates=self._rates.of_auctions(strategy.values),
            sigmas=None if sigmas is None else sample.auctions.gains(sigmas),
            click_rates=sample.market.click_rates,
            first_price=sample.market.first_price,
            tick_bounds=sample.tick_bounds.tolist(),
            tick_rows=sample.tick_rows.tolist(),
            copies=sample.market.copies,
        )
        adapter = BidderAdapter(strategy.build(), self._episode(strategy), inputs, strategy.shade)
        if adapter.bids_by_tick:
            self._check_steps()
        return adapter

    @cached_property
    def _history(self) -> History:
        episode = self._sample.episode
        if episode.calibration.rows or self._constraints == episode.constraints:
            return episode.calibration.history
        # With no calibration, the scales of money come from the values, and so from the target.
        return without_history(episode.auctions, self._target_cost, episode.rule)

    def _episode(self, strategy: Strategy) -> Episode:
        sample, episode = self._sample, self._sample.episode
        return Episode(
            campaign=episode.campaign,
            period=episode.period,
            auctions=sample.auctions.auction_count,
            ticks=len(sample.tick_bounds) - 1,
            budget=self._constraints.budget,
            target_cpa=self._target_cost,
            category=episode.category,
            first_price=bool(sample.market.first_price.any()),
            median_price=self._history.median_price,
            largest_bid=self._history.largest_bid,
            history=self._past(strategy.values) if "history" in strategy.feedback else None,
            random=sample.stream("bidder"),
            slots=sample.market.slots,
            tick_starts=tuple(sample.tick_bounds[:-1].tolist()),
        )

    def _past(self, kind: str) -> Past:
        sample, history = self._sample, self._history
        ladder = history.ladder(len(sample.market.slots))
        first_price = history.first_price.copy()
        if not len(first_price):  # calibration's log had no `auction_type`
            first_price = np.full(len(ladder), sample.market.first_price.mean() > 0.5)
        return Past(
            first_price=first_price,
            values=self._rates.of_history(kind, history) * self._target_cost,
            prices=ladder[:, -1].copy(),
            ladder=ladder,
            spreads=sample.episode.parameters.spreads,
            click_rates=history.click_rates.copy(),
            progress=history.progress.copy(),
            clock=history.clock.copy(),
            weights=history.weights * sample.share_of_episode,
        )

    def _check_steps(self) -> None:
        steps, episode = self._sample.auctions.step, self._sample.episode
        if steps is not None and (back := np.flatnonzero(steps[1:] < steps[:-1])).size:
            raise InputError(
                f"campaign {episode.campaign}, period {episode.period}: column step goes back "
                f"from {steps[back[0]]} to {steps[back[0] + 1]} in auction order, so it can't "
                'give ticks; correct it, or set log.columns.step = "" for equal slices'
            )
