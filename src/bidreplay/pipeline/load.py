"""Opening a log, and loading it as validated blocks that are cached for the rest of the run."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from pyspark import StorageLevel
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bidreplay.errors import InputError
from bidreplay.logs.rows import blocks
from bidreplay.logs.sources import Reading
from bidreplay.logs.survey.files import Listing, refuse_output_inside
from bidreplay.logs.survey.headers import typed_source
from bidreplay.logs.survey.settle import Survey, settle, survey_files, wanted_for
from bidreplay.pipeline.census import Census, find_problems, missing_periods, take_census
from bidreplay.results import tables
from bidreplay.settings.config import Config
from bidreplay.spark import scan
from bidreplay.spark.across import across_campaigns
from bidreplay.spark.groups import task_count
from bidreplay.spark.hadoop import HadoopStorage
from bidreplay.spark.session import session_default

_STORED_ROW_BYTES = 30  # a low guess, used only to choose a number of tasks
_LEAST_TASK_ROWS = 100_000


@dataclass(frozen=True)
class Loaded:
    blocks: DataFrame
    census: Census
    reading: Reading
    problems: list[str]
    warnings: list[str]
    inputs: list[dict[str, Any]]
    row_counts: dict[str, int]

    @property
    def config(self) -> Config:
        return self.reading.config

    def rows_of(self, periods: list[str]) -> DataFrame:
        rows = self.blocks.where((F.col("kind") == blocks.ROWS) & F.col("period").isin(periods))
        return rows.select("campaign", "period", "first", "payload")

    def rejected(self) -> DataFrame:
        schema = from_arrow_schema(tables.schema("rejected", self.config))
        entries = self.blocks.where(F.col("kind") == blocks.REJECTED)
        return entries.select(
            F.from_json(F.col("payload").cast("string"), schema).alias("entry")
        ).select("entry.*")


def cached(frame: DataFrame, cleanup: ExitStack) -> DataFrame:
    frame = frame.persist(StorageLevel.DISK_ONLY)
    cleanup.callback(frame.unpersist)
    return frame


class Log:
    """A log whose files and columns are known, and whose rows have not been read."""

    def __init__(
        self,
        spark: SparkSession,
        config: Config,
        periods: frozenset[str] | None,
        frame: DataFrame | None = None,
    ) -> None:
        self.spark, self.storage = spark, HadoopStorage(spark)
        self.listing: Listing | None = None
        self.frames: list[DataFrame] = []
        if frame is not None or config.log.format == "table":
            named = (
                {"the DataFrame": frame}
                if frame is not None
                else {f"table {name}": self._table(name) for name in config.log.paths}
            )
            self.frames = list(named.values())
            self.survey = Survey(
                [
                    replace(
                        typed_source(name, scan.arrow_schema(table), wanted_for(config)), rank=rank
                    )
                    for rank, (name, table) in enumerate(named.items())
                ]
            )
        else:
            self.listing = Listing(config, periods, self.storage)
            self.survey = survey_files(self.listing.files, config, self.storage)
        if not self.survey.sources:
            absent = missing_periods(periods or (), self._skipped_periods)
            raise InputError(*(self.survey.problems or absent or ["the log has no rows"]))
        self.reading = settle(self.survey, config, periods, scan.block_bytes(spark))

    @property
    def _skipped_periods(self) -> set[str]:
        return self.listing.other_periods if self.listing else set()

    def refuse_output_inside(self, output: str) -> None:
        if self.listing:
            refuse_output_inside(self.listing.roots, output, self.storage)

    def inputs(self) -> list[dict[str, Any]]:
        """For the manifest."""
        if self.listing is None:
            return [{"name": source.name} for source in self.survey.sources]
        return [
            {
                "name": self.storage.display(file.entry.path),
                "bytes": file.entry.size,
                "modified_ms": file.entry.modified_ms,
            }
            for file in self.listing.files
        ]

    def fingerprint(self) -> list[Any]:
        """Changes when the input does. A table has no file times, so its rows are hashed."""
        digests = []
        for frame, source in zip(self.frames, self.survey.sources, strict=False):
            rows = scan.select_frame(frame, source, self.reading)
            digest = F.sum(F.xxhash64(F.to_json(F.struct(*rows.columns))).cast("decimal(38,0)"))
            digests.append(str(rows.agg(F.count(F.lit(1)), digest).collect()))
        return [self.inputs(), digests]

    def load(self, cleanup: ExitStack) -> Loaded:
        sources, reading = self.survey.sources, self.reading
        for key, value in scan.SETTINGS.items():
            cleanup.enter_context(session_default(self.spark, key, value))
        if self.listing is None:
            scanned = scan.scan_frames(self.frames, sources, reading)
        else:
            scanned = scan.scan_files(self.spark, sources, reading, self.storage)
        rows = sum(source.size for source in sources) // _STORED_ROW_BYTES
        tasks = task_count(self.spark, rows)
        if self.listing:  # a small log would pay more for its tasks than for its rows
            tasks = min(tasks, rows // _LEAST_TASK_ROWS + 1)
        scanned = cached(across_campaigns(scanned, reading, tasks), cleanup)
        census = take_census(scanned)
        notes = census.notes
        dropped = [
            f"dropped into the rejected table: {notes.describe(cause)}"
            for cause in sorted(notes.bad_rows)
        ]
        return Loaded(
            blocks=scanned,
            census=census,
            reading=reading,
            inputs=self.inputs(),
            row_counts=census.row_counts,
            problems=[
                *self.survey.problems,
                *find_problems(census, reading, sources, self._skipped_periods),
            ],
            warnings=[
                *self.survey.warnings,
                *sorted(notes.warnings)[:5],
                *(dropped if reading.config.log.max_bad_share else ()),
            ],
        )

    def _table(self, name: str) -> DataFrame:
        try:
            table = self.spark.table(name)  # parsed as a name only, never as a query
            table.isLocal()  # any question makes Spark look the name up
        except AnalysisException as error:
            reason = str(error).strip().partition("\n")[0]
            raise InputError(f"log.paths: can't open the table {name!r}: {reason}") from None
        return table
