"""A campaign's calibration: all that a replay may know of its past. `calibrate` makes it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.calendar import Calendar
from bidreplay.method.calibration.corrections import corrected_rates, order_factors
from bidreplay.method.calibration.design import Trial
from bidreplay.method.conformal.bins import (
    assign_bins,
    places_among,
)
from bidreplay.method.history.level_model import LevelModel
from bidreplay.method.history.sample import History
from bidreplay.method.landscape.censored_prices import NO_INTERVALS, CensoringIntervals
from bidreplay.method.orders.correction import NO_CURVES

_FIRST_MODEL = "pcvr"  # `settings.columns.PCVR`, which method/ may not import


@dataclass(frozen=True)
class CalibrationParameters:
    """How to calibrate. They are the same for every campaign of a run."""

    periods: Sequence[str]  # oldest first
    truth: str
    bins: int | None  # None: as many as the rows support
    alpha: float
    simultaneous: bool
    sampling_error: bool
    decay: float
    trials: Sequence[Trial]
    rule: AuctionRule
    ticks: int
    seed: int
    forecasts_volume: bool = False
    calendar: Calendar = dataclasses.field(default_factory=Calendar)
    usual_auctions: float | None = None  # in an episode: the forecast for a new campaign
    models: Sequence[str] = (_FIRST_MODEL,)  # the prediction models, as in `Auctions.model_rates`
    # Each model's miscoverage level in place of alpha, if a nightly run adapts it.
    adaptive_levels: Mapping[str, float] = dataclasses.field(default_factory=dict)
    level_model: LevelModel = dataclasses.field(default_factory=LevelModel)
    pooled_price_prior: CensoringIntervals = NO_INTERVALS  # for campaigns with very few rows

    def with_ticks(self, auctions: Auctions, period: str) -> Auctions:
        if not self.forecasts_volume:
            return auctions
        return self.calendar.with_clock_ticks(auctions, period, self.ticks)

    @cached_property
    def bounds_keys(self) -> list[Trial]:
        """The trials of a sampled design that need conformal bounds of their own."""
        return list(dict.fromkeys(trial.bounds_key(self.simultaneous) for trial in self.trials))

    def bounds_index(self, trial: Trial) -> int:
        """Return which of a calibration's sets of bounds a trial uses; the first if it has none."""
        return self._bounds_indexes.get(trial.bounds_key(self.simultaneous), 0)

    @cached_property
    def _bounds_indexes(self) -> dict[Trial, int]:
        return {key: index for index, key in enumerate(self.bounds_keys)}


@dataclass(frozen=True)
class Calibration:
    """One campaign's bins and bounds, for the prediction model `pcvr`."""

    edges: np.ndarray
    fields: np.ndarray  # the sorted hashes of the field values that were seen
    adjustments: np.ndarray  # by bounds key, field and bin; the last field is all fields pooled
    curve: np.ndarray  # see `recalibration.fit_curve`
    quantiles: np.ndarray  # rows of pcvr edges and the share of rows up to each
    history: History
    horizon: int  # the T of a simultaneous guarantee, else 1
    rows: int
    price_intervals: CensoringIntervals = NO_INTERVALS  # a sample, for thin test periods
    # The rest is for a campaign that buys revenue. Its bins and bounds are of gains.
    mean_order: float | None = None  # NaN if no row told
    order_curves: np.ndarray = dataclasses.field(default_factory=lambda: NO_CURVES)
    largest_gain: float = 1.0  # of a certain conversion
    other_models: Mapping[str, "Calibration"] = dataclasses.field(default_factory=dict)

    def of_model(self, name: str) -> "Calibration":
        return self if name == _FIRST_MODEL else self.other_models[name]

    @property
    def past_gains(self) -> np.ndarray:
        """The history's predicted gains; with several models, their mean."""
        gains = [model.history.predicted_gains for model in (self, *self.other_models.values())]
        return np.mean(gains, axis=0) if self.other_models else gains[0]

    @property
    def buys_revenue(self) -> bool:
        return self.mean_order is not None

    def adjustment(
        self, bins: np.ndarray, field: np.ndarray | None = None, key: int = 0
    ) -> np.ndarray:
        """Return each row's adjustment d. A field value that is new takes its whole bin's."""
        if field is None or not len(self.fields):
            return self.adjustments[key, -1][bins]
        return self.adjustments[key, places_among(self.fields, field), bins]

    def adjusted(
        self,
        gains: np.ndarray,
        bins: np.ndarray | None = None,
        field: np.ndarray | None = None,
        key: int = 0,
    ) -> np.ndarray:
        """Return the upper bound of predicted gains: for conversions, pcvr + d within [0, 1]."""
        bins = assign_bins(self.edges, gains) if bins is None else bins
        largest = np.maximum(gains, self.largest_gain) if self.buys_revenue else 1.0
        bounds = gains + self.adjustment(bins, field, key)
        return np.minimum(np.maximum(bounds, 0.0, out=bounds), largest, out=bounds)

    def recalibrated(self, pcvr: np.ndarray, order_size: np.ndarray | None = None) -> np.ndarray:
        """Return the gains, after the smooth corrections of the rate and of the order value."""
        rates = corrected_rates(pcvr, self.curve)
        if order_size is None:
            return rates
        return rates * order_size * order_factors(order_size, pcvr, self.order_curves)

    def pcvr_shift(self, pcvr: np.ndarray, weights: np.ndarray | None = None) -> float:
        """Return the Kolmogorov-Smirnov distance of `pcvr` from calibration's, from 0 to 1."""
        edges, shares = self.quantiles
        up_to = np.bincount(assign_bins(edges, pcvr), weights, len(edges) + 1).cumsum()
        return float(abs(up_to[:-1] / up_to[-1] - shares).max())
