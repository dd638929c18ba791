"""One campaign in one period, with everything that its replays share."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bidreplay import limits
from bidreplay.episodes.caps import with_caps
from bidreplay.episodes.constraints import LoggedConstraints, resolve_constraints
from bidreplay.episodes.logged_bidding import LoggedBidding
from bidreplay.episodes.logged_wins import LoggedWins
from bidreplay.episodes.outcomes import Outcomes
from bidreplay.episodes.parameters import calibration_parameters
from bidreplay.episodes.predictions import BinnedPredictions
from bidreplay.episodes.windows import DayOfWindow
from bidreplay.errors import InputError
from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.calibration.bin_table import BinRows
from bidreplay.method.calibration.calibrate import leave_uncalibrated
from bidreplay.method.calibration.model import Calibration, CalibrationParameters
from bidreplay.method.landscape.censored_prices import NO_INTERVALS
from bidreplay.method.landscape.quasi_independence import concordance
from bidreplay.method.landscape.win_rates import BidLandscape, fit_landscape
from bidreplay.method.orders.model import CampaignOrderModel
from bidreplay.method.orders.sizes import Orders, order_totals, with_order_sizes
from bidreplay.method.outcome import truth
from bidreplay.method.outcome.campaign import CampaignModel
from bidreplay.method.predictions import predicted_by
from bidreplay.method.streams import stream
from bidreplay.method.users import placeholder_rows
from bidreplay.method.weights import Runs
from bidreplay.settings.columns import PCVR
from bidreplay.settings.config import Config

Row = dict[str, Any]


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
        order_model: CampaignOrderModel | None = None,
    ) -> None:
        self._outcome_model, self.order_model = outcome_model, order_model
        self.campaign, self.period, self.category = campaign, period, category
        self.config, self.parameters = config, parameters or calibration_parameters(config)
        self.rule = self.parameters.rule
        self.as_logged = auctions  # before any price is imputed
        self._logged_row = episode_row(campaign, period, "test", auctions, self.rule)
        auctions = self.parameters.with_ticks(with_caps(auctions, config.campaigns), period)
        auctions, self.mean_order = self._with_order_sizes(auctions, calibration)

        self.landscape: BidLandscape | None = None
        if self._logged_row["missing_prices"]:
            other_periods = calibration.price_intervals if calibration else NO_INTERVALS
            prior = self.parameters.pooled_price_prior
            self.landscape = fit_landscape(auctions, self.rule, other_periods, prior)
            auctions = self.landscape.impute(self.stream("prices"))
        self.auctions = auctions
        self.constraints = resolve_constraints(
            constraints, config.campaigns, auctions, calibration, self.rule, self.mean_order, period
        )

        self.uncalibrated_bins: BinRows | None = None  # its rows of `bins`, with no calibration
        if calibration is None:
            calibration, self.uncalibrated_bins = leave_uncalibrated(
                auctions, self.parameters, self.constraints.objective
            )
        self.calibration = calibration
        self.models = {
            name: BinnedPredictions(self.predicted_by(name, auctions), calibration.of_model(name))
            for name in self.parameters.models
        }
        self._estimate_outcomes()

    @property
    def keys(self) -> Row:
        return {"campaign": self.campaign, "period": self.period}

    @property
    def window(self) -> str:
        """The first period of its window, which is its own unless its budget spans days."""
        day = self.constraints.window
        return day.place.window if day else self.period

    @property
    def logged_spend(self) -> float:
        """What the log says that its bids paid, or 0 if it does not say."""
        return float(self._logged_row["logged_spend"] or 0)

    @cached_property
    def logged_bidding(self) -> LoggedBidding | None:
        if self.auctions.bid is None:
            return None
        # The logged bidder may have stopped at its goal for the day.
        constraints = self.constraints.after(None, paces_window=False)
        auctions = self.auctions
        if len(self.models) > 1:  # whichever model it bid on, a prediction of 0 explains no bid
            gains = [model.auctions.predicted_gains for model in self.models.values()]
            auctions = replace(auctions, pcvr=auctions.pcvr * np.all(gains, axis=0))
        return LoggedBidding(auctions, self.rule, constraints)

    def in_window(self, day: DayOfWindow) -> "LoggedEpisode":
        """Return the episode as a day of a window. Call it before any replay."""
        episode = copy.copy(self)
        episode.constraints = replace(self.constraints, window=day)
        return episode

    def _with_order_sizes(
        self, auctions: Auctions, calibration: Calibration | None
    ) -> tuple[Auctions, float | None]:
        if calibration and calibration.buys_revenue != auctions.buys_revenue:
            made_for, buys = "conversions", "revenue"
            if calibration.buys_revenue:
                made_for, buys = buys, made_for
            raise InputError(
                f"campaign {self.campaign} buys {buys}, but its calibration was made for "
                f"{made_for}; calibrate it again, under the kind of target that it has now"
            )
        if not auctions.buys_revenue:
            return auctions, None
        auctions, mean_order = with_order_sizes(
            auctions, calibration.mean_order if calibration else None
        )
        if math.isnan(mean_order) and self.order_model:
            mean_order = self.order_model.usual_order
        if math.isnan(mean_order):
            raise InputError(
                f"campaign {self.campaign} has a target ROAS, but no predicted_value and no order "
                "with a conversion_value above 0, so nothing says what its conversions are worth. "
                "Give it a predicted_value, which may be one number, or leave it out with log.query"
            )
        return auctions, mean_order

    def predicted_by(self, model: str, auctions: Auctions) -> Auctions:
        """Return some of the episode's rows, with that model's predictions."""
        return predicted_by(auctions, self.parameters.models.index(model), self.mean_order)

    def _estimate_outcomes(self) -> None:
        auctions, config, cells = self.auctions, self.config, self.models[PCVR].cells
        for_bounds, for_scores = str(config.calibration.truth), str(config.evaluation.truth)
        # Flat and shaped rates come from pcvr's bins, and would favour it over another model.
        from_labels = for_scores in truth.FROM_LABELS and len(self.models) == 1
        source = "observed" if for_scores == "modelled" else for_scores  # the model replaces it
        observations, gains, self.unlabelled_bins = {}, {}, 0
        for name in {for_bounds, source, *(truth.FROM_BINNED_LABELS if from_labels else ())}:
            observations[name] = truth.observe_rates(
                auctions, name, config.seed, self.campaign, self.period
            )
            gains[name], unlabelled = truth.true_gains(auctions, observations[name], cells, name)
            self.unlabelled_bins = max(self.unlabelled_bins, unlabelled)

        rates, estimated = gains[source], None
        if auctions.buys_revenue:
            unsized = replace(auctions, order_size=None)
            rates, _ = truth.true_gains(unsized, observations[source], cells, source)
        if for_scores in truth.FROM_BINNED_LABELS:
            estimated = truth.BinnedRates.of(rates, auctions, cells, self.stream("label noise"))
        binned = {"flat": gains["observed"], "shaped": gains["shaped"]} if from_labels else {}
        self.outcomes = self._modelled(Outcomes(rates, gains[source], estimated, binned), auctions)

        self._gains_for_bounds = {}
        for name, model in self.models.items():
            own = gains[for_bounds]
            if model.auctions is not auctions:
                own, _ = truth.true_gains(
                    model.auctions, observations[for_bounds], model.cells, for_bounds
                )
            if orders := self.outcomes.order_factors:
                own = own * model.order_factors(auctions.gains(orders.rates))
            self._gains_for_bounds[name] = own

    def _modelled(self, outcomes: Outcomes, auctions: Auctions) -> Outcomes:
        """Return the outcomes with the models' rates and order values, which follow the prices."""
        if self._outcome_model:
            rates = self._outcome_model.rates(auctions, self.rule)
            outcomes = outcomes.with_modelled_rates(rates, auctions)
        if self.order_model and self.mean_order:
            factors = self.order_model.factors(auctions, self.mean_order, self.rule)
            outcomes = replace(outcomes, order_factors=factors)
        return outcomes

    def stream(self, purpose: str, repetition: int = 0) -> np.random.Generator:
        return stream(self.config.seed, self.campaign, self.period, purpose, repetition)

    def auctions_in(self, repetition: int, runs: Runs | None) -> tuple[Auctions, Outcomes]:
        """Return the auctions or their runs, with their outcomes.

        Each repetition and each run has its own imputed prices, and the models follow those.
        """
        outcomes = self.outcomes.take(runs.rows) if runs else self.outcomes
        if self.landscape and (repetition or runs):
            auctions = self.landscape.impute(self.stream("prices", repetition), runs)
            return auctions, self._modelled(outcomes, auctions)
        return runs.split(self.auctions) if runs else self.auctions, outcomes

    def coverage(self, bounds_index: int, model: str = PCVR) -> Row:
        """Return a row of `coverage`. As in the paper it covers all auctions, never a sample."""
        binned, for_bounds = self.models[model], self._gains_for_bounds[model]
        covered = scored_coverage = binned.coverage(for_bounds, bounds_index)
        if self.outcomes.gains is not for_bounds:
            scored_coverage = binned.coverage(self.outcomes.gains, bounds_index)
        return {
            "model": model,
            "coverage": covered,
            "target": 1 - self.config.calibration.alpha,
            "scored_coverage": scored_coverage,
            "uncalibrated": self.calibration.rows == 0,
        }

    def row(self) -> Row:
        """Return the episode's row of `episodes`."""
        auctions, shift = self.models[PCVR].auctions, None
        if self.calibration.rows:
            shift = self.calibration.pcvr_shift(auctions.pcvr, auctions.auctions_per_row)
        return self._logged_row | {
            "mean_price": auctions.mean(auctions.finite_price),
            "unlabelled_bins": self.unlabelled_bins,
            "pcvr_shift": shift,
            "mean_order": self.mean_order,
            "counted_revenue": self._counted_revenue(),
            **self._window_columns(),
            **(self.logged_bidding.columns() if self.logged_bidding else {}),
            **(concordance(self.landscape, self.rule)._asdict() if self.landscape else {}),
        }

    def _window_columns(self) -> Row:
        if (day := self.constraints.window) is None:
            return {}
        return {
            "window": day.place.window,
            "window_days": day.place.days,
            "window_budget": day.allowances[-1].window_budget,
            "logged_goal": day.goals[-1],
            "even_budget": max(self.constraints.budgets),
        }

    def _counted_revenue(self) -> float | None:
        if not (self.order_model and self.mean_order):
            return None
        rows, _, weights = Orders.of(self.auctions)
        return float(
            self.order_model.counted_orders(self.auctions, self.mean_order)[rows] @ weights
        )


def episode_row(
    campaign: str, period: str, role: str, auctions: Auctions, rule: AuctionRule
) -> Row:
    """Return the columns of `episodes` that describe the rows as they were logged."""
    if auctions.auction_count > limits.EPISODE_AUCTIONS:
        raise InputError(
            f"by its weights, campaign {campaign} has {auctions.auction_count:,} auctions in "
            f"period {period}, over the limit of {limits.EPISODE_AUCTIONS:,}; check the weights"
        )
    auctions = predicted_by(auctions, 0)
    priced, wins = ~np.isnan(auctions.price), LoggedWins.of(auctions, rule)
    priced_rows = int(np.count_nonzero(priced))
    if priced_rows == len(priced):
        mean_price = auctions.mean(auctions.price)
    elif priced_rows:
        mean_price = auctions.total(np.where(priced, auctions.price, 0)) / auctions.total(priced)
    else:
        mean_price = None
    return {
        "campaign": campaign,
        "period": period,
        "role": role,
        "rows": len(auctions),
        "auctions": auctions.auction_count,
        "design_effect": auctions.label_design_effect,
        "first_price_rows": int(np.count_nonzero(auctions.pays_bid(rule))),
        "mean_price": mean_price,
        "missing_prices": len(priced) - priced_rows,
        "logged_wins": wins and len(wins.rows),
        "logged_spend": wins and wins.expected_spend(auctions, rule),
        "mean_pcvr": auctions.mean(auctions.pcvr),
        "mean_pctr": None if auctions.pctr is None else auctions.mean(auctions.pctr),
        "placeholder_user_rows": None if auctions.user is None else placeholder_rows(auctions.user),
        **truth.label_totals(auctions),
        **order_totals(auctions),
    }
