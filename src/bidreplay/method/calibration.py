"""Calibrating one campaign: from its past auctions to all that a replay may know of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from bidreplay.method import conformal, prices, sampling_error, truth
from bidreplay.method.auctions import Auctions, Rule
from bidreplay.method.bins import assign_bins, bin_edges, supported_bins
from bidreplay.method.design import Trial
from bidreplay.method.history import History, summarise_history, without_history
from bidreplay.method.levels import USUAL_SPREADS
from bidreplay.method.recalibration import fit_curve, recalibrate
from bidreplay.method.streams import sample_in_order, stream

_SHIFT_QUANTILES = 20


@dataclass(frozen=True)
class Recipe:
    """How to calibrate: the same for every campaign of a run."""

    periods: Sequence[str]  # oldest first
    truth: str
    bins: int | None  # None: as many as the rows support
    alpha: float
    simultaneous: bool
    sampling_error: bool
    decay: float
    trials: Sequence[Trial]
    rule: Rule
    ticks: int
    seed: int
    next_maturity: float = 1.0  # of the youngest test period's labels
    widening: float = 0.0  # see `adaptive.as_bound`
    spreads: tuple[float, float] = USUAL_SPREADS
    # Evidence of other campaigns' prices, for a campaign that has next to none.
    lent: np.ndarray = field(default_factory=prices.NO_EVIDENCE.copy)

    @cached_property
    def bounds_keys(self) -> list[Trial]:
        return list(dict.fromkeys(trial.bounds_key(self.simultaneous) for trial in self.trials))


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
    price_evidence: np.ndarray = field(default_factory=prices.NO_EVIDENCE.copy)

    def adjustment(
        self, bins: np.ndarray, field: np.ndarray | None = None, key: int = 0
    ) -> np.ndarray:
        """d for each row. Field values that calibration never saw take the whole bin's."""
        if field is None or not len(self.fields):
            return self.adjustments[key, -1][bins]
        position = np.searchsorted(self.fields, field)
        known = self.fields[np.minimum(position, len(self.fields) - 1)] == field
        return self.adjustments[key, np.where(known, position, -1), bins]

    def adjusted(self, pcvr: np.ndarray) -> np.ndarray:
        """The upper bound pcvr + d, clipped to [0, 1]."""
        pcvr = np.asarray(pcvr, float)
        return np.clip(pcvr + self.adjustment(assign_bins(self.edges, pcvr)), 0, 1)

    def recalibrated(self, pcvr: np.ndarray) -> np.ndarray:
        return recalibrate(np.asarray(pcvr, float), self.curve)

    def pcvr_shift(self, pcvr: np.ndarray) -> float:
        """The largest gap between the distribution of `pcvr` and calibration's, from 0 to 1."""
        edges, shares = self.quantiles
        bins = np.bincount(assign_bins(edges, pcvr), minlength=len(edges) + 1)
        return float(np.abs(np.cumsum(bins)[:-1] / len(pcvr) - shares).max())


BinRows = dict[str, np.ndarray]


def split_bins(
    bins: np.ndarray, field: np.ndarray | None, bin_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct field values, and each row's cell: its bin, split by field."""
    if field is None:
        return np.empty(0, np.int64), bins
    fields, position = np.unique(field, return_inverse=True)
    return fields, position * bin_count + bins


def calibrate_campaign(
    campaign: str,
    periods: Mapping[str, Auctions],
    recipe: Recipe,
    *,
    horizon: int = 1,
    with_curve: bool = True,
    with_sample: bool = True,
) -> tuple[Calibration, BinRows]:
    """Calibrate, and describe the bins. `horizon` is the campaign's longest test episode."""
    ages = list(reversed(recipe.periods))
    names = [name for name in reversed(ages) if name in periods]
    parts, price_evidence = _with_prices(campaign, {name: periods[name] for name in names}, recipe)
    pooled = Auctions.pool(parts)
    period_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    period_weights = recipe.decay ** np.array([ages.index(name) for name in names], float)
    weights = period_weights[period_of] if recipe.decay < 1 else None
    evidence = np.concatenate(
        [truth.outcomes(periods[n], recipe.truth, recipe.seed, campaign, n) for n in names]
    )

    ordered = np.sort(pooled.pcvr)
    labelled = recipe.truth == "observed"
    edges = _edges(ordered, recipe, float(np.nansum(evidence)) if labelled else None)
    bin_count = len(edges) + 1
    bins = assign_bins(edges, pooled.pcvr)
    fields, cells = split_bins(bins, pooled.field, bin_count)
    size = max(len(fields), 1) * bin_count
    maturity = truth.maturity_of(pooled, recipe.truth)
    true_rates, _ = truth.true_rates(
        pooled.pcvr, evidence, period_of * size + cells, recipe.truth, maturity
    )

    next_means = None
    if recipe.sampling_error and recipe.truth != "column":
        next_means = sampling_error.predict_means(
            evidence,
            true_rates,
            cells,
            size,
            period_of,
            period_weights,
            labelled,
            maturity,
            recipe.next_maturity,
        )
    horizon = horizon if recipe.simultaneous else 1
    scorer = _Scorer(pooled.pcvr, true_rates, cells, bin_count, size, weights, next_means)
    keys = recipe.bounds_keys
    bounds = [
        scorer.bounds(
            _sampled_rows(len(pooled), key, recipe.seed, campaign),
            conformal.miscoverage(recipe.alpha, min(key.horizon or horizon, horizon)),
            split=len(fields) > 0,
        )
        for key in keys
    ]
    if recipe.widening:
        rates = np.bincount(bins, true_rates) / np.bincount(bins)
        more = recipe.widening * np.resize(rates, len(bounds[0].adjustment))
        bounds = [replace(own, adjustment=own.adjustment + more) for own in bounds]
    calibration = Calibration(
        edges=edges,
        fields=fields,
        adjustments=np.stack([b.adjustment.reshape(-1, bin_count) for b in bounds]),
        curve=fit_curve(pooled.pcvr, evidence, weights, maturity)
        if with_curve
        else np.empty((2, 0)),
        quantiles=_quantiles(ordered),
        history=summarise_history(
            parts, pooled, true_rates, recipe.rule, recipe.ticks, with_sample
        ),
        horizon=horizon,
        rows=len(pooled),
        price_evidence=price_evidence,
    )
    return calibration, _describe(calibration, keys, bounds, pooled, true_rates, cells)


def _with_prices(
    campaign: str, periods: Mapping[str, Auctions], recipe: Recipe
) -> tuple[list[Auctions], np.ndarray]:
    """The periods with their missing prices drawn, and a sample of what they showed."""
    if next(iter(periods.values())).won is None:
        return list(periods.values()), prices.NO_EVIDENCE
    shown = {
        name: prices.sample(prices.evidence(own, recipe.rule), prices.ENOUGH_ROWS)
        for name, own in periods.items()
    }
    parts = []
    for name, own in periods.items():
        rest = np.hstack([prices.NO_EVIDENCE, *(shown[other] for other in shown if other != name)])
        model = prices.fit_prices(own, recipe.rule, rest, recipe.lent)
        parts.append(model.complete(stream(recipe.seed, campaign, name, "prices")))
    return parts, prices.sample(np.hstack(list(shown.values())), prices.ENOUGH_ROWS)


def leave_uncalibrated(
    auctions: Auctions, recipe: Recipe, target_cpa: float
) -> tuple[Calibration, BinRows]:
    """For a campaign with no calibration rows: d = 0, and bins from the episode's own pcvr."""
    ordered = np.sort(auctions.pcvr)
    edges = _edges(ordered, recipe, ordered.sum() if recipe.truth == "observed" else None)
    keys, bin_count = recipe.bounds_keys, len(edges) + 1
    calibration = Calibration(
        edges=edges,
        fields=np.empty(0, np.int64),
        adjustments=np.zeros((len(keys), 1, bin_count)),
        curve=np.empty((2, 0)),
        quantiles=_quantiles(ordered),
        history=without_history(auctions, target_cpa, recipe.rule),
        horizon=1,
        rows=0,
    )
    nothing = np.zeros(bin_count, np.int64)
    bounds = [conformal.Bounds(nothing.astype(float), nothing.astype(bool), nothing)] * len(keys)
    unknown = np.full(len(auctions), np.nan)
    unlabelled = Auctions(auctions.pcvr, auctions.price)
    bins = assign_bins(edges, auctions.pcvr)
    return calibration, _describe(calibration, keys, bounds, unlabelled, unknown, bins)


@dataclass(frozen=True)
class _Scorer:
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


def _edges(ordered: np.ndarray, recipe: Recipe, conversions: float | None) -> np.ndarray:
    return bin_edges(ordered, recipe.bins or supported_bins(len(ordered), conversions))


def _quantiles(ordered: np.ndarray) -> np.ndarray:
    edges = np.append(bin_edges(ordered, _SHIFT_QUANTILES), ordered[-1])
    return np.stack([edges, np.searchsorted(ordered, edges, side="right") / len(ordered)])


def _describe(
    calibration: Calibration,
    keys: list[Trial],
    bounds: list[conformal.Bounds],
    auctions: Auctions,
    true_rates: np.ndarray,
    cells: np.ndarray,
) -> BinRows:
    """The campaign's part of the `bins` table."""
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
        table[name] = np.concatenate([getattr(b, name)[filled] for b in bounds])
    if keys != [Trial()]:
        for name, values in zip(Trial._fields, zip(*keys, strict=True), strict=True):
            if None not in values:
                table[name] = np.repeat(values, len(filled))
    return table
