"""Calibrating one campaign: from its past auctions to all that a replay may know of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from bidreplay.method import conformal, sampling_error, truth
from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.bins import (
    ROWS_PER_BIN,
    assign_bins,
    bin_edges,
    in_order,
    places_among,
    supported_bins,
)
from bidreplay.method.censored_prices import NO_INTERVALS, CensoringIntervals
from bidreplay.method.design import Trial
from bidreplay.method.history import History, summarise_history, without_history
from bidreplay.method.landscape import ENOUGH_ROWS, fit_landscape
from bidreplay.method.levels import USUAL_SPREADS
from bidreplay.method.recalibration import fit_curve, recalibrate
from bidreplay.method.streams import sample_in_order, stream
from bidreplay.method.weights import Runs, as_effective_rows, effective_rows, product

_SHIFT_QUANTILES = 20
_EFFECTIVE_ROWS_PER_BIN = 30  # the fewest, where a few heavy rows hold most of the weight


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
        return self.adjustments[key, places_among(self.fields, field), bins]

    def adjusted(self, pcvr: np.ndarray) -> np.ndarray:
        """Return the upper bound pcvr + d, clipped to [0, 1]."""
        pcvr = np.asarray(pcvr, float)
        return np.clip(pcvr + self.adjustment(assign_bins(self.edges, pcvr)), 0, 1)

    def recalibrated(self, pcvr: np.ndarray) -> np.ndarray:
        return recalibrate(np.asarray(pcvr, float), self.curve)

    def pcvr_shift(self, pcvr: np.ndarray, weights: np.ndarray | None = None) -> float:
        """Return the Kolmogorov-Smirnov distance of `pcvr` from calibration's, from 0 to 1."""
        edges, shares = self.quantiles
        bins = np.bincount(assign_bins(edges, pcvr), weights, minlength=len(edges) + 1)
        return float(np.abs(np.cumsum(bins)[:-1] / bins.sum() - shares).max())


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
    logged = {name: periods[name] for name in names}
    pooled = Auctions.concatenate(list(logged.values()))
    period_of = np.repeat(np.arange(len(names)), [len(part) for part in logged.values()])
    period_weights = parameters.decay ** np.array(
        [newest_first.index(name) for name in names], float
    )
    decay = period_weights[period_of] if parameters.decay < 1 else None
    weights = product(decay, as_effective_rows(pooled.auctions_per_row))
    observed_weights = truth.weights_of(pooled, parameters.truth)
    observations = np.concatenate(
        [
            truth.observe_rates(periods[name], parameters.truth, parameters.seed, campaign, name)
            for name in names
        ]
    )

    ordered, labelled = (
        in_order(pooled.pcvr, pooled.auctions_per_row),
        parameters.truth == "observed",
    )
    conversions = observations if observed_weights is None else observations * observed_weights
    edges = _edges(*ordered, parameters, float(np.nansum(conversions)) if labelled else None)
    bin_count = len(edges) + 1
    bins = assign_bins(edges, pooled.pcvr)
    fields, cells = split_bins(bins, pooled.field, bin_count)
    size = max(len(fields), 1) * bin_count
    maturity = truth.maturity_of(pooled, parameters.truth)
    true_rates, _ = truth.true_rates(
        pooled.pcvr,
        observations,
        period_of * size + cells,
        parameters.truth,
        maturity,
        observed_weights,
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
            observed_weights,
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
        rates = _means(bins, true_rates, pooled)
        widening = parameters.widening * np.resize(rates, len(bounds[0].adjustment))
        bounds = [replace(bound, adjustment=bound.adjustment + widening) for bound in bounds]
    history, price_intervals = _past_auctions(campaign, logged, true_rates, parameters, with_sample)
    calibration = Calibration(
        edges=edges,
        fields=fields,
        adjustments=np.stack([bound.adjustment.reshape(-1, bin_count) for bound in bounds]),
        curve=fit_curve(pooled.pcvr, observations, product(decay, observed_weights), maturity)
        if with_curve
        else np.empty((2, 0)),
        quantiles=_pcvr_quantiles(*ordered),
        history=history,
        horizon=horizon,
        rows=len(pooled),
        price_intervals=price_intervals,
    )
    return calibration, _bin_rows(calibration, keys, bounds, pooled, true_rates, cells)


def _past_auctions(
    campaign: str,
    periods: Mapping[str, Auctions],
    true_rates: np.ndarray,
    parameters: CalibrationParameters,
    with_sample: bool,
) -> tuple[History, CensoringIntervals]:
    """Return the history, with censored prices imputed, and a sample of the censoring intervals."""
    rule, parts, rates = parameters.rule, [], []
    samples = {
        name: CensoringIntervals.of(auctions, rule).sample(ENOUGH_ROWS)
        for name, auctions in periods.items()
        if auctions.won is not None
    }
    rates_by_period = np.split(true_rates, np.cumsum([len(part) for part in periods.values()]))
    for (name, auctions), period_rates in zip(periods.items(), rates_by_period, strict=False):
        runs = Runs.of(auctions, parameters.ticks)
        rates.append(period_rates[runs.rows] if runs else period_rates)
        if samples:
            others = CensoringIntervals.concatenate(
                [samples[key] for key in samples if key != name]
            )
            landscape = fit_landscape(auctions, rule, others, parameters.pooled_price_prior)
            parts.append(landscape.impute(stream(parameters.seed, campaign, name, "prices"), runs))
        else:
            parts.append(runs.split(auctions) if runs else auctions)
    history = summarise_history(parts, np.concatenate(rates), rule, parameters.ticks, with_sample)
    return history, CensoringIntervals.concatenate(list(samples.values())).sample(ENOUGH_ROWS)


def leave_uncalibrated(
    auctions: Auctions, parameters: CalibrationParameters, target_cpa: float
) -> tuple[Calibration, BinRows]:
    """Stand in for a campaign with no calibration rows: bin its test pcvr, and adjust by 0."""
    ordered = in_order(auctions.pcvr, auctions.auctions_per_row)
    conversions = ordered[0].sum() if parameters.truth == "observed" else None
    edges = _edges(*ordered, parameters, conversions)
    keys, bin_count = parameters.bounds_keys, len(edges) + 1
    calibration = Calibration(
        edges=edges,
        fields=np.empty(0, np.int64),
        adjustments=np.zeros((len(keys), 1, bin_count)),
        curve=np.empty((2, 0)),
        quantiles=_pcvr_quantiles(*ordered),
        history=without_history(auctions, target_cpa, parameters.rule),
        horizon=1,
        rows=0,
    )
    nothing = np.zeros(bin_count, np.int64)
    bounds = [conformal.Bounds(nothing.astype(float), nothing.astype(bool), nothing)] * len(keys)
    unknown = np.full(len(auctions), np.nan)
    unlabelled = replace(auctions, conversion=None)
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
    ordered: np.ndarray,
    weights: np.ndarray | None,
    parameters: CalibrationParameters,
    conversions: float | None,
) -> np.ndarray:
    rows = len(ordered)
    if weights is not None:
        rows = min(rows, int(effective_rows(weights) * ROWS_PER_BIN / _EFFECTIVE_ROWS_PER_BIN))
    return bin_edges(ordered, parameters.bins or supported_bins(rows, conversions), weights)


def _pcvr_quantiles(ordered: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    edges = np.append(bin_edges(ordered, _SHIFT_QUANTILES, weights), ordered[-1])
    rows_up_to = np.searchsorted(ordered, edges, side="right")
    counts = rows_up_to if weights is None else np.cumsum(weights)[rows_up_to - 1]
    return np.stack([edges, counts / counts[-1]])


def _means(cells: np.ndarray, values: np.ndarray, auctions: Auctions) -> np.ndarray:
    """Return the mean over the auctions of each cell that has any."""
    weights = auctions.auctions_per_row
    counts, sums = np.bincount(cells, weights), np.bincount(cells, product(values, weights))
    return sums[counts > 0] / counts[counts > 0]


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
        "mean_pcvr": _means(cells, auctions.pcvr, auctions),
        "true_rate": _means(cells, true_rates, auctions),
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
