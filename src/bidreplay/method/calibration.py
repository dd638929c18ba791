"""Calibrating one campaign: from its past auctions to all that a replay may know of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from bidreplay.method import conformal, sampling_error, truth
from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.bins import assign_bins, bin_edges, supported_bins
from bidreplay.method.design import Trial
from bidreplay.method.history import History, summarise_history, without_history
from bidreplay.method.landscape import ENOUGH_ROWS, NO_INTERVALS, CensoringIntervals, fit_landscape
from bidreplay.method.levels import USUAL_SPREADS
from bidreplay.method.recalibration import fit_curve, recalibrate
from bidreplay.method.streams import sample_in_order, stream

_SHIFT_QUANTILES = 20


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
    widening: float = 0.0  # see `adaptive.as_bound`
    spreads: tuple[float, float] = USUAL_SPREADS  # see `levels.day_to_day`
    pooled_price_prior: CensoringIntervals = NO_INTERVALS  # for campaigns with very few rows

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
    """One campaign's bins and bounds."""

    edges: np.ndarray
    fields: np.ndarray  # the sorted hashes of the field values that were seen
    adjustments: np.ndarray  # by bounds key, field and bin; the last field is all fields pooled
    curve: np.ndarray  # see `recalibration.fit_curve`
    quantiles: np.ndarray  # rows of pcvr edges and the share of rows up to each
    history: History
    horizon: int  # the T of a simultaneous guarantee, else 1
    rows: int
    price_intervals: CensoringIntervals = NO_INTERVALS  # a sample, for thin test periods

    def adjustment(
        self, bins: np.ndarray, field: np.ndarray | None = None, key: int = 0
    ) -> np.ndarray:
        """Return each row's adjustment d. A field value that is new takes its whole bin's."""
        if field is None or not len(self.fields):
            return self.adjustments[key, -1][bins]
        position = np.searchsorted(self.fields, field)
        known = self.fields[np.minimum(position, len(self.fields) - 1)] == field
        return self.adjustments[key, np.where(known, position, -1), bins]

    def adjusted(self, pcvr: np.ndarray) -> np.ndarray:
        """Return the upper bound pcvr + d, clipped to [0, 1]."""
        pcvr = np.asarray(pcvr, float)
        return np.clip(pcvr + self.adjustment(assign_bins(self.edges, pcvr)), 0, 1)

    def recalibrated(self, pcvr: np.ndarray) -> np.ndarray:
        return recalibrate(np.asarray(pcvr, float), self.curve)

    def pcvr_shift(self, pcvr: np.ndarray) -> float:
        """Return the Kolmogorov-Smirnov distance of `pcvr` from calibration's, from 0 to 1."""
        edges, shares = self.quantiles
        bins = np.bincount(assign_bins(edges, pcvr), minlength=len(edges) + 1)
        return float(np.abs(np.cumsum(bins)[:-1] / len(pcvr) - shares).max())


BinRows = dict[str, np.ndarray]


def split_bins(
    bins: np.ndarray, field: np.ndarray | None, bin_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct field values, and each row's cell: its bin, split by field."""
    if field is None:
        return np.empty(0, np.int64), bins
    fields, position = np.unique(field, return_inverse=True)
    return fields, position * bin_count + bins


def calibrate_campaign(
    campaign: str,
    periods: Mapping[str, Auctions],
    parameters: CalibrationParameters,
    *,
    horizon: int = 1,
    next_maturity: float = 1.0,
    with_curve: bool = True,
    with_sample: bool = True,
) -> tuple[Calibration, BinRows]:
    """Calibrate, and describe the bins.

    `horizon` is the campaign's longest test episode, and `next_maturity` the mean maturity of its
    youngest test period's labels.
    """
    newest_first = list(reversed(parameters.periods))
    names = [name for name in reversed(newest_first) if name in periods]
    parts, price_intervals = _impute_prices(
        campaign, {name: periods[name] for name in names}, parameters
    )
    pooled = Auctions.concatenate(parts)
    period_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    period_weights = parameters.decay ** np.array(
        [newest_first.index(name) for name in names], float
    )
    weights = period_weights[period_of] if parameters.decay < 1 else None
    observations = np.concatenate(
        [
            truth.observe_rates(periods[name], parameters.truth, parameters.seed, campaign, name)
            for name in names
        ]
    )

    sorted_pcvr = np.sort(pooled.pcvr)
    labelled = parameters.truth == "observed"
    edges = _edges(sorted_pcvr, parameters, float(np.nansum(observations)) if labelled else None)
    bin_count = len(edges) + 1
    bins = assign_bins(edges, pooled.pcvr)
    fields, cells = split_bins(bins, pooled.field, bin_count)
    size = max(len(fields), 1) * bin_count
    maturity = truth.maturity_of(pooled, parameters.truth)
    true_rates, _ = truth.true_rates(
        pooled.pcvr, observations, period_of * size + cells, parameters.truth, maturity
    )

    next_means = None
    if parameters.sampling_error and parameters.truth != "column":
        next_means = sampling_error.predict_means(
            observations,
            true_rates,
            cells,
            size,
            period_of,
            period_weights,
            labelled,
            maturity,
            next_maturity,
        )
    horizon = horizon if parameters.simultaneous else 1
    conformal_scores = _ConformalScores(
        pooled.pcvr, true_rates, cells, bin_count, size, weights, next_means
    )
    keys = parameters.bounds_keys
    bounds = [
        conformal_scores.bounds(
            _sampled_rows(len(pooled), key, parameters.seed, campaign),
            conformal.miscoverage(parameters.alpha, min(key.horizon or horizon, horizon)),
            split=len(fields) > 0,
        )
        for key in keys
    ]
    if parameters.widening:
        rates = np.bincount(bins, true_rates) / np.bincount(bins)
        widening = parameters.widening * np.resize(rates, len(bounds[0].adjustment))
        bounds = [replace(bound, adjustment=bound.adjustment + widening) for bound in bounds]
    calibration = Calibration(
        edges=edges,
        fields=fields,
        adjustments=np.stack([bound.adjustment.reshape(-1, bin_count) for bound in bounds]),
        curve=fit_curve(pooled.pcvr, observations, weights, maturity)
        if with_curve
        else np.empty((2, 0)),
        quantiles=_pcvr_quantiles(sorted_pcvr),
        history=summarise_history(
            parts, pooled, true_rates, parameters.rule, parameters.ticks, with_sample
        ),
        horizon=horizon,
        rows=len(pooled),
        price_intervals=price_intervals,
    )
    return calibration, _bin_rows(calibration, keys, bounds, pooled, true_rates, cells)


def _impute_prices(
    campaign: str, periods: Mapping[str, Auctions], parameters: CalibrationParameters
) -> tuple[list[Auctions], CensoringIntervals]:
    """Return the periods with their censored prices imputed, and a sample of their intervals."""
    if next(iter(periods.values())).won is None:
        return list(periods.values()), NO_INTERVALS
    rule = parameters.rule
    samples = {
        name: CensoringIntervals.of(auctions, rule).sample(ENOUGH_ROWS)
        for name, auctions in periods.items()
    }
    imputed = []
    for name, auctions in periods.items():
        others = CensoringIntervals.concatenate([samples[key] for key in samples if key != name])
        landscape = fit_landscape(auctions, rule, others, parameters.pooled_price_prior)
        imputed.append(landscape.impute(stream(parameters.seed, campaign, name, "prices")))
    return imputed, CensoringIntervals.concatenate(list(samples.values())).sample(ENOUGH_ROWS)


def leave_uncalibrated(
    auctions: Auctions, parameters: CalibrationParameters, target_cpa: float
) -> tuple[Calibration, BinRows]:
    """Stand in for a campaign with no calibration rows: bin its test pcvr, and adjust by 0."""
    ordered = np.sort(auctions.pcvr)
    edges = _edges(ordered, parameters, ordered.sum() if parameters.truth == "observed" else None)
    keys, bin_count = parameters.bounds_keys, len(edges) + 1
    calibration = Calibration(
        edges=edges,
        fields=np.empty(0, np.int64),
        adjustments=np.zeros((len(keys), 1, bin_count)),
        curve=np.empty((2, 0)),
        quantiles=_pcvr_quantiles(ordered),
        history=without_history(auctions, target_cpa, parameters.rule),
        horizon=1,
        rows=0,
    )
    nothing = np.zeros(bin_count, np.int64)
    bounds = [conformal.Bounds(nothing.astype(float), nothing.astype(bool), nothing)] * len(keys)
    unknown = np.full(len(auctions), np.nan)
    unlabelled = Auctions(auctions.pcvr, auctions.price)
    bins = assign_bins(edges, auctions.pcvr)
    return calibration, _bin_rows(calibration, keys, bounds, unlabelled, unknown, bins)


@dataclass(frozen=True)
class _ConformalScores:
    """The calibration rows, from which each trial of a design takes its own bounds."""

    pcvr: np.ndarray
    true_rates: np.ndarray
    cells: np.ndarray
    bin_count: int
    size: int
    weights: np.ndarray | None
    next_means: sampling_error.NextMeans | None

    def bounds(self, rows: np.ndarray | slice, beta: Fraction, split: bool) -> conformal.Bounds:
        pcvr, cells = self.pcvr[rows], self.cells[rows]
        weights = None if self.weights is None else self.weights[rows]
        scores = self.true_rates[rows] - pcvr
        bounds = conformal.conformal_bounds(scores, cells, self.size, beta, weights)
        adjustment = bounds.adjustment
        if self.next_means is not None:
            offsets = self.next_means.centres[rows] - pcvr
            adjustment = sampling_error.widened_adjustment(
                offsets, cells, self.next_means, beta, weights
            )
        if split:
            bins = cells % self.bin_count
            whole = conformal.conformal_bounds(scores, bins, self.bin_count, beta, weights)
            fallback = np.resize(whole.adjustment, self.size)
            adjustment = np.append(
                np.where(bounds.rows > 0, adjustment, fallback), whole.adjustment
            )
        return conformal.Bounds(adjustment, bounds.guaranteed, bounds.rows)


def _sampled_rows(rows: int, key: Trial, seed: int, campaign: str) -> np.ndarray | slice:
    if key.calibration_size is None:
        return slice(None)
    random = stream(seed, campaign, "", f"calibration rows {key.calibration_size}", key.repetition)
    return sample_in_order(rows, key.calibration_size, random)


def _edges(
    ordered: np.ndarray, parameters: CalibrationParameters, conversions: float | None
) -> np.ndarray:
    return bin_edges(ordered, parameters.bins or supported_bins(len(ordered), conversions))


def _pcvr_quantiles(ordered: np.ndarray) -> np.ndarray:
    edges = np.append(bin_edges(ordered, _SHIFT_QUANTILES), ordered[-1])
    return np.stack([edges, np.searchsorted(ordered, edges, side="right") / len(ordered)])


def _bin_rows(
    calibration: Calibration,
    keys: list[Trial],
    bounds: list[conformal.Bounds],
    auctions: Auctions,
    true_rates: np.ndarray,
    cells: np.ndarray,
) -> BinRows:
    """Return the campaign's part of the `bins` table."""
    counts = np.bincount(cells)
    filled = np.flatnonzero(counts)
    field, bins = np.divmod(filled, len(calibration.edges) + 1)
    limits = np.concatenate([[0.0], calibration.edges, [1.0]])
    labels, conversions = np.zeros(len(counts), np.int64), np.zeros(len(counts))
    if auctions.conversion is not None:
        labels, conversions = truth.totals(cells, auctions.conversion, len(counts))
    shared = {
        "field": calibration.fields[field] if len(calibration.fields) else np.zeros_like(field),
        "bin": bins,
        "lower": limits[bins],
        "upper": limits[bins + 1],
        "mean_pcvr": np.bincount(cells, auctions.pcvr)[filled] / counts[filled],
        "true_rate": np.bincount(cells, true_rates)[filled] / counts[filled],
        "labels": labels[filled],
        "conversions": conversions[filled],
        "uncalibrated": np.full(len(filled), calibration.rows == 0),
    }
    table = {name: np.concatenate([column] * len(keys)) for name, column in shared.items()}
    for name in ("rows", "adjustment", "guaranteed"):
        table[name] = np.concatenate([getattr(bound, name)[filled] for bound in bounds])
    if keys != [Trial()]:
        for name, values in zip(Trial._fields, zip(*keys, strict=True), strict=True):
            if None not in values:
                table[name] = np.repeat(values, len(filled))
    return table
