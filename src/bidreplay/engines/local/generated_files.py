"""Writing a synthetic log's files, laid out as Spark lays them out."""

from itertools import groupby
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as csv

from bidreplay.logs.synthetic.base import Scenario
from bidreplay.parquet import parquet_writer

_WRITERS = {"parquet": parquet_writer, "csv": csv.CSVWriter}


def write_parts(scenario: Scenario, folder: str, file_format: str, parts: list[int]) -> None:
    """Write the parts' rows in the order drawn, to one file in each partition.

    Arrow's `write_dataset` sometimes swaps batches, even with `use_threads=False`.
    """
    partition_column = scenario.partition_column
    schema = pa.schema(field for field in scenario.columns if field.name != partition_column)

    def folder_of(batch: pa.RecordBatch) -> Path:
        if partition_column is None:
            return Path(folder)
        return Path(folder, f"{partition_column}={batch.column(partition_column)[0].as_py()}")

    batches = (batch for batch in scenario.batches(parts) if batch.num_rows)
    for number, (partition, its_batches) in enumerate(groupby(batches, folder_of)):
        partition.mkdir(parents=True, exist_ok=True)
        path = partition / f"part-{parts[0]:07}-{number}.{file_format}"
        with _WRITERS[file_format](str(path), schema) as writer:
            for batch in its_batches:
                writer.write_batch(batch.select(schema.names))
