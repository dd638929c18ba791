"""The rates that bidders are given: predicted, adjusted, recalibrated or true.

They are gains (see `method.objective`), so for a campaign that buys revenue they include the order.
"""

from typing import NamedTuple

import numpy as np

from bidreplay.bidders.lineup import Rates
from bidreplay.compiling.kernels import running_seconds
from bidreplay.episodes.sample import EpisodeSample
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration.model import Calibration
from bidreplay.method.history.sample import History
from bidreplay.method.predictions import at_level_of


class _Computed(NamedTuple):
    rates: np.ndarray
    seconds: float


class BidderRates:
    """Each kind of rate for one sample. A kind is computed once, when it is first asked for."""

    def __init__(self, sample: EpisodeSample) -> None:
        self._sample, self._computed = sample, dict[Rates, _Computed]()
        self._bounds_index = sample.episode.parameters.bounds_index(sample.trial)

    def of_auctions(self, wanted: Rates) -> np.ndarray:
        return self._compute(wanted).rates

    def seconds(self, wanted: Rates) -> float:
        """Return how long the rates took to compute, which counts in a strategy's timing."""
        return self._compute(wanted).seconds

    def _compute(self, wanted: Rates) -> _Computed:
        if wanted not in self._computed:
            started, rates = running_seconds(), self._gains(wanted.kind, wanted.model)
            if wanted.level_of:
                rates = at_level_of(rates, self._gains(wanted.kind, wanted.level_of))
            rates = self._sample.auctions.at_own_targets(rates)
            seconds = running_seconds() - started
            if wanted.kind == "adjusted":
                model = self._sample.episode.models[wanted.model]
                seconds += model.binning_seconds_per_row * len(rates)
            self._computed[wanted] = _Computed(rates, seconds)
        return self._computed[wanted]

    def _gains(self, kind: str, name: str) -> np.ndarray:
        sample, model = self._sample, self._sample.episode.models[name]
        rows = sample.episode.predicted_by(name, sample.auctions)
        bins = sample.of_logged_rows(model.bins) if kind == "adjusted" else None
        return rates_of(
            kind, model.calibration, rows, sample.outcomes.gains, bins, self._bounds_index
        )


def rates_of(
    kind: str,
    calibration: Calibration,
    rows: Auctions | History,
    true_gains: np.ndarray,
    bins: np.ndarray | None,
    bounds_index: int,
) -> np.ndarray:
    if kind == "adjusted":
        return calibration.adjusted(rows.predicted_gains, bins, rows.field, bounds_index)
    if kind == "recalibrated":
        return calibration.recalibrated(rows.pcvr, rows.order_size)
    return true_gains if kind == "true" else rows.predicted_gains
