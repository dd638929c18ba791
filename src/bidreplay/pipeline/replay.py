"""The replay stage: a pandas UDF over each episode, with all strategies in the one shuffle."""

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import chain

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bidreplay.identifiers import oldest_first
from bidreplay.logs.rows.episodes import unpack
from bidreplay.logs.sources import Reading
from bidreplay.market.episode import LoggedEpisode
from bidreplay.market.replay import replay_episode
from bidreplay.method.calibration import Recipe
from bidreplay.pipeline import outbox
from bidreplay.pipeline.calibrate import name_bins
from bidreplay.pipeline.load import EPISODE, Loaded
from bidreplay.results import models
from bidreplay.spark.groups import assign_slots, gather, grouped
from bidreplay.spark.workers import unpack_lineup


def replay_all(
    loaded: Loaded, calibrations: DataFrame, packed_lineup: bytes
) -> dict[str, list[pa.Table]]:
    spark, periods = loaded.blocks.sparkSession, loaded.config.periods.test
    episodes = loaded.census.of(periods)
    slots, tasks = assign_slots(spark, episodes["rows"].tolist())
    age = episodes["period"].map({period: age for age, period in enumerate(oldest_first(periods))})
    plan = loaded.planned(
        periods,
        {
            "slot": pa.array(slots, pa.int32()),
            "budget": pa.array(episodes["budget_low"], pa.float64()),
            "target_cpa": pa.array(episodes["target_cpa_low"], pa.float64()),
            "category": pa.array(episodes["category"], pa.int64()),
            "earliest": pa.array(age == age.groupby(episodes["campaign"]).transform("min")),
        },
    )
    # A campaign's calibration joins each of its episodes as one more block, which sorts first.
    leading = calibrations.join(plan, "campaign", "inner").withColumn(
        "first", F.lit(None).cast("long")
    )
    rows = loaded.rows_of(periods).join(plan, EPISODE, "inner")
    blocks = gather(rows.unionByName(leading), tasks).withColumn(
        "is_model", F.col("first").isNull()
    )
    work = partial(
        _replay,
        reading=loaded.reading,
        recipe=loaded.recipe,
        packed_lineup=packed_lineup,
        field_names=loaded.census.notes.names.get("field", {}),
    )
    parts = outbox.collect(outbox.map_to_parcels(blocks.drop("first"), work, loaded.config))
    loaded.confirm(periods, parts["episodes"])
    return parts


def _replay(
    frames: Iterable[pd.DataFrame],
    reading: Reading,
    recipe: Recipe,
    packed_lineup: bytes,
    field_names: Mapping[str, str],
) -> outbox.Entries:
    lineup = unpack_lineup(packed_lineup)
    for (campaign, period), blocks in grouped(frames, "campaign", "period"):
        head = next(blocks)
        calibration = models.decode(head.payload) if head.is_model else None
        rows = blocks if head.is_model else chain([head], blocks)
        auctions, facts = unpack((block.payload for block in rows), reading, head.digest)
        logged = LoggedEpisode(
            campaign,
            period,
            auctions,
            calibration,
            reading.config,
            budget=head.budget,
            target_cpa=head.target_cpa,
            category=head.category,
            recipe=recipe,
        )
        yield from replay_episode(logged, lineup)
        yield "episodes", logged.row() | facts
        if logged.own_bins is not None and head.earliest:
            yield "bins", name_bins(logged.own_bins, campaign, field_names)
        del auctions, logged  # before the next episode arrives
