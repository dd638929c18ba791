"""Replaying every strategy on one episode, and scoring it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from time import perf_counter

import numpy as np

from bidreplay.bidders.auctionnet_agent import borrowed_globals, is_agent
from bidreplay.bidders.base import Episode, Past
from bidreplay.bidders.lineup import LOGGED_BIDS, Lineup, Strategy
from bidreplay.errors import BidderError, BidreplayError, InputError
from bidreplay.market import accounts
from bidreplay.market.clearing import Ledger
from bidreplay.market.episode import LoggedEpisode, Row
from bidreplay.market.loop import Played, play
from bidreplay.market.seat import Feed, Seat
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
from bidreplay.method.hindsight import Hindsight, hindsight, hull_steps
from bidreplay.method.history import without_history
from bidreplay.method.streams import sample_in_order, stream
from bidreplay.settings.config import LOGGED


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
        replay = Replay(logged, trial, bounds)
        for table, row in replay.results(lineup):
            yield table, where | row
        if logged.auctions.bid is not None and trial == recipe.trials[0]:
            whole = replay if trial.horizon is None else Replay(logged, Trial())
            replayed = whole.totals(whole.play(LOGGED_BIDS, False)[0].ledger)
            yield "fidelity", where | accounts.fidelity(replayed, whole.auctions, whole.market)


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
        self.budget = logged.budget * (self.share if logged.config.design.budget == "scaled" else 1)
        self.told_cpa, self.history = logged.target_cpa, logged.calibration.history
        self.market = self._open(self.auctions)
        self.tick_bounds = tick_bounds(self.auctions, logged.config.evaluation.ticks)
        self._fed: dict[str, _Values] = {}

    @property
    def target_cpa(self) -> float | None:
        return self.told_cpa if self.logged.has_target else None

    def results(self, lineup: Lineup) -> Iterator[tuple[str, Row]]:
        config, adjusted = self.logged.config, None
        others = {pair: self._with_terms(*pair) for pair in config.what_if.factors}
        for strategy in lineup.strategies:
            named = {"strategy": strategy.name}
            played, seconds = self.play(strategy, config.evaluation.traces)
            yield (
                "scores",
                self.score(played) | self.doubt(strategy, played) | named | {"seconds": seconds},
            )
            if config.evaluation.traces:
                yield "traces", self.trace(strategy, played) | named
            for pair, other in others.items():
                ledger = (played if pair == (1, 1) else other.play(strategy, False)[0]).ledger
                factors = dict(zip(("budget_factor", "target_factor"), pair, strict=True))
                yield (
                    "what_if",
                    other.totals(ledger) | factors | named | {"beyond_log": self._beyond(ledger)},
                )
            if strategy.name == lineup.adjust.name:
                adjusted = played
        ledger = (adjusted or self.play(lineup.adjust, False)[0]).ledger
        promises = scores.guarantees(
            self.values("true"), self.values("adjusted"), ledger.won, ledger.spend, ledger.exposures
        )
        best = self._hindsight(self.fed("adjusted").rates)
        yield "guarantees", promises | {"optimum_adjusted": best.optimum}

    def fed(self, kind: str) -> _Values:
        if kind == LOGGED:
            if (bids := self.auctions.bid) is None:
                raise InputError("the strategy `logged` needs the column bid")
            return _Values(bids, bids, 0.0)
        if kind not in self._fed:
            before, auctions = perf_counter(), self.auctions
            rates = self._rates(kind, auctions.pcvr, self.true_rates, auctions.field, self.bins)
            binning = self.logged.binning_seconds * len(rates) if kind == "adjusted" else 0
            self._fed[kind] = _Values(
                rates, rates * self.told_cpa, perf_counter() - before + binning
            )
        return self._fed[kind]

    def values(self, kind: str) -> np.ndarray:
        own = self.fed(kind)
        return (
            own.values
            if kind == LOGGED or self.told_cpa == self.logged.target_cpa
            else own.rates * self.told_cpa
        )

    def seat(self, strategy: Strategy, values: np.ndarray | None = None) -> Seat:
        strategy, kind = strategy.for_campaign(self.logged.campaign), strategy.values
        shown = (self.auctions.sigma, self.market.click_rates, self.tick_bounds.tolist())
        feed = Feed(self.values(kind) if values is None else values, self.fed(kind).rates, *shown)
        seat = Seat(strategy.build(), self._brief(strategy), feed, strategy.shade)
        if seat.ticks:
            self._check_steps()
        return seat

    @contextmanager
    def blaming(self, strategy: Strategy) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, BidreplayError) and not isinstance(error, BidderError):
                raise
            where = self.logged.campaign, self.logged.period
            raise BidderError.caused_by(error, strategy.name, *where) from error

    def play(
        self, strategy: Strategy, trace: bool, market: Market | None = None
    ) -> tuple[Played, float]:
        """What happened, and the seconds that it took: with the values, without compiling."""
        making = self.fed(strategy.values).seconds * strategy.form.uses_values
        with (
            self.blaming(strategy),
            borrowed_globals() if is_agent(strategy.source) else nullcontext(),
        ):
            before, keep_bids = perf_counter(), self.auctions.edge is not None
            played = play(self.seat(strategy), market or self.market, self.budget, trace, keep_bids)
        return played, perf_counter() - before - played.ledger.compile_seconds + making

    def totals(self, ledger: Ledger) -> Row:
        return accounts.totals(ledger, self.true_rates, self.target_cpa)

    def score(self, played: Played) -> Row:
        ledger = played.ledger
        return {
            **accounts.describe(ledger, self.totals(ledger), self.auctions, self.market),
            "value": self.value(ledger),
            **{f"value_{name}": self.value(ledger, rates) for name, rates in self.readings.items()},
            "thinly_labelled": accounts.share_from(ledger, self.true_rates, self.thin),
            "share_at_cap": played.share_at_cap,
            "ceiling_estimated": self.auctions.edge is not None,
            **self.best._asdict(),
        }

    def value(self, ledger: Ledger, rates: np.ndarray | None = None) -> float:
        gained = ledger.gained(self.true_rates if rates is None else rates)
        return gained * scores.penalty(ledger.spend, gained, self.target_cpa) * self.worth

    def doubt(self, strategy: Strategy, played: Played) -> Row:
        """How far the strategy went beyond the logged bids, and its value were it right to."""
        beyond = self._beyond(played.ledger)
        lucky = self.play(strategy, False, self._cheapest_market)[0] if beyond else played
        return {
            "beyond_log": beyond,
            "unsupported": beyond > prices.UNSUPPORTED,
            "value_if_beaten": self.value(lucky.ledger),
        }

    def trace(self, strategy: Strategy, played: Played) -> Row:
        """The `traces` rows of one strategy, as columns."""
        fed = self.values("predicted" if strategy.values == LOGGED else strategy.values)
        return accounts.by_tick(played, self.tick_bounds, fed, self.values("true"))

    def _with_terms(self, budget_factor: float, target_factor: float) -> "Replay":
        """It shares the draws and the rates, and so costs only its replays."""
        other, logged = copy.copy(self), self.logged
        other.budget = self.budget * budget_factor
        other.told_cpa = self.told_cpa * (target_factor if logged.has_target else 1)
        if not logged.calibration.rows:
            other.history = without_history(logged.auctions, other.told_cpa, logged.recipe.rule)
        return other

    def _beyond(self, ledger: Ledger) -> float:
        if self.auctions.edge is None:
            return 0.0
        rows, edges, drawn = self._outside_the_log
        return prices.beyond_log(ledger.bids[rows], drawn, edges, ledger.wins)

    @cached_property
    def _outside_the_log(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        auctions = self.auctions
        assert auctions.edge is not None
        rows = np.flatnonzero(~np.isnan(auctions.edge) & self.market.clicked)
        return (
            rows,
            as_bids(auctions.edge, auctions, self.logged.recipe.rule)[rows],
            self.market.prices[rows],
        )

    def _open(self, auctions: Auctions) -> Market:
        return open_market(auctions, self.true_rates, self.logged.recipe.rule, self._stream)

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
        market = self.market
        ladder = market.ladder
        if not market.clicked.all():
            rates, ladder = rates[market.clicked], ladder[market.clicked]
        steps = (
            (rates, ladder[:, 0])
            if market.slots == (1.0,)
            else hull_steps(rates, ladder, market.slots)
        )
        return hindsight(*steps, self.budget, self.target_cpa)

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
        logged, history, past = self.logged, self.history, None
        if "history" in strategy.feedback:
            binned = history.pcvr if strategy.values == "adjusted" else history.pcvr[:0]
            bins = assign_bins(logged.calibration.edges, binned)
            rates = self._rates(
                strategy.values, history.pcvr, history.true_rates, history.field, bins
            )
            ladder = history.ladder(len(self.market.slots))
            past = Past(
                values=rates * self.told_cpa,
                prices=ladder[:, -1].copy(),
                ladder=ladder,
                spreads=logged.recipe.spreads,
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
            target_cpa=self.told_cpa,
            category=logged.category,
            first_price=self.market.first_price,
            median_price=history.median_price,
            largest_bid=history.largest_bid,
            history=past,
            random=self._stream("bidder"),
            slots=self.market.slots,
            tick_starts=tuple(self.tick_bounds[:-1].tolist()),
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
