"""Finding which episodes meet in some auction. Workers see the ids; the driver, only links."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bidreplay.spark.groups import grouped

_ENTRY = np.dtype([("id", np.int64), ("episode", np.int32)])
_SALT = np.int64(0x2545F4914F6CDD1D)


def find_markets(blocks: DataFrame, layout: np.dtype, episodes: int, tasks: int) -> np.ndarray:
    """A label for each episode. `blocks` have an `episode` and a `day`, both numbers."""
    dealt = blocks.select("episode", "day", "payload").mapInPandas(
        partial(_deal, layout=layout, buckets=tasks), "bucket int, entries binary"
    )
    links = (
        dealt.repartition(tasks, "bucket")
        .sortWithinPartitions("bucket")
        .mapInPandas(partial(_link, episodes=episodes), "first int, second int")
        .collect()
    )
    return _components(np.array(links, int).reshape(-1, 2).T, episodes)


def _components(pairs: Any, size: int) -> np.ndarray:
    first, second = pairs
    graph = coo_array((np.ones(len(first), bool), (first, second)), (size, size))
    return connected_components(graph, directed=False)[1]


def _deal(frames: Iterable[pd.DataFrame], layout: np.dtype, buckets: int) -> Iterator[pd.DataFrame]:
    for frame in filter(len, frames):
        rows = frame["payload"].map(len).to_numpy() // layout.itemsize
        entries = np.empty(rows.sum(), _ENTRY)
        ids = np.frombuffer(b"".join(frame["payload"]), layout)["auction_id"]
        entries["id"] = ids + np.repeat(frame["day"].to_numpy(np.int64) * _SALT, rows)
        entries["episode"] = np.repeat(frame["episode"].to_numpy(), rows)
        bucket = (entries["id"] % buckets).astype(np.min_scalar_type(buckets))
        parts = np.split(
            entries[np.argsort(bucket, kind="stable")], np.cumsum(np.bincount(bucket))[:-1]
        )
        yield pd.DataFrame({"bucket": range(len(parts)), "entries": [p.tobytes() for p in parts]})


def _link(frames: Iterable[pd.DataFrame], episodes: int) -> Iterator[pd.DataFrame]:
    for _, parts in grouped(frames, "bucket"):
        entries = np.frombuffer(b"".join(part.entries for part in parts), _ENTRY)
        codes, ids = pd.factorize(entries["id"])
        someone = np.empty(len(ids), np.int64)
        someone[codes] = entries["episode"]
        pairs = pd.unique(someone[codes] * episodes + entries["episode"])
        labels = _components(np.divmod(pairs, episodes), episodes)
        roots = np.unique(labels, return_index=True)[1][labels]
        linked = np.flatnonzero(roots != np.arange(episodes))
        yield pd.DataFrame({"first": roots[linked], "second": linked})
