"""The live stage: each market's plays, dealt out over the cluster."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import groupby
from operator import attrgetter

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bidreplay.errors import InputError, abridge
from bidreplay.identifiers import natural_key
from bidreplay.market.live import LiveMarket
from bidreplay.market.replay import Replay
from bidreplay.market.rollout import Adoption, live_scores, replay_scores
from bidreplay.market.sample import EpisodeSample
from bidreplay.market.schedule import schedule
from bidreplay.pipeline import outbox
from bidreplay.pipeline.load import EPISODE, Loaded
from bidreplay.pipeline.replay import Opener, episode_blocks
from bidreplay.spark import facts
from bidreplay.spark.groups import (
    assign_slots,
    gather,
    grouped,
    small_frame,
    task_count,
)
from bidreplay.spark.markets import find_markets
from bidreplay.spark.workers import unpack_lineup


def markets_of(loaded: Loaded) -> np.ndarray:
    """A label for each tested episode. Campaigns that never meet are separate markets."""
    periods = loaded.config.periods.test
    episodes = loaded.census.of(periods)
    numbers = {
        "episode": pa.array(range(len(episodes))),
        "day": pa.array(pd.factorize(episodes["period"])[0]),
    }
    blocks = loaded.rows_of(periods).join(loaded.planned(periods, numbers), EPISODE, "inner")
    tasks = task_count(blocks.sparkSession, int(episodes["rows"].sum()))
    labels = find_markets(blocks, loaded.reading.layout, len(episodes), tasks)
    rows, limit = np.bincount(labels, episodes["rows"]), loaded.config.rollout.max_market_rows
    if rows.max() > limit:
        own = episodes[labels == rows.argmax()]
        raise InputError(
            f"the market of campaigns {abridge(own['campaign'], 5)} in period "
            f"{own['period'].iloc[0]} has {rows.max():,.0f} rows, over the limit of {limit:,} that "
            "one worker holds at once; use shorter periods, or raise rollout.max_market_rows if "
            "workers have the memory"
        )
    return labels


def play_markets(
    loaded: Loaded, labels: np.ndarray, calibrations: DataFrame, packed_lineup: bytes
) -> dict[str, list[pa.Table]]:
    """The lineup has the incumbent first, and then the challengers."""
    spark, config = loaded.blocks.sparkSession, loaded.config
    episodes, settings = loaded.census.of(config.periods.test), config.rollout
    adoption = Adoption(
        list(episodes["campaign"].unique()), settings.shares, settings.repetitions, config.seed
    )
    challengers = len(unpack_lineup(packed_lineup).strategies) - 1
    plays = 1 + challengers * len(settings.shares) * settings.repetitions
    # A market goes to several workers, each with a part of its plays, only if they would be idle.
    rows = np.bincount(labels, episodes["rows"])
    copies = [
        min(math.ceil(facts.cores(spark) * own / rows.sum() - 0.25) or 1, plays) for own in rows
    ]
    market = np.repeat(np.arange(len(rows)), copies)
    slots, tasks = assign_slots(spark, (rows / copies)[market].astype(int).tolist())
    deal = {
        "market": pa.array(market),
        "part": pa.array(np.concatenate(list(map(np.arange, copies)))),
        "parts": pa.array(np.repeat(copies, copies)),
        "slot": pa.array(slots, pa.int32()),
    }
    blocks = episode_blocks(loaded, config.periods.test, calibrations, market=pa.array(labels))
    blocks = gather(
        blocks.join(F.broadcast(small_frame(spark, deal)), "market", "inner"),
        tasks,
        "market",
        "part",
    )
    work = partial(_play, opener=Opener.of(loaded), packed_lineup=packed_lineup, adoption=adoption)
    parts = outbox.collect(outbox.map_to_parcels(blocks.drop("first"), work, config))
    loaded.confirm(config.periods.test, parts["episodes"])
    return parts


def _play(
    frames: Iterable[pd.DataFrame], opener: Opener, packed_lineup: bytes, adoption: Adoption
) -> outbox.Entries:
    strategies = unpack_lineup(packed_lineup).strategies
    has_prices = len(opener.reading.lower_prices) >= len(opener.parameters.rule.slots) - 1
    for (_, part, parts), blocks in grouped(frames, "market", "part", "parts"):
        opened = [opener.unpack(own) for _, own in groupby(blocks, attrgetter("campaign"))]
        opened.sort(key=lambda own: natural_key(own[0].campaign))
        heads, arrivals = [own[0] for own in opened], [own[2] for own in opened]
        plan, episodes = schedule({head.campaign: auctions for head, auctions, _ in opened})
        del opened
        replays = [
            Replay(EpisodeSample(opener.episode(*own))) for own in zip(heads, episodes, strict=True)
        ]
        for head, replay, own in list(zip(heads, replays, arrivals, strict=True))[part::parts]:
            yield from opener.describe(head, replay.sample.episode, own)
            for row in replay_scores(replay, strategies) if has_prices else ():
                yield "scores", row
        plays = adoption.simulations(len(strategies) - 1, [head.campaign for head in heads])
        for row in live_scores(LiveMarket(plan, replays), strategies, adoption, plays[part::parts]):
            yield "rollout_scores", row
        del replays, episodes, plan  # before the next market arrives
