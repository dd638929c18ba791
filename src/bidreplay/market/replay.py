"""Replaying every strategy on one episode, and scoring it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from time import perf_counter

import numpy as np

from bidreplay.bidders.base import Episode, Past, TickBidder
from bidreplay.bidders.strategies import Lineup, Strategy
from bidreplay.errors import BidderError, InputError
from bidreplay.market.episode import LoggedEpisode, Row
from bidreplay.market.loop import Ledger
from bidreplay.market.play import DUALS, Feed, Played, play
from bidreplay.method import prices, scores
from bidreplay.method.auctions import (
    Auctions,
    Market,
    as_bids,
    cost_of_winning_all,
    open_market,
    tick_bounds,
)
from bidreplay.method.bins import assign_bins
from bidreplay.method.design import Trial
from bidreplay.method.hindsight import Hindsight, hindsight
from bidreplay.method.streams import sample_in_order, stream
from bidreplay.settings.config import LOGGED

EXHAUSTED_SHARE = 0.99  # the last cents can last to the end, and buy nothing


def replay_episode(logged: LoggedEpisode, lineup: Lineup) -> Iterator[tuple[str, Row]]:
    """Each row that the episode adds to the results, with the name of its table."""
    recipe = logged.recipe
    keys = {key: index for index, key in enumerate(recipe.bounds_keys)}
    if logged.price_model:
        yield (
            "prices",
            {"campaign": logged.campaign, "period": logged.period, **logged.price_model.curve()},
        )
    coverages = [logged.coverage(index) for index in keys.values()]
    for trial in recipe.trials:
        bounds = keys[trial.bounds_key(recipe.simultaneous)]
        where = {"campaign": logged.campaign, "period": logged.period, **trial._asdict()}
        yield "coverage", where | coverages[bounds]
        for table, row in Replay(logged, trial, bounds).results(lineup):
            yield table, where | row


@dataclass(frozen=True)
class _Values:
    rates: np.ndarray
    values: np.ndarray
    seconds: float


class Replay:
    """One trial of an episode: the same auctions, clicks and conversions for every strategy."""

    def __init__(self, logged: LoggedEpisode, trial: Trial, bounds: int = 0) -> None:
        self.logged, self.trial, self.bounds = logged, trial, bounds
        self.auctions = logged.auctions_in(trial.repetition)
        self.bins, self.true_rates = logged.bins, logged.true_rates
        self.readings, self.thin = logged.readings, logged.thin
        if trial.horizon is not None:
            random = self._stream(f"test rows {trial.horizon}")
            rows = sample_in_order(len(self.auctions), trial.horizon, random)
            self.auctions = self.auctions.take(rows)
            self.bins, self.true_rates = self.bins[rows], self.true_rates[rows]
            self.readings = {name: rates[rows] for name, rates in self.readings.items()}
            self.thin = None if self.thin is None else self.thin[rows]
        self.share = len(self.auctions) / len(logged.auctions)
        self.budget = logged.budget * self.share
        self.target_cpa = logged.target_cpa if logged.has_target else None
        self.market = self._open(self.auctions)
        self.tick_bounds = tick_bounds(self.auctions, logged.config.evaluation.ticks)
        self._values: dict[str, _Values] = {}

    def results(self, lineup: Lineup) -> Iterator[tuple[str, Row]]:
        traced = self.logged.config.evaluation.traces
        adjusted = None
        for strategy in lineup.strategies:
            played, seconds = self.play(strategy, traced)
            row = self.score(played) | self.doubt(strategy, played)
            yield "scores", row | {"strategy": strategy.name, "seconds": seconds}
            if traced:
                yield "traces", self.trace(strategy, played) | {"strategy": strategy.name}
            if strategy.name == lineup.adjust.name:
                adjusted = played
        ledger = (adjusted or self.play(lineup.adjust, False)[0]).ledger
        upper = self.values("adjusted")
        promises = scores.guarantees(
            self.values("true").values, upper.values, ledger.won, ledger.spend
        )
        yield "guarantees", promises | {"optimum_adjusted": self._hindsight(upper.rates).optimum}

    def values(self, kind: str) -> _Values:
        if kind == LOGGED:
            if (bids := self.auctions.bid) is None:
                raise InputError("the strategy `logged` needs the column bid")
            return _Values(bids, bids, 0.0)
        if kind not in self._values:
            before = perf_counter()
            rates = self._rates(
                kind, self.auctions.pcvr, self.true_rates, self.auctions.field, self.bins
            )
            values = rates * self.logged.target_cpa
            binning = self.logged.binning_seconds * len(rates) if kind == "adjusted" else 0
            self._values[kind] = _Values(rates, values, perf_counter() - before + binning)
        return self._values[kind]

    def play(
        self, strategy: Strategy, trace: bool, market: Market | None = None
    ) -> tuple[Played, float]:
        """What happened, and the seconds that it took: with the values, without compiling."""
        logged = self.logged
        fed = self.values(strategy.values)
        feed = Feed(fed.values, fed.rates, self.auctions.sigma, self.tick_bounds.tolist())
        episode = self._brief(strategy)
        try:
            bidder = strategy.build()
            if isinstance(bidder, TickBidder):
                self._check_steps()
            before = perf_counter()
            played = play(
                bidder, episode, feed, market or self.market, trace, self.auctions.edge is not None
            )
            seconds = perf_counter() - before - played.ledger.compile_seconds
        except InputError:
            raise
        except Exception as error:
            raise BidderError.caused_by(
                error, strategy.name, logged.campaign, logged.period
            ) from error
        return played, seconds + (fed.seconds if bidder.uses_values else 0)

    def score(self, played: Played) -> Row:
        ledger, target_cpa = played.ledger, self.target_cpa
        won, spend, rows = ledger.won, ledger.spend, len(self.auctions)
        conversions = float(self.true_rates[won].sum())
        penalty = scores.penalty(spend, conversions, target_cpa)
        cpa = scores.cost_per_conversion(spend, conversions)
        labels = self.auctions.conversion
        last = np.searchsorted(np.cumsum(ledger.payments), EXHAUSTED_SHARE * self.budget)

        thin = 0.0 if self.thin is None else float(self.true_rates[won[self.thin[won]]].sum())
        return {
            "auctions": rows,
            "wins": ledger.wins,
            "spend": spend,
            "budget": self.budget,
            "target_cpa": target_cpa,
            "conversions": conversions,
            "observed_conversions": None if labels is None else int((labels[won] == 1).sum()),
            "sampled_conversions": int(self.market.converted[won].sum()),
            "cpa": cpa,
            "penalty": penalty,
            "score": conversions * penalty,
            "value": conversions * penalty * self.worth,
            **{
                f"value_{name}": self._value(ledger, rates) for name, rates in self.readings.items()
            },
            "thinly_labelled": thin / conversions if conversions else 0.0,
            "ceiling_estimated": self.auctions.edge is not None,
            "optimum": self.best.optimum,
            "ceiling": self.best.ceiling,
            "budget_spent": spend / self.budget if self.budget else None,
            "win_rate": ledger.wins / rows,
            "cpa_over_target": cpa / target_cpa if cpa is not None and target_cpa else None,
            "exhausted_at": float(won[last] + 1) / rows if last < len(won) else None,
        }

    def doubt(self, strategy: Strategy, played: Played) -> Row:
        """How far the strategy went beyond the logged bids, and its value were it right to."""
        auctions, market, ledger, beyond = self.auctions, self.market, played.ledger, 0.0
        if auctions.edge is not None:
            rows = np.flatnonzero(~np.isnan(auctions.edge) & market.clicked)
            edges = as_bids(auctions.edge, auctions, self.logged.recipe.rule)[rows]
            beyond = prices.beyond_log(ledger.bids[rows], market.prices[rows], edges, ledger.wins)
        if beyond:
            ledger = self.play(strategy, False, self._cheapest_market)[0].ledger
        return {
            "beyond_log": beyond,
            "unsupported": beyond > prices.UNSUPPORTED,
            "value_if_beaten": self._value(ledger, self.true_rates),
        }

    def trace(self, strategy: Strategy, played: Played) -> Row:
        """The `traces` rows of one strategy, as columns."""
        ledger, starts = played.ledger, self.tick_bounds[:-1]
        ticks = len(starts)
        tick_of_win = np.searchsorted(starts, ledger.won, side="right") - 1
        spend = np.bincount(tick_of_win, ledger.payments, ticks).astype(float)
        fed = "predicted" if strategy.values == LOGGED else strategy.values
        values = np.add.reduceat(self.values(fed).values, starts)
        offers = np.add.reduceat(ledger.offers, starts)
        true_values = self.values("true").values[ledger.won]
        return {
            "tick": np.arange(ticks),
            "auctions": np.diff(self.tick_bounds),
            "wins": np.bincount(tick_of_win, minlength=ticks),
            "spend": spend,
            "remaining": np.maximum(self.budget - np.cumsum(spend), 0),
            "value": np.bincount(tick_of_win, true_values, ticks).astype(float),
            "multiplier": np.divide(offers, values, out=np.full(ticks, np.nan), where=values > 0),
            **dict(zip(DUALS, np.array(played.duals, float).T, strict=True)),
        }

    def _value(self, ledger: Ledger, rates: np.ndarray) -> float:
        gained = float(rates[ledger.won].sum())
        return gained * scores.penalty(ledger.spend, gained, self.target_cpa) * self.worth

    def _open(self, auctions: Auctions) -> Market:
        streams = self._stream("clicks"), self._stream("conversions")
        return open_market(auctions, self.true_rates, self.logged.recipe.rule, *streams)

    @cached_property
    def _cheapest_market(self) -> Market:
        price, edge = self.auctions.price, self.auctions.edge
        assert edge is not None
        return self._open(replace(self.auctions, price=np.where(np.isinf(price), edge, price)))

    @cached_property
    def best(self) -> Hindsight:
        return self._hindsight(self.true_rates)

    @cached_property
    def worth(self) -> float:
        """Of a conversion. With no target, what the best bidder in hindsight would have paid."""
        if self.target_cpa is not None:
            return self.target_cpa
        cost = cost_of_winning_all(self.auctions, self.logged.recipe.rule)
        return min(self.budget, cost) / self.best.ceiling if self.best.ceiling else 0.0

    def _hindsight(self, rates: np.ndarray) -> Hindsight:
        prices, clicked = self.market.prices, self.market.clicked
        if not clicked.all():
            rates, prices = rates[clicked], prices[clicked]
        return hindsight(rates, prices, self.budget, self.target_cpa)

    def _rates(
        self,
        kind: str,
        pcvr: np.ndarray,
        true_rates: np.ndarray,
        field: np.ndarray | None,
        bins: np.ndarray,
    ) -> np.ndarray:
        calibration = self.logged.calibration
        if kind == "adjusted":
            return np.clip(pcvr + calibration.adjustment(bins, field, self.bounds), 0, 1)
        if kind == "recalibrated":
            return calibration.recalibrated(pcvr)
        return true_rates if kind == "true" else pcvr

    def _brief(self, strategy: Strategy) -> Episode:
        logged, history, past = self.logged, self.logged.calibration.history, None
        if "history" in strategy.feedback:
            bins = assign_bins(logged.calibration.edges, history.pcvr)
            rates = self._rates(
                strategy.values, history.pcvr, history.true_rates, history.field, bins
            )
            past = Past(
                values=rates * logged.target_cpa,
                prices=history.prices.copy(),
                click_rates=history.click_rates.copy(),
                progress=history.progress.copy(),
                clock=history.clock.copy(),
                weights=history.weights * self.share,
            )
        return Episode(
            campaign=logged.campaign,
            period=logged.period,
            auctions=len(self.auctions),
            ticks=len(self.tick_bounds) - 1,
            budget=self.budget,
            target_cpa=logged.target_cpa,
            category=logged.category,
            first_price=self.market.first_price,
            median_price=history.median_price,
            largest_bid=history.largest_bid,
            history=past,
            random=self._stream("bidder"),
        )

    def _check_steps(self) -> None:
        steps = self.auctions.step
        if steps is not None and (back := np.flatnonzero(steps[1:] < steps[:-1])).size:
            raise InputError(
                f"campaign {self.logged.campaign}, period {self.logged.period}: column step goes "
                f"back from {steps[back[0]]} to {steps[back[0] + 1]} in auction order, so it can't "
                'give ticks; correct it, or set log.columns.step = "" for equal slices'
            )

    def _stream(self, purpose: str) -> np.random.Generator:
        logged = self.logged
        return stream(
            logged.config.seed, logged.campaign, logged.period, purpose, self.trial.repetition
        )
