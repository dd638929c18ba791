"""Opening a log: its files and columns become known, and no row is read."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bidreplay.errors import InputError, abridge
from bidreplay.logs import ingest, terms
from bidreplay.logs.columns import plain_name
from bidreplay.logs.formats import FORMATS
from bidreplay.logs.rows import merge
from bidreplay.logs.rows.validate import to_blocks
from bidreplay.logs.sources import Source
from bidreplay.logs.survey.files import Listing, Scope, refuse_output_inside
from bidreplay.logs.survey.headers import typed_source
from bidreplay.logs.survey.roles import cast_roles
from bidreplay.logs.survey.settle import Cast, Survey, settle, survey_files, survey_log, wanted_for
from bidreplay.pipeline.census import missing_periods
from bidreplay.settings import config as settings
from bidreplay.settings.config import Config
from bidreplay.spark import facts, scan, views
from bidreplay.spark.groups import small_frame
from bidreplay.spark.session import session_settings

Given: TypeAlias = DataFrame | pa.Table | None  # None reads `log.paths`


class Log:
    def __init__(
        self,
        spark: SparkSession,
        config: Config,
        periods: frozenset[str] | None,
        given: Given,
        cleanup: ExitStack,
    ) -> None:
        self.spark, self.storage, self.cleanup = spark, facts.storage_of(spark), cleanup
        self.config, self.periods, self._given = config, periods, given
        zone = config.log.time_zone or ("UTC" if config.log.query else None)
        strict = (
            scan.STRICT
            | scan.batch_limit(scan.batch_rows(spark))
            | ({"spark.sql.session.timeZone": zone} if zone else {})
        )
        cleanup.enter_context(session_settings(spark, scan.SETTINGS))
        cleanup.enter_context(session_settings(spark, strict, insist=True))
        # A day in another zone lies across two folders.
        self.open(margin=0 if zone in (None, "UTC") else 1)

    def open(self, margin: int | None) -> None:
        """`margin` is how many days of dated folders are read on either side of the periods."""
        config, log = self.config, self.config.log
        self.scope = Scope(self.periods, _period_folder(config), margin, log.date_order)
        self.listings: list[Listing] = []
        self.snapshots: dict[str, int] = {}  # of Iceberg tables
        self.own: Listing | None = None  # of `log.paths`
        self.tables: dict[str, DataFrame | pa.Table] = {}
        if self._given is not None:
            self.tables = {"the DataFrame": self._given}
        elif log.format == "table":
            self.tables = {f"table {name}": self._table("log.paths", name) for name in log.paths}
        else:
            self.own = self._list("log.paths", log.paths, self.scope)
            if self.skipped_by_date and not self.own.files:
                return self.open(None)
        if log.query and (self.tables or (self.own and self.own.files)):
            self.tables = {"log.query": self._query(log.query)}
        if self.tables:
            self.survey = Survey([self._source(*own) for own in enumerate(self.tables.items())])
        else:
            self.survey = survey_log(self.own.files if self.own else [], config, self.storage)
            if self.skipped_by_date and any("period" in s.positions for s in self.survey.sources):
                return self.open(None)  # the folders' dates may be anything, such as an export's
        if not self.survey.sources:
            absent = missing_periods(self.periods or (), self.skipped_periods)
            raise InputError(*(self.survey.problems or absent or ["the log has no rows"]))
        self.terms = self._terms()
        if orphans := [name for listing in self.listings for name in listing.uncommitted]:
            self.survey.warnings.append(f"passed over uncommitted files: {abridge(orphans, 3)}")
        zone = self.spark.conf.get("spark.sql.session.timeZone") or "UTC"
        self.survey.sources = [replace(source, zone=zone) for source in self.survey.sources]
        self.reading = settle(self.survey, config, self.periods, scan.block_bytes(self.spark))
        # These stages read the blocks' own bytes.
        opens_blocks = (
            self.reading.format.slice_bits(config) or config.model.features or config.is_live
        )
        if facts.is_classic(self.spark) and facts.is_local(self.spark) and not opens_blocks:
            scratch = os.environ.get("SPARK_LOCAL_DIRS") or facts.setting(
                self.spark, "spark.local.dir"
            )
            folder = TemporaryDirectory(
                prefix="bidreplay-", dir=scratch and scratch.partition(",")[0]
            )
            self.reading = replace(
                self.reading, spill=self.cleanup.enter_context(folder), block_bytes=1 << 40
            )

    @property
    def skipped_periods(self) -> set[str]:
        return self.own.other_periods if self.own else set()

    @property
    def skipped_by_date(self) -> bool:
        return bool(self.own and self.own.skipped_by_date)

    @property
    def sink(self) -> scan.Sink:
        consume, finish = (partial(own, reading=self.reading) for own in (to_blocks, merge.finish))
        sink = scan.Sink(consume, scan.BLOCKS, finish=finish)
        # Other days show whether rows stray from their folders, and how late conversions come.
        if self.reading.periods is None or self.skipped_by_date or self._needs_other_days:
            return sink
        return replace(sink, periods=self.reading.periods)

    @property
    def _needs_other_days(self) -> bool:
        """A table may hold years, so there the run's own periods must do."""
        return self.reading.late_labels and (self.own is not None or self._given is not None)

    def scan(self) -> DataFrame:
        """The blocks."""
        if not self.tables:
            sources = self.survey.sources
            self.cleanup.enter_context(session_settings(self.spark, scan.settings_for(sources)))
            return scan.scan_files(self.spark, sources, self.sink)
        parts = []
        for table, source in zip(self.tables.values(), self.survey.sources, strict=True):
            if isinstance(table, pa.Table):
                packed = self.sink.consume(ingest.table_chunks(table.to_batches(), source), source)
                blocks = pa.Table.from_batches(list(self.sink.finish(packed)))
                parts.append(small_frame(self.spark, blocks))
            else:
                parts.append(scan.scan_frame(table, source, self.sink))
        return scan.union(parts)

    def refuse_output_inside(self, output: str) -> None:
        for listing in self.listings:
            refuse_output_inside(listing.roots, output, self.storage)

    def inputs(self) -> list[dict[str, Any]]:
        """For the manifest."""
        files = (file.entry for listing in self.listings for file in listing.files)
        named: list[dict[str, Any]] = [
            {"name": name} for name in self.tables if not (self.own or name in self.snapshots)
        ]
        named += [{"name": name, "snapshot": own} for name, own in self.snapshots.items()]
        return named + [
            {"name": self.storage.display(e.path), "bytes": e.size, "modified_ms": e.modified_ms}
            for e in files
        ]

    def fingerprint(self) -> list[Any]:
        """Changes when the input does. A table or a query has no file times, so it is hashed."""
        digests = []
        for frame, source in zip(self.tables.values(), self.survey.sources, strict=False):
            if source.name in self.snapshots:
                continue
            rows = scan.select_frame(frame, source, self.sink)
            digest = F.sum(F.xxhash64(F.to_json(F.struct(*rows.columns))).cast("decimal(38,0)"))
            digests.append(str(rows.agg(F.count(F.lit(1)), digest).collect()))
        return [self.inputs(), digests + ([] if self.terms is None else [self.terms.to_csv()])]

    def _list(self, key: str, paths: Sequence[str], scope: Scope) -> Listing:
        self.listings.append(Listing(key, paths, scope, self.storage))
        return self.listings[-1]

    def _survey(self, key: str, listing: Listing, own: settings.Log, cast: Cast) -> list[Source]:
        known = [
            *self.config.log.columns.values(),
            *re.findall(r"\w+", self.config.log.query or ""),
        ]
        survey = survey_files(listing.files, own, known, cast, self.storage)
        if survey.problems or not survey.sources:
            raise InputError(*(f"{key}: {p}" for p in survey.problems or ["it has no rows"]))
        return survey.sources

    @property
    def _side_settings(self) -> settings.Log:
        """Other inputs share the log's locale, and not its layout."""
        return self.config.log.model_copy(
            update={"format": "auto", "header": [], "delimiter": None}
        )

    def _source(self, rank: int, named: tuple[str, DataFrame | pa.Table]) -> Source:
        name, table = named
        if isinstance(table, pa.Table):
            inspected = typed_source(name, table.schema, "memory", len(table))
        else:
            inspected = typed_source(name, scan.arrow_schema(table.schema), "table")
        return replace(cast_roles(inspected, wanted_for(self.config), self.config.log), rank=rank)

    def _query(self, query: str) -> DataFrame:
        def frame(key: str, listing: Listing, own: settings.Log) -> DataFrame:
            sources = self._survey(key, listing, own, partial(views.every_column, settings=own))
            return views.frame_of(self.spark, sources, query)

        if self.own:
            inputs = {"log": frame("log.paths", self.own, self.config.log)}
        else:
            frames = [
                views.from_arrow(self.spark, table) if isinstance(table, pa.Table) else table
                for table in self.tables.values()
            ]
            inputs = {"log": views.by_name(frames)}
        for name, paths in self.config.log.views.items():
            key = f"log.views.{name}"
            inputs[name] = frame(
                key, self._list(key, paths, Scope(self.periods)), self._side_settings
            )
        return views.run_query(self.spark, query, inputs, self.cleanup)

    def _terms(self) -> pd.DataFrame | None:
        key, config, own = "campaigns.paths", self.config, self._side_settings
        parts: list[pd.DataFrame] = []
        for path in config.campaigns.paths:
            if config.log.format == "table" and not self.storage.match(self.storage.resolve(path)):
                table = pa.Table.from_pylist([r.asDict() for r in self._table(key, path).collect()])
                source = terms.cast_terms(typed_source(path, table.schema, "memory"), None, own)
                parts += terms.read_terms(
                    ingest.table_chunks(table.to_batches(), source), source, config
                )
                continue
            listing = self._list(key, [path], replace(self.scope, column="period", margin=None))
            for source in self._survey(key, listing, own, partial(terms.cast_terms, settings=own)):
                file = pa.BufferReader(self.storage.read(source.path))
                parts += terms.read_terms(ingest.file_chunks(file, source), source, config)
        return pd.concat(parts, ignore_index=True) if parts else None

    def _table(self, key: str, name: str) -> DataFrame:
        try:
            table = self.spark.table(name)  # parsed as a name only, never as a query
            table.isLocal()  # any question makes Spark look the name up
        except AnalysisException as error:
            reason = str(error).strip().partition("\n")[0]
            raise InputError(f"{key}: can't open the table {name!r}: {reason}") from None
        with suppress(AnalysisException):  # only Iceberg has it
            for row in (
                self.spark.table(f"{name}.refs")
                .where("name = 'main'")
                .select("snapshot_id")
                .collect()
            ):
                # Spark has just parsed it as a name, so it can be nothing more here.
                table = self.spark.sql(
                    f"SELECT * FROM {name}\nVERSION AS OF {int(row.snapshot_id)}"
                )
                self.snapshots[f"table {name}"] = row.snapshot_id
        return table


def _period_folder(config: Config) -> str | None:
    """The name of the folders that give the period, unless a query computes it."""
    name = (FORMATS[config.log.format].names(config) | config.log.columns).get("period", "period")
    alias = rf"\bAS\s+`?{re.escape(name)}\b"
    if name and re.search(alias, query := config.log.query or "", re.IGNORECASE):
        renamed = re.search(rf"(?:SELECT|,)\s+(?:\w+\.)?(\w+)\s+{alias}", query, re.IGNORECASE)
        return plain_name(renamed[1]) if renamed else None
    return plain_name(name)
