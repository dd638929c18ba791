"""The conversion rates that bidders are given: predicted, adjusted, recalibrated or true."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from bidreplay.market.sample import EpisodeSample
from bidreplay.method.bins import assign_bins
from bidreplay.method.history import History


class _Computed(NamedTuple):
    rates: np.ndarray
    seconds: float


class BidderRates:
    """Each kind of rate for one sample. A kind is computed once, when it is first asked for."""

    def __init__(self, sample: EpisodeSample) -> None:
        self._sample, self._calibration = sample, sample.episode.calibration
        self._bounds_index = sample.episode.parameters.bounds_index(sample.trial)
        self._computed: dict[str, _Computed] = {}

    def of_auctions(self, kind: str) -> np.ndarray:
        return self._compute(kind).rates

    def seconds(self, kind: str) -> float:
        """Return how long the rates took to compute, which counts in a strategy's timing."""
        return self._compute(kind).seconds

    def of_history(self, kind: str, history: History) -> np.ndarray:
        bins = assign_bins(self._calibration.edges, history.pcvr) if kind == "adjusted" else None
        return self._rates(kind, history.pcvr, history.true_rates, history.field, bins)

    def _compute(self, kind: str) -> _Computed:
        if kind not in self._computed:
            sample, auctions, started = self._sample, self._sample.auctions, perf_counter()
            rates = self._rates(kind, auctions.pcvr, sample.true_rates, auctions.field, sample.bins)
            seconds = perf_counter() - started
            if kind == "adjusted":
                seconds += sample.episode.binning_seconds_per_row * len(rates)
            self._computed[kind] = _Computed(rates, seconds)
        return self._computed[kind]

    def _rates(
        self,
        kind: str,
        pcvr: np.ndarray,
        true_rates: np.ndarray,
        field: np.ndarray | None,
        bins: np.ndarray | None,
    ) -> np.ndarray:
        if kind == "adjusted":
            assert bins is not None
            adjustment = self._calibration.adjustment(bins, field, self._bounds_index)
            return np.clip(pcvr + adjustment, 0, 1)
        if kind == "recalibrated":
            return self._calibration.recalibrated(pcvr)
        return true_rates if kind == "true" else pcvr
