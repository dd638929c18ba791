"""One campaign in one period, with everything that its replays share."""

from time import perf_counter
from typing import Any

import numpy as np

from bidreplay import limits
from bidreplay.errors import InputError
from bidreplay.market.constraints import LoggedConstraints, resolve_constraints
from bidreplay.market.parameters import calibration_parameters
from bidreplay.method import conformal, truth
from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.bins import assign_bins
from bidreplay.method.calibration import (
    BinRows,
    Calibration,
    CalibrationParameters,
    leave_uncalibrated,
    split_bins,
)
from bidreplay.method.censored_prices import NO_INTERVALS
from bidreplay.method.landscape import BidLandscape, fit_landscape
from bidreplay.method.outcome.campaign import CampaignModel, ModelledRates
from bidreplay.method.quasi_independence import concordance
from bidreplay.method.streams import stream
from bidreplay.method.weights import Runs
from bidreplay.settings.config import Config

Row = dict[str, Any]
EstimatedRates = ModelledRates | truth.BinnedRates


class LoggedEpisode:
    """An episode that is ready to replay: it has every price, its true rates and constraints."""

    def __init__(
        self,
        campaign: str,
        period: str,
        auctions: Auctions,
        calibration: Calibration | None,
        config: Config,
        constraints: LoggedConstraints,
        *,
        category: int = 0,
        parameters: CalibrationParameters | None = None,
        outcome_model: CampaignModel | None = None,
    ) -> None:
        self._outcome_model = outcome_model
        self.campaign, self.period, self.category = campaign, period, category
        self.config, self.parameters = config, parameters or calibration_parameters(config)
        self.rule = self.parameters.rule
        self._as_logged = episode_row(campaign, period, "test", auctions, self.rule)

        self.landscape: BidLandscape | None = None
        if self._as_logged["missing_prices"]:
            other_periods = calibration.price_intervals if calibration else NO_INTERVALS
            prior = self.parameters.pooled_price_prior
            self.landscape = fit_landscape(auctions, self.rule, other_periods, prior)
            auctions = self.landscape.impute(self.stream("prices"))
        self.auctions = auctions
        self.constraints = resolve_constraints(
            constraints, config.campaigns, auctions, calibration, self.rule
        )

        self.uncalibrated_bins: BinRows | None = (
            None  # its rows of `bins`, if it has no calibration
        )
        if calibration is None:
            calibration, self.uncalibrated_bins = leave_uncalibrated(
                auctions, self.parameters, self.constraints.bidder_target_cpa
            )
        self.calibration = calibration
        self._assign_bins()
        self._estimate_true_rates()

    def _assign_bins(self) -> None:
        edges, pcvr = self.calibration.edges, self.auctions.pcvr
        assign_bins(edges, pcvr[:0])  # compiles outside the timing
        started = perf_counter()
        self.bins = assign_bins(edges, pcvr)
        self.binning_seconds_per_row = (perf_counter() - started) / len(pcvr)

    def _estimate_true_rates(self) -> None:
        auctions, config = self.auctions, self.config
        _, cells = split_bins(self.bins, auctions.field, len(self.calibration.edges) + 1)
        for_bounds, for_scores = str(config.calibration.truth), str(config.evaluation.truth)
        from_labels = for_scores in truth.FROM_LABELS
        rates, self.unlabelled_bins = {}, 0
        for source in {for_bounds, *(truth.FROM_BINNED_LABELS if from_labels else [for_scores])}:
            observations = truth.observe_rates(
                auctions, source, config.seed, self.campaign, self.period
            )
            rates[source], unlabelled = truth.true_rates(
                auctions.pcvr,
                observations,
                cells,
                source,
                truth.maturity_of(auctions, source),
                truth.weights_of(auctions, source),
            )
            self.unlabelled_bins = max(self.unlabelled_bins, unlabelled)

        self._estimated: EstimatedRates | None = None
        if for_scores == "modelled":
            assert self._outcome_model is not None
            self._estimated = self._outcome_model.rates(auctions, self.rule)
            rates[for_scores] = self._estimated.rates
        elif from_labels:
            noise = self.stream("label noise")
            self._estimated = truth.BinnedRates.of(rates[for_scores], auctions, cells, noise)
        self.true_rates, self._rates_for_bounds = rates[for_scores], rates[for_bounds]
        self.label_rates: dict[str, np.ndarray] = (
            {"flat": rates["observed"], "shaped": rates["shaped"]} if from_labels else {}
        )

    def stream(self, purpose: str, repetition: int = 0) -> np.random.Generator:
        return stream(self.config.seed, self.campaign, self.period, purpose, repetition)

    def auctions_in(
        self, repetition: int, runs: Runs | None = None
    ) -> tuple[Auctions, EstimatedRates | None]:
        """Return the auctions or their runs, with their rates if those come from labels.

        Each repetition and each run has its own imputed prices, and modelled rates follow those.
        """
        auctions, estimated = self.auctions, self._estimated
        if self.landscape and (repetition or runs):
            auctions = self.landscape.impute(self.stream("prices", repetition), runs)
            if self._outcome_model:
                return auctions, self._outcome_model.rates(auctions, self.rule)
        elif runs:
            auctions = runs.split(auctions)
        return auctions, estimated.take(runs.rows) if runs and estimated else estimated

    def coverage(self, bounds_index: int) -> Row:
        """Return a row of `coverage`. As in the paper it covers all auctions, never a sample."""
        pcvr, weights = self.auctions.pcvr, self.auctions.auctions_per_row
        adjustment = self.calibration.adjustment(self.bins, self.auctions.field, bounds_index)
        coverage = scored_coverage = conformal.coverage(
            self._rates_for_bounds, pcvr, adjustment, weights
        )
        if self.true_rates is not self._rates_for_bounds:
            scored_coverage = conformal.coverage(self.true_rates, pcvr, adjustment, weights)
        return {
            "coverage": coverage,
            "target": 1 - self.config.calibration.alpha,
            "scored_coverage": scored_coverage,
            "uncalibrated": self.calibration.rows == 0,
        }

    def row(self) -> Row:
        """Return the episode's row of `episodes`."""
        auctions, shift = self.auctions, None
        if self.calibration.rows:
            shift = self.calibration.pcvr_shift(auctions.pcvr, auctions.auctions_per_row)
        return self._as_logged | {
            "mean_price": auctions.mean(auctions.finite_price),
            "unlabelled_bins": self.unlabelled_bins,
            "pcvr_shift": shift,
            **(concordance(self.landscape, self.rule)._asdict() if self.landscape else {}),
        }


def episode_row(
    campaign: str, period: str, role: str, auctions: Auctions, rule: AuctionRule
) -> Row:
    """Return the columns of `episodes` that describe the rows as they were logged."""
    if auctions.auction_count > limits.EPISODE_AUCTIONS:
        raise InputError(
            f"by its weights, campaign {campaign} has {auctions.auction_count:,} auctions in "
            f"period {period}, over the limit of {limits.EPISODE_AUCTIONS:,}; check the weights"
        )
    priced, won = ~np.isnan(auctions.price), auctions.won
    if won is None and auctions.bid is not None:
        won = rule.bids_to_prices(auctions.bid, auctions.pctr) >= auctions.price
    prices = np.where(priced, auctions.price, 0)
    return {
        "campaign": campaign,
        "period": period,
        "role": role,
        "rows": len(auctions),
        "auctions": auctions.auction_count,
        "design_effect": auctions.noise_factor,
        "first_price_rows": int(np.count_nonzero(auctions.pays_bid(rule))),
        "mean_price": auctions.total(prices) / auctions.total(priced) if priced.any() else None,
        "missing_prices": len(priced) - int(np.count_nonzero(priced)),
        "logged_wins": None if won is None else int(np.count_nonzero(won)),
        "logged_spend": None if won is None else _logged_spend(auctions, np.flatnonzero(won), rule),
        "mean_pcvr": auctions.mean(auctions.pcvr),
        "mean_pctr": None if auctions.pctr is None else auctions.mean(auctions.pctr),
        **truth.label_totals(auctions),
    }


def _logged_spend(auctions: Auctions, won: np.ndarray, rule: AuctionRule) -> float:
    """Return what the top slot's wins cost. Where a price is not known, the bid stands in."""
    paid = auctions.price[won]
    if auctions.bid is not None:
        offered = rule.bids_to_prices(auctions.bid, auctions.pctr)[won]
        paid = np.where(auctions.pays_bid(rule)[won] | np.isnan(paid), offered, paid)
    counts = 1 if auctions.weight is None else auctions.weight[won]
    return rule.expected_cost(float((paid * counts).sum())) * rule.slots[0]
