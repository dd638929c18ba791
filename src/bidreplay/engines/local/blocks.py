"""The local engine's blocks: their payloads are in scratch files, and the rest is on the driver."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.engines.base import Blocks, Output, RowDecoder, as_batch
from bidreplay.engines.scratch import Scratch
from bidreplay.logs.rows import blocks
from bidreplay.logs.rows.blocks import Kind
from bidreplay.logs.statistics import EPISODE_KEYS, ScanStatistics
from bidreplay.parquet import parquet_writer

_WRITTEN_BYTES = 64 << 20  # at a time


class LocalBlocks(Blocks):
    """`index` has a row for each block, with the location of its payload."""

    def __init__(self, index: pa.Table, scratch: Scratch) -> None:
        self.index, self._scratch = index, scratch

    @classmethod
    def from_batches(cls, stored: Iterable[pa.RecordBatch], scratch: Scratch) -> "LocalBlocks":
        return cls(pa.Table.from_batches(stored, blocks.SCHEMA), scratch)

    def of_kind(self, kind: Kind) -> "LocalBlocks":
        return LocalBlocks(
            self.index.filter(pc.equal(self.index["kind"], int(kind))), self._scratch
        )

    def cached(self) -> "LocalBlocks":
        return self

    def sorted(self) -> "LocalBlocks":
        order = [(name, "ascending") for name in blocks.STORED_ORDER]
        return LocalBlocks(self.index.sort_by(order), self._scratch)

    def summarise(self) -> ScanStatistics:
        index = self.of_kind(Kind.ROWS).index.drop_columns(["payload"]).to_pandas()
        by_episode = index.groupby(EPISODE_KEYS)
        episodes = by_episode.agg(
            {"rows": "sum", "digest": "sum", "category": "min", "last_time": "max"}
        )
        for name in blocks.CONSTRAINT_RANGES:
            extreme_first = index.sort_values(name, ascending=name.endswith("_low"), kind="stable")
            extremes = extreme_first.drop_duplicates(EPISODE_KEYS).set_index(EPISODE_KEYS)
            episodes[name], episodes[f"{name}_source"] = extremes[name], extremes["source"]
        notes = (note.payload for note in self.of_kind(Kind.NOTES).collect())
        return ScanStatistics.from_summaries(episodes.reset_index(), notes)

    def collect(self) -> list[Output]:
        columns = (self.index[name].to_pylist() for name in ("kind", "campaign", "payload"))
        return [
            Output(Kind(kind), key, self._scratch.read([location]).tobytes())
            for kind, key, location in zip(*columns, strict=True)
        ]

    def write_parquet(self, folder: str, decode: RowDecoder, schema: pa.Schema) -> None:
        path = Path(folder.removeprefix("file:"), "part-00000.parquet")
        path.parent.mkdir(parents=True, exist_ok=True)
        sizes = self._scratch.sizes(self.index["payload"].to_pylist())
        piece_of_block = np.cumsum(sizes) // _WRITTEN_BYTES
        with parquet_writer(path, schema) as writer:
            for piece in np.unique(piece_of_block):
                in_piece = LocalBlocks(self.index.filter(piece_of_block == piece), self._scratch)
                writer.write_batch(decode(as_batch(in_piece.collect())))
