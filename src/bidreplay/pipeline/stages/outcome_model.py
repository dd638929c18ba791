"""The stage of the models that score: of conversion rates, and of order values.

Workers summarise labels and orders, and the driver fits what campaigns share. Each campaign's own
part is fitted later, by the worker that replays it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from bidreplay.engines.base import Output
from bidreplay.logs.rows.blocks import Kind
from bidreplay.method.calibration.model import CalibrationParameters
from bidreplay.method.orders.model import fit_order_models
from bidreplay.method.outcome.labels import LEAST_POINTS
from bidreplay.method.outcome.pooled import fit_pooled
from bidreplay.pipeline.stages.calibrate import (
    CalibrationStage,
    Extras,
    PooledModels,
    with_summaries,
)
from bidreplay.pipeline.stages.episodes import StoredEpisode, map_episodes
from bidreplay.pipeline.stages.scan import ScannedLog
from bidreplay.results import calibrations
from bidreplay.results.calibrations import Payload
from bidreplay.settings.config import Config

_DRIVER_POINTS = 200_000  # of each model, whatever the size of the log: 11 MB


def summaries_needed(scanned: ScannedLog) -> Extras:
    buys_revenue = bool(scanned.statistics.episodes["buys_revenue"].any())
    return Extras(
        labels=scanned.config.evaluation.truth == "modelled",
        orders=buys_revenue and "conversion_value" in scanned.plan.roles,
    )


def earlier_evidence(earlier: Iterable[str], config: Config) -> list[str]:
    """Return those of the earlier periods whose outcomes help to score a later one.

    A new prediction model was usually trained on them, and looks too good there.
    """
    return [] if config.log.predictions else list(earlier)


def with_outcome_model(
    scanned: ScannedLog, calibrated: CalibrationStage, periods: list[str]
) -> CalibrationStage:
    """Fit the models that score `periods`, on their outcomes and the `earlier_evidence`."""
    if not any(needed := summaries_needed(scanned)):
        return calibrated
    config, episodes = scanned.config, scanned.statistics.episodes_in(periods)
    every_period = list(dict.fromkeys([*config.periods.calibrate, *periods]))
    evidence = list(dict.fromkeys([*earlier_evidence(config.periods.calibrate, config), *periods]))
    episodes = episodes.assign(
        periods=episodes.groupby("campaign")["period"].transform("size"),
        label_points=_driver_points(episodes, needed.labels, len(evidence)),
        order_points=_driver_points(episodes, episodes["buys_revenue"], len(evidence)),
    )
    summarise = partial(_summarise, needed=needed, evidence=evidence, parameters=scanned.parameters)
    made = map_episodes(
        scanned, episodes, summarise, group_by=["campaign"], calibrations=calibrated.calibrations
    ).cached()
    outputs = sorted(made.of_kind(Kind.ARRAY).collect(), key=lambda output: output.key)
    sent = [calibrations.decode(output.payload) for output in outputs]
    models = fit_models(
        sent,
        config.seed,
        label_periods=every_period if needed.labels else [],
        order_periods=every_period if needed.orders else [],
    )
    return replace(calibrated, calibrations=made.of_kind(Kind.CALIBRATION), models=models)


def fit_models(
    campaigns: Sequence[Payload], seed: int, *, label_periods: list[str], order_periods: list[str]
) -> PooledModels:
    """Fit what the campaigns share, with a level for each period. A model with none is left out."""
    labels, orders = [one.labels for one in campaigns], [one.orders for one in campaigns]
    return PooledModels(
        outcomes=fit_pooled(labels, label_periods, seed) if label_periods else None,
        orders=fit_order_models(orders, order_periods, seed) if order_periods else None,
    )


def _driver_points(episodes: pd.DataFrame, may_send: pd.Series | bool, periods: int) -> pd.Series:
    """Return how many points each episode may send. If they can't all send, the largest do."""
    rows = (episodes["rows"] * may_send).groupby(episodes["campaign"]).sum()
    senders = rows[rows > 0].nlargest(max(_DRIVER_POINTS // (periods * LEAST_POINTS), 1)).index
    points = max(_DRIVER_POINTS // (periods * max(len(senders), 1)), LEAST_POINTS)
    return episodes["campaign"].isin(senders) * points


def _summarise(
    group: Iterator[StoredEpisode],
    needed: Extras,
    evidence: list[str],
    parameters: CalibrationParameters,
) -> Iterator[Output]:
    """Add one campaign's new outcomes to its calibration, and send a thinned copy of them all."""
    payload = None
    for episode in group:
        payload = payload or calibrations.decode(episode.calibration).of_periods(evidence)
        if episode.period not in parameters.periods:  # those are in the calibration already
            periods = int(episode.listed["periods"])
            payload = with_summaries(
                payload, episode.period, episode.auctions, periods, needed, parameters
            )
    assert payload is not None
    yield Output(Kind.CALIBRATION, episode.campaign, calibrations.encode(payload))
    label_points, order_points = (
        int(episode.listed[f"{name}_points"]) for name in ("label", "order")
    )
    if label_points or order_points:
        thinned = Payload(
            labels=[part.thinned(label_points) for part in payload.labels if label_points],
            orders=[part.thinned(order_points) for part in payload.orders if order_points],
        )
        yield Output(Kind.ARRAY, episode.campaign, calibrations.encode(thinned))
