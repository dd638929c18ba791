"""The calibration stage: a pandas UDF over each campaign's calibration rows."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bidreplay.logs.rows.episodes import unpack
from bidreplay.logs.sources import Reading
from bidreplay.market.episode import episode_row
from bidreplay.method import levels
from bidreplay.method.calibration import BinRows, CalibrationParameters, calibrate_campaign
from bidreplay.pipeline import outbox
from bidreplay.pipeline.load import EPISODE, Loaded, cached
from bidreplay.results import calibrations
from bidreplay.spark.groups import assign_slots, gather, grouped


@dataclass(frozen=True)
class Calibrated:
    models: DataFrame  # campaign, payload
    parts: dict[str, list[pa.Table]]  # of `bins` and `episodes`
    horizons: dict[str, int]  # the longest test episode that each campaign's guarantee covers
    run_id: str | None = None  # of the stored run that it came from

    def pooled_into(self, loaded: Loaded) -> Loaded:
        """What all campaigns say of how far levels move between periods."""
        episodes = pa.concat_tables(self.parts["episodes"]).to_pandas()
        spreads = episodes.reindex(columns=["value_spread", "price_spread"]).dropna()
        if spreads.empty:
            return loaded
        return replace(
            loaded, parameters=replace(loaded.parameters, spreads=tuple(spreads.median()))
        )


def longest_episodes(loaded: Loaded) -> dict[str, int]:
    tested = loaded.census.of(loaded.config.periods.test)
    return {
        campaign: int(rows) for campaign, rows in tested.groupby("campaign")["rows"].max().items()
    }


def calibrate_all(
    loaded: Loaded, cleanup: ExitStack, with_curve: bool, with_sample: bool
) -> Calibrated:
    spark, periods = loaded.blocks.sparkSession, loaded.config.periods.calibrate
    episodes, horizons = loaded.census.of(periods), longest_episodes(loaded)
    rows = episodes.groupby("campaign")["rows"].sum()
    slots, tasks = assign_slots(spark, rows.tolist())
    plan = {
        "slot": pa.array(episodes["campaign"].map(pd.Series(slots, rows.index)), pa.int32()),
        "horizon": pa.array([horizons.get(own, 1) for own in episodes["campaign"]], pa.int64()),
    }
    work = partial(
        _calibrate,
        reading=loaded.reading,
        parameters=loaded.parameters,
        field_names=loaded.census.notes.names.get("field", {}),
        with_curve=with_curve,
        with_sample=with_sample,
    )
    blocks = loaded.rows_of(periods).join(loaded.planned(periods, plan), EPISODE, "inner")
    parcelled = cached(outbox.map_to_parcels(gather(blocks, tasks), work, loaded.config), cleanup)
    parts = outbox.collect(parcelled)
    loaded.confirm(periods, parts["episodes"])
    return Calibrated(
        models=parcelled.where(F.col("name") == outbox.MODEL).select("campaign", "payload"),
        parts=parts,
        horizons=horizons if loaded.config.calibration.guarantee == "simultaneous" else {},
    )


def _calibrate(
    frames: Iterable[pd.DataFrame],
    reading: Reading,
    parameters: CalibrationParameters,
    field_names: Mapping[str, str],
    with_curve: bool,
    with_sample: bool,
) -> outbox.Entries:
    for (campaign, horizon), blocks in grouped(frames, "campaign", "horizon"):
        periods, rows = {}, []
        for (period, digest), own in groupby(blocks, attrgetter("period", "digest")):
            periods[period], facts = unpack((block.payload for block in own), reading, digest)
            rows.append(
                episode_row(campaign, period, "calibrate", periods[period], parameters.rule) | facts
            )
        calibration, bins = calibrate_campaign(
            campaign,
            periods,
            parameters,
            horizon=horizon,
            with_curve=with_curve,
            with_sample=with_sample,
        )
        past, spreads = calibration.history, {}
        if with_sample and len(periods) > 1:
            found = levels.levels_of(past.pcvr, past.prices, past.progress, past.clock)
            spreads = dict(
                zip(("value_spread", "price_spread"), map(levels.day_to_day, found), strict=True)
            )
        yield from (("episodes", row | spreads) for row in rows)
        yield outbox.MODEL, {"campaign": campaign, "payload": calibrations.encode(calibration)}
        yield "bins", name_bins(bins, campaign, field_names)


def name_bins(bins: BinRows, campaign: str, field_names: Mapping[str, str]) -> dict[str, Any]:
    named: dict[str, Any] = {**bins, "campaign": campaign}
    if field_names:
        named["field"] = np.array([field_names.get(str(field)) for field in bins["field"]], object)
    return named
