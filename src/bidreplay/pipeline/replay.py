"""The replay stage: a pandas UDF over each episode, with all strategies in the one shuffle."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bidreplay.bidders.lineup import Lineup
from bidreplay.identifiers import oldest_first
from bidreplay.logs.rows.episodes import unpack
from bidreplay.logs.sources import Reading
from bidreplay.market.backtest import backtest_episode
from bidreplay.market.constraints import LoggedConstraints
from bidreplay.market.episode import LoggedEpisode, Row
from bidreplay.method.auctions import Auctions
from bidreplay.method.calibration import CalibrationParameters
from bidreplay.pipeline import outbox
from bidreplay.pipeline.calibrate import name_bins
from bidreplay.pipeline.load import EPISODE, Loaded
from bidreplay.results import calibrations as stored_calibrations
from bidreplay.spark.groups import assign_slots, gather, grouped
from bidreplay.spark.workers import unpack_lineup

Player = Callable[[LoggedEpisode, Lineup], outbox.Entries]


def episode_blocks(
    loaded: Loaded, periods: list[str], calibrations: DataFrame, **columns: pa.Array
) -> DataFrame:
    """With their terms. A campaign's calibration joins each episode as a block that sorts first."""
    episodes = loaded.census.of(periods)
    age = episodes["period"].map({period: age for age, period in enumerate(oldest_first(periods))})
    terms = {
        "budget": pa.array(episodes["budget_low"], pa.float64()),
        "target_cpa": pa.array(episodes["target_cpa_low"], pa.float64()),
        "category": pa.array(episodes["category"], pa.int64()),
        "earliest": pa.array(age == age.groupby(episodes["campaign"]).transform("min")),
    }
    plan = loaded.planned(periods, columns | terms)
    leading = calibrations.join(plan, "campaign", "inner").withColumn(
        "first", F.lit(None).cast("long")
    )
    rows = loaded.rows_of(periods).join(plan, EPISODE, "inner")
    return rows.unionByName(leading).withColumn("is_model", F.col("first").isNull())


@dataclass(frozen=True)
class Opener:
    """On a worker: from those blocks to episodes."""

    reading: Reading
    parameters: CalibrationParameters
    field_names: Mapping[str, str]

    @classmethod
    def of(cls, loaded: Loaded) -> "Opener":
        return cls(loaded.reading, loaded.parameters, loaded.census.notes.names.get("field", {}))

    def unpack(self, blocks: Iterator[Any]) -> tuple[Any, Auctions, Row]:
        head = next(blocks)
        rows = blocks if head.is_model else chain([head], blocks)
        return head, *unpack((block.payload for block in rows), self.reading, head.digest)

    def episode(self, head: Any, auctions: Auctions) -> LoggedEpisode:
        return LoggedEpisode(
            head.campaign,
            head.period,
            auctions,
            stored_calibrations.decode(head.payload) if head.is_model else None,
            self.reading.config,
            LoggedConstraints(head.budget, head.target_cpa),
            category=head.category,
            parameters=self.parameters,
        )

    def describe(self, head: Any, logged: LoggedEpisode, facts: Row) -> outbox.Entries:
        yield "episodes", logged.row() | facts
        if logged.uncalibrated_bins is not None and head.earliest:
            yield "bins", name_bins(logged.uncalibrated_bins, head.campaign, self.field_names)


def replay_all(
    loaded: Loaded,
    periods: list[str],
    calibrations: DataFrame,
    packed_lineup: bytes,
    player: Player = backtest_episode,
) -> dict[str, list[pa.Table]]:
    rows = loaded.census.of(periods)["rows"].tolist()
    slots, tasks = assign_slots(loaded.blocks.sparkSession, rows)
    blocks = episode_blocks(loaded, periods, calibrations, slot=pa.array(slots, pa.int32()))
    work = partial(_replay, opener=Opener.of(loaded), packed_lineup=packed_lineup, player=player)
    parts = outbox.collect(
        outbox.map_to_parcels(gather(blocks, tasks).drop("first"), work, loaded.config)
    )
    loaded.confirm(periods, parts["episodes"])
    return parts


def _replay(
    frames: Iterable[pd.DataFrame], opener: Opener, packed_lineup: bytes, player: Player
) -> outbox.Entries:
    lineup = unpack_lineup(packed_lineup)
    for _, blocks in grouped(frames, *EPISODE):
        head, auctions, facts = opener.unpack(blocks)
        logged = opener.episode(head, auctions)
        yield from player(logged, lineup)
        yield from opener.describe(head, logged, facts)
        del auctions, logged  # before the next episode arrives
