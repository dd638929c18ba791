"""Evidence of prices from several campaigns, for those that have next to none of their own."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from bidreplay.logs.rows.episodes import unpack
from bidreplay.method.landscape import LEAST_BAND_ROWS, CensoringIntervals
from bidreplay.pipeline.load import EPISODE, Loaded
from bidreplay.spark.groups import gather, grouped
from bidreplay.spark.workers import with_marked_errors

_LENDERS, _LENDER_ROWS = 20, 100


def with_lent_prices(loaded: Loaded) -> Loaded:
    """The lenders are small episodes, as the borrowers are."""
    reading, rule, episodes = loaded.reading, loaded.parameters.rule, loaded.census.episodes
    if "won" not in reading.roles or episodes["rows"].min() >= LEAST_BAND_ROWS:
        return loaded
    periods = loaded.config.periods.calibrate if not loaded.config.calibration.reuse else []
    periods = periods or loaded.config.periods.test
    own = loaded.census.of(periods)
    rank = (own["rows"] - LEAST_BAND_ROWS).abs().rank(method="first")

    def lend(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for (rank, digest), blocks in grouped(frames, "slot_rank", "digest"):
            auctions, _ = unpack((block.payload for block in blocks), reading, digest)
            known = CensoringIntervals.of(auctions, rule).sample(_LENDER_ROWS)
            scaled = np.stack(list(vars(known.scaled(1 / known.typical_price)).values()))
            yield pd.DataFrame({"rank": [rank], "known": [scaled.tobytes()]})

    ranks = pa.array(rank.astype(int), pa.int32())
    plan = loaded.planned(periods, {"slot": ranks, "slot_rank": ranks}).where(f"slot <= {_LENDERS}")
    blocks = gather(loaded.rows_of(periods).join(plan, EPISODE, "inner"), 1)
    found = blocks.mapInPandas(lambda f: with_marked_errors(lend(f)), "rank int, known binary")
    parts = [np.frombuffer(known).reshape(3, -1) for _, known in sorted(found.collect())]
    return replace(
        loaded,
        parameters=replace(
            loaded.parameters, pooled_price_prior=CensoringIntervals(*np.hstack(parts))
        ),
    )
