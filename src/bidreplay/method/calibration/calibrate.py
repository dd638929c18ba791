"""Calibrating one campaign: from its past auctions to its bins, bounds and history."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration.bin_table import BinRows, bin_table, cell_averages
from bidreplay.method.calibration.design import Trial
from bidreplay.method.calibration.model import Calibration, CalibrationParameters
from bidreplay.method.calibration.recalibration import fit_curve
from bidreplay.method.conformal import adaptive, sampling_error
from bidreplay.method.conformal.adjustment import Bounds, miscoverage
from bidreplay.method.conformal.bins import (
    ROWS_PER_BIN,
    assign_bins,
    bin_edges,
    in_order,
    supported_bins,
)
from bidreplay.method.conformal.bounds import ConformalScores
from bidreplay.method.history.sample import NO_HISTORY, History, summarise_history, without_history
from bidreplay.method.landscape.censored_prices import CensoringIntervals
from bidreplay.method.landscape.win_rates import ENOUGH_ROWS, fit_landscape
from bidreplay.method.objective import Objective
from bidreplay.method.orders import sizes
from bidreplay.method.orders.correction import (
    NO_CURVES,
    OrderCorrection,
    fit_correction,
)
from bidreplay.method.outcome import truth
from bidreplay.method.predictions import predicted_by
from bidreplay.method.streams import sample_in_order, stream
from bidreplay.method.weights import Runs, as_effective_rows, effective_rows, product

_SHIFT_QUANTILES = 20
_EFFECTIVE_ROWS_PER_BIN = 30  # the fewest, where a few heavy rows hold most of the weight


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
    names = [name for name in parameters.periods if name in periods]
    logged = {name: parameters.with_ticks(periods[name], name) for name in names}
    logged, mean_order = _with_order_sizes(logged)
    ages = np.array([parameters.periods[::-1].index(name) for name in names], float)
    observations = [
        truth.observe_rates(periods[name], parameters.truth, parameters.seed, campaign, name)
        for name in names
    ]
    rows = _Rows(
        campaign,
        Auctions.concatenate(list(logged.values())),
        np.concatenate(observations),
        np.arange(len(names)).repeat([len(part) for part in logged.values()]),
        parameters.decay**ages,
        mean_order,
        horizon if parameters.simultaneous else 1,
        next_maturity,
    )
    fits = [_fit(rows, model, parameters, with_curve) for model in parameters.models]
    true_gains = fits[0].true_gains
    if len(fits) > 1:  # each model's bins give their own, and the history must favour none
        true_gains = np.mean([fit.true_gains for fit in fits], axis=0)
    history, price_intervals, sample = _past_auctions(
        campaign, logged, true_gains, parameters, with_sample
    )
    calibrations = [
        replace(
            fit.calibration,
            history=_as_predicted(history, sample, model, mean_order),
            price_intervals=price_intervals,
        )
        for model, fit in enumerate(fits)
    ]
    return _together(calibrations, [fit.bin_rows for fit in fits], parameters.models)


class _Rows(NamedTuple):
    """A campaign's calibration periods, end to end, as every prediction model is given them."""

    campaign: str
    auctions: Auctions
    observations: np.ndarray
    period_of: np.ndarray  # each row
    period_weights: np.ndarray
    mean_order: float | None
    horizon: int
    next_maturity: float


class _Fit(NamedTuple):
    """One prediction model's part of a calibration."""

    calibration: Calibration  # with no history yet
    bin_rows: BinRows
    true_gains: np.ndarray


def _fit(rows: _Rows, model: str, parameters: CalibrationParameters, with_curve: bool) -> _Fit:
    campaign, pooled, observations, period_of, period_weights, mean_order, horizon, _ = rows
    pooled = predicted_by(pooled, parameters.models.index(model), mean_order)
    predicted = pooled.predicted_gains
    decay = period_weights[period_of] if parameters.decay < 1 else None
    weights = product(decay, as_effective_rows(pooled.auctions_per_row))
    observed_weights = truth.weights_of(pooled, parameters.truth)

    ordered = in_order(predicted, pooled.auctions_per_row)
    conversions = None
    if parameters.truth == "observed":
        conversions = float(
            np.nansum(observations * (1 if observed_weights is None else observed_weights))
        )
    edges = _edges(*ordered, parameters, conversions)
    bin_count = len(edges) + 1
    bins = assign_bins(edges, predicted)
    fields, cells = split_bins(bins, pooled.field, bin_count)
    size = max(len(fields), 1) * bin_count

    true_gains, _ = truth.true_gains(
        pooled, observations, period_of * size + cells, parameters.truth
    )
    next_means = None
    if parameters.sampling_error and parameters.truth != "column":
        next_means = sampling_error.predict_gains(
            pooled,
            observations,
            true_gains,
            parameters.truth,
            sampling_error.Grouping(cells, size, period_of, period_weights),
            rows.next_maturity,
        )
    correction = None if mean_order is None else fit_correction(pooled, mean_order, decay)
    if correction:
        true_gains = true_gains * correction.factors
        if next_means:
            of_cells = sampling_error.cell_means(correction.factors, predicted, cells, size)
            next_means = next_means.scaled(of_cells, correction.factors)

    order_errors = correction.log_errors if correction else None
    conformal_scores = ConformalScores(
        predicted, true_gains, cells, bin_count, size, weights, next_means, order_errors
    )
    keys, alpha, widening = parameters.bounds_keys, parameters.alpha, 0.0
    if model in parameters.adaptive_levels:
        alpha, widening = adaptive.as_bound(parameters.adaptive_levels[model], alpha)
    bounds = [
        conformal_scores.bounds(
            _sampled_rows(len(pooled), key, parameters.seed, campaign),
            miscoverage(alpha, min(key.horizon or horizon, horizon)),
            split=len(fields) > 0,
        )
        for key in keys
    ]
    if widening:
        more = widening * np.resize(
            cell_averages(bins, true_gains, pooled), len(bounds[0].adjustment)
        )
        bounds = [replace(bound, adjustment=bound.adjustment + more) for bound in bounds]

    maturity = truth.maturity_of(pooled, parameters.truth)
    calibration = Calibration(
        edges=edges,
        fields=fields,
        adjustments=np.array([bound.adjustment.reshape(-1, bin_count) for bound in bounds]),
        curve=fit_curve(pooled.pcvr, observations, product(decay, observed_weights), maturity)
        if with_curve
        else np.empty((2, 0)),
        quantiles=_pcvr_quantiles(pooled, ordered),
        history=NO_HISTORY,
        horizon=horizon,
        rows=len(pooled),
        mean_order=mean_order,
        order_curves=correction.curves if correction else NO_CURVES,
        largest_gain=_largest_gain(pooled, correction),
    )
    bin_rows = bin_table(calibration, keys, bounds, pooled, true_gains, cells)
    return _Fit(calibration, bin_rows, true_gains)


def _as_predicted(
    history: History, sample: Auctions | None, model: int, mean_order: float | None
) -> History:
    """Return the history with one model's predictions of the rows in its sample."""
    if sample is None:
        return history
    rows = predicted_by(sample, model, mean_order)
    return replace(history, pcvr=rows.pcvr, order_size=rows.order_size)


def _together(
    calibrations: Sequence[Calibration], tables: Sequence[BinRows], models: Sequence[str]
) -> tuple[Calibration, BinRows]:
    """Return the models' calibrations as one, and their rows of `bins` as one table."""
    if len(models) == 1:
        return calibrations[0], tables[0]
    table = {name: np.concatenate([part[name] for part in tables]) for name in tables[0]}
    table["model"] = np.array(models, object).repeat([len(part["bin"]) for part in tables])
    others = dict(zip(models[1:], calibrations[1:], strict=True))
    return replace(calibrations[0], other_models=others), table


def _with_order_sizes(periods: dict[str, Auctions]) -> tuple[dict[str, Auctions], float | None]:
    """Return the periods with their order sizes, and their mean order, if they buy revenue."""
    if not any(auctions.buys_revenue for auctions in periods.values()):
        return periods, None
    mean = sizes.mean_order(Auctions.concatenate(list(periods.values())))
    return {name: sizes.with_order_sizes(periods[name], mean)[0] for name in periods}, mean


def _largest_gain(auctions: Auctions, correction: OrderCorrection | None) -> float:
    if auctions.order_size is None:
        return 1.0
    return float((auctions.order_size * (correction.factors if correction else 1)).max())


def _past_auctions(
    campaign: str,
    periods: Mapping[str, Auctions],
    true_gains: np.ndarray,
    parameters: CalibrationParameters,
    with_sample: bool,
) -> tuple[History, CensoringIntervals, Auctions | None]:
    """Return the history with censored prices imputed, some censoring intervals, and its rows."""
    rule, parts, rates = parameters.rule, [], []
    samples = {
        name: CensoringIntervals.of(auctions, rule).sample(ENOUGH_ROWS)
        for name, auctions in periods.items()
        if auctions.won is not None
    }
    for name, auctions in periods.items():
        period_rates, true_gains = true_gains[: len(auctions)], true_gains[len(auctions) :]
        runs = Runs.of(auctions, parameters.ticks, parameters.calendar, name)
        rates.append(period_rates[runs.rows] if runs else period_rates)
        if samples:
            others = CensoringIntervals.concatenate(
                [samples[key] for key in samples if key != name]
            )
            landscape = fit_landscape(auctions, rule, others, parameters.pooled_price_prior)
            parts.append(landscape.impute(stream(parameters.seed, campaign, name, "prices"), runs))
        else:
            parts.append(runs.split(auctions) if runs else auctions)
    history, rows = summarise_history(
        parts, np.concatenate(rates), rule, parameters.ticks, with_sample
    )
    return history, CensoringIntervals.concatenate(list(samples.values())).sample(ENOUGH_ROWS), rows


def leave_uncalibrated(
    auctions: Auctions, parameters: CalibrationParameters, objective: Objective
) -> tuple[Calibration, BinRows]:
    """Stand in for a campaign with no calibration rows: bin its test pcvr, and adjust by 0."""
    made = [
        _stand_in(predicted_by(auctions, model, objective.mean_order), parameters, objective)
        for model in range(len(parameters.models))
    ]
    return _together([one for one, _ in made], [table for _, table in made], parameters.models)


def _stand_in(
    auctions: Auctions, parameters: CalibrationParameters, objective: Objective
) -> tuple[Calibration, BinRows]:
    ordered = in_order(auctions.predicted_gains, auctions.auctions_per_row)
    conversions = np.sort(auctions.pcvr).sum() if parameters.truth == "observed" else None
    edges = _edges(*ordered, parameters, conversions)
    keys, bin_count = parameters.bounds_keys, len(edges) + 1
    calibration = Calibration(
        edges=edges,
        fields=np.empty(0, np.int64),
        adjustments=np.zeros((len(keys), 1, bin_count)),
        curve=np.empty((2, 0)),
        quantiles=_pcvr_quantiles(auctions, ordered),
        history=without_history(auctions, objective.target_cost, parameters.rule),
        horizon=1,
        rows=0,
        mean_order=objective.mean_order,
        largest_gain=_largest_gain(auctions, None),
    )
    nothing = np.zeros(bin_count, np.int64)
    bounds = [Bounds(nothing.astype(float), nothing.astype(bool), nothing)] * len(keys)
    unknown = np.full(len(auctions), np.nan)
    unlabelled = replace(auctions, conversion=None)
    bins = assign_bins(edges, auctions.predicted_gains)
    return calibration, bin_table(calibration, keys, bounds, unlabelled, unknown, bins)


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


def _pcvr_quantiles(
    auctions: Auctions, ordered_gains: tuple[np.ndarray, np.ndarray | None]
) -> np.ndarray:
    ordered, weights = ordered_gains
    if auctions.buys_revenue:
        ordered, weights = in_order(auctions.pcvr, auctions.auctions_per_row)
    edges = np.concatenate([bin_edges(ordered, _SHIFT_QUANTILES, weights), ordered[-1:]])
    rows_up_to = ordered.searchsorted(edges, side="right")
    counts = rows_up_to if weights is None else np.cumsum(weights)[rows_up_to - 1]
    return np.array([edges, counts / counts[-1]])
