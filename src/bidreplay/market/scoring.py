"""Scoring a ledger: its conversions, its value, and the hindsight oracle's score beside it."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bidreplay.market.audit import audit_columns
from bidreplay.market.clearing import Ledger
from bidreplay.market.constraints import Constraints
from bidreplay.market.episode import Row
from bidreplay.market.sample import EpisodeSample
from bidreplay.method import scores
from bidreplay.method.auctions import auction_numbers, cost_of_winning_all
from bidreplay.method.draws import pack_draws
from bidreplay.method.hindsight import Hindsight, hindsight, hull_steps
from bidreplay.method.outcome.campaign import ModelledRates

EXHAUSTED_SHARE = 0.99  # of the budget; the last cents may never be spent, since they buy nothing


class Draws(NamedTuple):
    """What a ledger may really have brought, given the error in its rates."""

    conversions: np.ndarray
    value: np.ndarray


class Scorer:
    """Scores the ledgers of one sample under one set of constraints."""

    def __init__(self, sample: EpisodeSample, constraints: Constraints) -> None:
        self._sample = sample
        self._budget, self._target_cpa = constraints.budget, constraints.target_cpa
        self._draws = WeakKeyDictionary[Ledger, Draws]()

    def totals(self, ledger: Ledger) -> Row:
        """Return the columns that `scores`, `what_if` and `rollout_scores` share."""
        spend, conversions = ledger.spend, ledger.conversions(self._sample.true_rates)
        penalty = scores.penalty(spend, conversions, self._target_cpa)
        return {
            "wins": ledger.wins,
            "spend": spend,
            "budget": ledger.budget,
            "target_cpa": self._target_cpa,
            "conversions": conversions,
            "cpa": scores.cost_per_conversion(spend, conversions),
            "penalty": penalty,
            "score": conversions * penalty,
        }

    def value(self, ledger: Ledger, rates: np.ndarray | None = None) -> float:
        """Return the score in money, under the true rates or else the given ones."""
        conversions = ledger.conversions(self._sample.true_rates if rates is None else rates)
        penalty = scores.penalty(ledger.spend, conversions, self._target_cpa)
        return conversions * penalty * self._value_of_conversion

    def draws(self, ledger: Ledger) -> Draws | None:
        """Return draws of the ledger's conversions and value, if its rates come from labels."""
        if (estimated := self._sample.estimated) is None:
            return None
        if ledger not in self._draws:
            conversions = estimated.conversion_draws(ledger.won, ledger.exposures)
            draws = scores.score_draws(ledger.spend, conversions, self._target_cpa)
            self._draws[ledger] = Draws(conversions, draws * self._value_of_conversion)
        return self._draws[ledger]

    def value_with_draws(self, ledger: Ledger, name: str = "value") -> Row:
        """Return the column of the ledger's value, and that of its draws under the outcome model.

        Flat and shaped rates have none: they share nothing between campaigns, so their noise
        already shows in how campaigns differ.
        """
        value, packed = self.value(ledger), None
        if isinstance(self._sample.estimated, ModelledRates) and (draws := self.draws(ledger)):
            packed = pack_draws(draws.value, value)
        return {name: value, f"{name}_draws": packed}

    def row(self, ledger: Ledger, share_at_cap: float | None) -> Row:
        """Return a row of `scores`, as far as one ledger gives it."""
        sample, totals = self._sample, self.totals(ledger)
        label_rates, draws = sample.label_rates.items(), self.draws(ledger)
        return {
            **totals,
            **self._delivery(ledger, totals["cpa"]),
            "value": self.value(ledger),
            **{f"value_{name}": self.value(ledger, rates) for name, rates in label_rates},
            **audit_columns(sample, ledger),
            "conversions_error": float(draws.conversions.std()) if draws else 0.0,
            "thinly_labelled": self._thinly_labelled_share(ledger),
            "share_at_cap": share_at_cap,
            "ceiling_estimated": sample.auctions.has_imputed_prices,
            **self._oracle._asdict(),
        }

    def hindsight(self, rates: np.ndarray) -> Hindsight:
        """Return what the hindsight oracle would achieve if these were the true rates."""
        market = self._sample.market
        ladder = market.ladder
        if market.copies is not None:  # a run is as good as one large auction, bought in part
            rates, ladder = rates * market.copies, ladder * market.copies[:, None]
        if not market.clicked.all():
            rates, ladder = rates[market.clicked], ladder[market.clicked]
        if market.slots == (1.0,):
            gains, costs = rates, ladder[:, 0]
        else:
            gains, costs = hull_steps(rates, ladder, market.slots)
        return hindsight(gains, costs, self._budget, self._target_cpa)

    @cached_property
    def _oracle(self) -> Hindsight:
        return self.hindsight(self._sample.true_rates)

    @cached_property
    def _value_of_conversion(self) -> float:
        """The target CPA. With no target, what the hindsight oracle pays for a conversion."""
        if self._target_cpa is not None:
            return self._target_cpa
        cost = cost_of_winning_all(self._sample.auctions, self._sample.episode.rule)
        return min(self._budget, cost) / self._oracle.ceiling if self._oracle.ceiling else 0.0

    def _delivery(self, ledger: Ledger, cpa: float | None) -> Row:
        auctions, market, target = self._sample.auctions, self._sample.market, self._target_cpa
        won = ledger.won
        seen = ledger.slots_won <= market.seen_slots[won]
        last_win = np.searchsorted(np.cumsum(ledger.payments), EXHAUSTED_SHARE * ledger.budget)
        exhausted = last_win < len(won)
        count, exhausted_at = auctions.auction_count, None
        if exhausted:
            exhausted_at = float(auction_numbers(auctions, won[last_win] + 1)) / count
        return {
            "auctions": count,
            "sampled_conversions": ledger.count(market.converted[won] & seen),
            "budget_spent": ledger.spend / ledger.budget if ledger.budget else None,
            "win_rate": ledger.wins / count,
            "cpa_over_target": cpa / target if cpa is not None and target else None,
            "exhausted_at": exhausted_at,
        }

    def _thinly_labelled_share(self, ledger: Ledger) -> float:
        """Return the share of the conversions that come from auctions unlike any labelled ones."""
        estimated = self._sample.estimated
        if estimated is None or not (thin_wins := estimated.thinly_labelled[ledger.won]).any():
            return 0.0
        conversions = self._sample.true_rates[ledger.won] * ledger.exposures
        return float(conversions[thin_wins].sum() / (conversions.sum() or 1))
