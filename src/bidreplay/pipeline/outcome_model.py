"""The outcome model's stage: workers summarise labels, and the driver fits what campaigns share.

Each campaign's own part is fitted later, by the worker that replays it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from bidreplay.engines.base import Output
from bidreplay.logs.rows.blocks import Kind
from bidreplay.method.calibration import CalibrationParameters
from bidreplay.method.outcome.labels import LEAST_POINTS, EpisodeLabels, summarise_labels
from bidreplay.method.outcome.pooled import fit_pooled
from bidreplay.pipeline.calibrate import CalibrationStage
from bidreplay.pipeline.episodes import StoredEpisode, map_episodes
from bidreplay.pipeline.scan import ScannedLog
from bidreplay.results import calibrations

_DRIVER_POINTS = 200_000  # all that the driver gets, whatever the size of the log: 11 MB


def with_outcome_model(
    scanned: ScannedLog, calibrated: CalibrationStage, periods: list[str]
) -> CalibrationStage:
    """Fit the model that scores `periods`, on their labels and on the calibration periods'."""
    config, episodes = scanned.config, scanned.statistics.episodes_in(periods)
    every_period = list(dict.fromkeys([*config.periods.calibrate, *periods]))
    episodes = episodes.assign(
        periods=episodes.groupby("campaign")["period"].transform("size"),
        driver_points=_driver_points(episodes, len(every_period)),
    )
    summarise = partial(_summarise, parameters=scanned.parameters)
    made = map_episodes(
        scanned, episodes, summarise, group_by=["campaign"], calibrations=calibrated.calibrations
    ).cached()
    outputs = sorted(made.of_kind(Kind.ARRAY).collect(), key=lambda output: output.key)
    labels = [calibrations.decode(output.payload)[1] for output in outputs]
    return replace(
        calibrated,
        calibrations=made.of_kind(Kind.CALIBRATION),
        outcome_model=fit_pooled(labels, every_period, config.seed),
    )


def _driver_points(episodes: pd.DataFrame, periods: int) -> pd.Series:
    """Return how many points each episode may send. If they can't all send, the largest do."""
    rows = episodes.groupby("campaign")["rows"].sum()
    senders = rows.nlargest(max(_DRIVER_POINTS // (periods * LEAST_POINTS), 1)).index
    points = max(_DRIVER_POINTS // (periods * len(senders)), LEAST_POINTS)
    return episodes["campaign"].isin(senders) * points


def _summarise(
    group: Iterator[StoredEpisode], parameters: CalibrationParameters
) -> Iterator[Output]:
    """Add one campaign's new labels to its calibration, and send a thinned copy of them all."""
    added: list[EpisodeLabels] = []
    for episode in group:
        if episode.period not in parameters.periods:  # those are in the calibration already
            periods = int(episode.listed["periods"])
            added += summarise_labels(episode.period, episode.auctions, parameters, periods)
    calibration, labels = calibrations.decode(episode.calibration)
    labels += added
    yield Output(Kind.CALIBRATION, episode.campaign, calibrations.encode(calibration, labels))
    if points := int(episode.listed["driver_points"]):
        thinned = [part.thinned(points) for part in labels]
        yield Output(Kind.ARRAY, episode.campaign, calibrations.encode(None, thinned))
