"""Drawing a scenario on Spark."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import ValidationError
from pyspark.sql import DataFrame, SparkSession

from bidreplay.errors import InputError, suggest
from bidreplay.logs.synthetic.auctionnet import AuctionNetScenario
from bidreplay.logs.synthetic.bidder import BidderScenario
from bidreplay.logs.synthetic.ecommerce import EcommerceScenario
from bidreplay.settings.file import describe
from bidreplay.spark import facts

Scenario = AuctionNetScenario | BidderScenario | EcommerceScenario
SCENARIOS: dict[str, type[Scenario]] = {
    "auctionnet": AuctionNetScenario,
    "bidder": BidderScenario,
    "ecommerce": EcommerceScenario,
}
MARKER = "_SYNTHETIC.json"
_FILE_ROWS = 2_000_000


def scenario_from(name: str, settings: dict[str, Any]) -> Scenario:
    if name not in SCENARIOS:
        raise InputError(f"unknown scenario {name!r}; {suggest(name, SCENARIOS)}")
    known = SCENARIOS[name].model_fields
    if unknown := [key for key in settings if key not in known]:
        raise InputError(
            *(f"{key}: not a setting of {name}; {suggest(key, known)}" for key in unknown)
        )
    try:
        return SCENARIOS[name].model_validate(settings)
    except ValidationError as error:
        raise InputError(*describe(error)) from None


def draw(spark: SparkSession, scenario: Scenario) -> DataFrame:
    def rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for part in (part for batch in batches for part in batch.column("id").to_pylist()):
            for columns in scenario.draw(part):
                yield pa.RecordBatch.from_pydict(
                    {
                        n: np.ascontiguousarray(c) if isinstance(c, np.ndarray) else c
                        for n, c in columns.items()
                    }
                )

    tasks = min(max(facts.cores(spark), scenario.rows // _FILE_ROWS), scenario.parts)
    schema = ", ".join(f"{name} {kind}" for name, kind in scenario.columns.items())
    return spark.range(scenario.parts, numPartitions=tasks).mapInArrow(rows, schema)


def write(
    spark: SparkSession, scenario: Scenario, location: str, file_format: str = "parquet"
) -> str:
    """Replaces an earlier generated log, and nothing else. Returns the folder."""
    storage = facts.storage_of(spark)
    folder = storage.resolve(location)
    marker = f"{folder}/{MARKER}"
    present = storage.children(folder)
    ours = ("part-", "period=", "_", ".")
    if present and not (
        storage.exists(marker) and all(entry.name.startswith(ours) for entry in present)
    ):
        raise InputError(
            f"{storage.display(folder)} holds files that were not generated; choose another "
            "--output"
        )
    for entry in present:
        if entry.name != MARKER:
            storage.delete(entry.path)
    storage.write(marker, scenario.model_dump_json(indent=2).encode())
    writer = draw(spark, scenario).write.mode("append").format(file_format).option("header", True)
    (writer.partitionBy(scenario.partition_column) if scenario.partition_column else writer).save(
        folder
    )
    return storage.display(folder)
