"""The calibration stage: each campaign's calibration periods go to one worker."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bidreplay.engines.base import Blocks, Output
from bidreplay.logs.rows.blocks import Kind
from bidreplay.market.episode import episode_row
from bidreplay.method.calibration import BinRows, CalibrationParameters, calibrate_campaign
from bidreplay.pipeline.episodes import StoredEpisode, collect_results, map_episodes
from bidreplay.pipeline.scan import ScannedLog
from bidreplay.results import calibrations
from bidreplay.results.batches import NamedRow, Parts

_SPREADS = ["value_spread", "price_spread"]


@dataclass(frozen=True)
class CalibrationStage:
    """What the stage made, or what a stored run had made."""

    calibrations: Blocks  # one for each campaign
    parts: Parts  # of `bins` and `episodes`
    horizons: dict[str, int]  # the longest test episode that each campaign's guarantee covers
    run_id: str | None = None  # of the stored run that it came from

    def pooled_into(self, scanned: ScannedLog) -> ScannedLog:
        """Return the log with the campaigns' median of how far levels move between periods."""
        episodes = pa.concat_tables(self.parts["episodes"]).to_pandas()
        spreads = episodes.reindex(columns=_SPREADS).dropna()
        return (
            scanned if spreads.empty else scanned.with_parameters(spreads=tuple(spreads.median()))
        )


def longest_test_episodes(scanned: ScannedLog) -> dict[str, int]:
    tested = scanned.statistics.episodes_in(scanned.config.periods.test)
    longest = tested.groupby("campaign")["rows"].max()
    return {campaign: int(rows) for campaign, rows in longest.items()}


def calibrate_all(scanned: ScannedLog, *, with_curve: bool, with_sample: bool) -> CalibrationStage:
    """Calibrate every campaign. The recalibration curve and the history's sample are optional."""
    episodes = scanned.statistics.episodes_in(scanned.config.periods.calibrate)
    horizons = longest_test_episodes(scanned) if scanned.parameters.simultaneous else {}
    episodes = episodes.assign(horizon=[horizons.get(name, 1) for name in episodes["campaign"]])
    field_names = scanned.statistics.notes.field_names
    calibrator = _Calibrator(scanned.parameters, field_names, with_curve, with_sample)
    passes = len(scanned.parameters.bounds_keys)
    made = map_episodes(
        scanned, episodes, calibrator, group_by=["campaign"], passes=passes
    ).cached()
    parts = collect_results(made, len(episodes))
    return CalibrationStage(made.of_kind(Kind.CALIBRATION), parts, horizons)


@dataclass(frozen=True)
class _Calibrator:
    parameters: CalibrationParameters
    field_names: Mapping[str, str]
    with_curve: bool
    with_sample: bool

    def __call__(self, group: Iterator[StoredEpisode]) -> Iterator[NamedRow | Output]:
        episodes = list(group)
        campaign = episodes[0].campaign
        calibration, bins = calibrate_campaign(
            campaign,
            {episode.period: episode.auctions for episode in episodes},
            self.parameters,
            horizon=int(episodes[0].listed["horizon"]),
            with_curve=self.with_curve,
            with_sample=self.with_sample,
        )
        spreads = {}
        if self.with_sample and len(episodes) > 1:
            spreads = dict(zip(_SPREADS, calibration.history.spreads(), strict=True))
        rule = self.parameters.rule
        for episode in episodes:
            row = episode_row(campaign, episode.period, "calibrate", episode.auctions, rule)
            yield "episodes", row | episode.repeats._asdict() | spreads
        yield Output(Kind.CALIBRATION, campaign, calibrations.encode(calibration))
        yield "bins", name_bins(bins, campaign, self.field_names)


def name_bins(bins: BinRows, campaign: str, field_names: Mapping[str, str]) -> dict[str, Any]:
    """Return a campaign's rows of `bins`, with the names of fields in place of their hashes."""
    named: dict[str, Any] = {**bins, "campaign": campaign}
    if field_names:
        named["field"] = np.array([field_names.get(str(field)) for field in bins["field"]], object)
    return named
