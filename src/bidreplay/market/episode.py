"""One logged episode, with all that its replays share."""

import math
from time import perf_counter
from typing import Any

import numpy as np

from bidreplay.market.recipe import recipe_for
from bidreplay.method import conformal, prices, truth
from bidreplay.method.auctions import Auctions, cost_of_winning_all
from bidreplay.method.bins import assign_bins
from bidreplay.method.calibration import (
    BinRows,
    Calibration,
    Recipe,
    leave_uncalibrated,
    split_bins,
)
from bidreplay.method.history import cost_per_conversion
from bidreplay.method.streams import stream
from bidreplay.settings.config import Config

Row = dict[str, Any]


class LoggedEpisode:
    """One campaign in one test period, with its true rates, budget and target."""

    def __init__(
        self,
        campaign: str,
        period: str,
        auctions: Auctions,
        calibration: Calibration | None,
        config: Config,
        *,
        budget: float | None = None,
        target_cpa: float | None = None,
        category: int = 0,
        recipe: Recipe | None = None,
    ) -> None:
        self.campaign, self.period, self.category = campaign, period, category
        self.config, self.recipe = config, recipe or recipe_for(config)
        self.auctions, self.price_model = auctions, None
        self._row = episode_row(campaign, period, "test", auctions)
        if self._row["missing_prices"]:
            own = calibration.price_evidence if calibration else prices.NO_EVIDENCE
            self.price_model = prices.fit_prices(auctions, self.recipe.rule, own, self.recipe.lent)
            self.auctions = auctions = self._draw_prices(0)
        self.budget, target_cpa = self._terms(budget, target_cpa, calibration)
        self.has_target = not math.isnan(target_cpa)
        # Bidders turn rates into money by it, so with no target they get one that does not bind.
        self.target_cpa = target_cpa if self.has_target else 2 * self._usual_cpa(calibration) or 1.0
        self.own_bins: BinRows | None = None
        if calibration is None:
            calibration, self.own_bins = leave_uncalibrated(auctions, self.recipe, self.target_cpa)
        self.calibration = calibration

        assign_bins(calibration.edges, auctions.pcvr[:0])  # compiles outside the timing
        before = perf_counter()
        self.bins = assign_bins(calibration.edges, auctions.pcvr)
        self.binning_seconds = (perf_counter() - before) / len(auctions)

        _, cells = split_bins(self.bins, auctions.field, len(calibration.edges) + 1)
        bounded, scored = str(config.calibration.truth), str(config.evaluation.truth)
        rates, self.unlabelled_bins = {}, 0
        readings = truth.FROM_LABELS if scored in truth.FROM_LABELS else ()
        for source in {bounded, scored, *readings}:
            evidence = truth.outcomes(auctions, source, config.seed, campaign, period)
            rates[source], unlabelled = truth.true_rates(
                auctions.pcvr, evidence, cells, source, truth.maturity_of(auctions, source)
            )
            self.unlabelled_bins = max(self.unlabelled_bins, unlabelled)
        self.true_rates, self.bounded_rates = rates[scored], rates[bounded]
        # Flat and shaped rates err in opposite ways, so a verdict must hold under both.
        self.readings = {"flat": rates["observed"], "shaped": rates["shaped"]} if readings else {}
        self.thin = truth.thinly_labelled(auctions, cells) if readings else None

    def auctions_in(self, repetition: int) -> Auctions:
        """Each repetition draws the missing prices again."""
        return self._draw_prices(repetition) if repetition and self.price_model else self.auctions

    def _draw_prices(self, repetition: int) -> Auctions:
        assert self.price_model is not None
        random = stream(self.config.seed, self.campaign, self.period, "prices", repetition)
        return self.price_model.complete(random)

    def _terms(
        self, budget: float | None, target_cpa: float | None, calibration: Calibration | None
    ) -> tuple[float, float]:
        settings, auctions = self.config.campaigns, self.auctions
        if settings.budget_share is not None:
            budget = settings.budget_share * cost_of_winning_all(auctions, self.recipe.rule)
        elif settings.budget is not None:
            budget = settings.budget
        if settings.target_cpa_share is not None:
            target_cpa = settings.target_cpa_share * self._usual_cpa(calibration)
        elif settings.target_cpa is not None:
            target_cpa = settings.target_cpa
        assert budget is not None
        return float(budget), math.nan if target_cpa is None else float(target_cpa)

    def _usual_cpa(self, calibration: Calibration | None) -> float:
        if calibration:
            return calibration.history.cost_per_conversion
        return cost_per_conversion(self.auctions, self.auctions.pcvr, self.recipe.rule)

    def coverage(self, key: int) -> Row:
        """Over all the period's auctions, as in the paper, even where a sample is replayed."""
        pcvr = self.auctions.pcvr
        adjustment = self.calibration.adjustment(self.bins, self.auctions.field, key)
        covered = conformal.coverage(self.bounded_rates, pcvr, adjustment)
        same_truth = self.true_rates is self.bounded_rates
        return {
            "coverage": covered,
            "target": 1 - self.config.calibration.alpha,
            "scored_coverage": (
                covered if same_truth else conformal.coverage(self.true_rates, pcvr, adjustment)
            ),
            "uncalibrated": self.calibration.rows == 0,
        }

    def row(self) -> Row:
        """The episode's row in the `episodes` table."""
        calibration = self.calibration
        return self._row | {
            "mean_price": float(self.auctions.finite_price.mean()),
            "unlabelled_bins": self.unlabelled_bins,
            "pcvr_shift": calibration.pcvr_shift(self.auctions.pcvr) if calibration.rows else None,
        }


def episode_row(campaign: str, period: str, role: str, auctions: Auctions) -> dict[str, Any]:
    known = ~np.isnan(auctions.price)
    won = auctions.won
    if won is None and auctions.bid is not None and auctions.pctr is None:
        won = auctions.bid >= auctions.price
    elif won is None and auctions.bid is not None and auctions.pctr is not None:
        won = 1000 * auctions.bid * auctions.pctr >= auctions.price
    return {
        "campaign": campaign,
        "period": period,
        "role": role,
        "rows": len(auctions),
        "mean_price": float(auctions.price.mean(where=known)) if known.any() else None,
        "missing_prices": len(known) - int(np.count_nonzero(known)),
        "logged_wins": None if won is None else int(np.count_nonzero(won)),
        "mean_pcvr": float(auctions.pcvr.mean()),
        "mean_pctr": None if auctions.pctr is None else float(auctions.pctr.mean()),
        **truth.label_totals(auctions),
    }
