"""What one task of a scan does, on any engine: from chunks of cells to validated blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.readers import table_chunks
from bidreplay.logs.rows.merge import merge_small_blocks
from bidreplay.logs.rows.validate import validate_to_blocks
from bidreplay.logs.sources import Source
from bidreplay.logs.text.parse import Chunk


@dataclass(frozen=True)
class BlockMaker:
    """Validates the sources of one task, and packs their rows into blocks of a given size."""

    plan: ReadPlan
    block_bytes: int

    def from_chunks(
        self, sources: Iterable[tuple[Source, Iterable[Chunk]]]
    ) -> Iterator[pa.RecordBatch]:
        batches = (
            batch
            for source, chunks in sources
            for batch in validate_to_blocks(chunks, source, self.plan, self.block_bytes)
        )
        return merge_small_blocks(batches, self.block_bytes, self.plan.slice_bits)

    def from_table(self, table: pa.Table, source: Source) -> Iterator[pa.RecordBatch]:
        """Validate a log that is in memory on the driver, where it already is."""
        return self.from_chunks([(source, table_chunks(table.to_batches(), source))])
