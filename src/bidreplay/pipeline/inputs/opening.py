"""Opening a log: its files and columns become known, and no row is read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from bidreplay.engines.base import Engine, Scan, SqlTable
from bidreplay.errors import InputError, abridge
from bidreplay.identifiers import as_day
from bidreplay.logs.campaign_table.table import CampaignTable
from bidreplay.logs.columns import plain_name
from bidreplay.logs.constraints import given_columns
from bidreplay.logs.problems import missing_periods
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.request import LogRequest
from bidreplay.logs.schema import exports
from bidreplay.logs.schema.files import PLACEHOLDER, FolderFilter, Listing
from bidreplay.logs.schema.headers import typed_source
from bidreplay.logs.schema.inference import infer_read_plan
from bidreplay.logs.schema.inspection import LogSchema, inspect_log
from bidreplay.logs.schema.roles import assign_roles, with_join_columns
from bidreplay.logs.sources import Source, sharing
from bidreplay.pipeline.inputs.constraints import load_table
from bidreplay.pipeline.inputs.exports import open_exports, replaced_columns
from bidreplay.pipeline.inputs.query import run_query
from bidreplay.pipeline.inputs.record import Inputs
from bidreplay.settings.columns import EVENT

GivenLog: TypeAlias = Any  # an Arrow table or a Spark DataFrame; None reads `log.paths`
Tables: TypeAlias = dict[str, pa.Table | SqlTable]  # by their names in messages
_LONGEST_DELAY_DAYS = 30  # how far past the periods a catalog table is read for their events


@dataclass(frozen=True)
class OpenedLog:
    """A log that is ready to scan."""

    request: LogRequest  # as the command made it
    inputs: Inputs
    folders: FolderFilter
    listing: Listing | None  # of `log.paths`, if those are files
    tables: Tables  # empty if the files are scanned directly
    schema: LogSchema
    plan: ReadPlan
    constraints: CampaignTable | None  # from `campaigns.paths`
    given: GivenLog
    exports: list[Source]  # of wins, losses and conversions, ranked after the log's own

    @property
    def skipped_periods(self) -> set[str]:
        """The periods whose folders were never opened."""
        return self.listing.other_periods if self.listing else set()

    @property
    def skipped_by_date(self) -> bool:
        return self.listing is not None and self.listing.skipped_by_date

    @property
    def scan(self) -> Scan:
        # Other days show whether rows stray from their folders, and how late conversions arrive.
        # A catalog table may hold years, so there the run's own periods must do.
        from_catalog = self.listing is None and self.given is None
        needs_delays = self.plan.has_delayed_feedback and not from_catalog
        periods = None if self.skipped_by_date or needs_delays else self.plan.periods
        if EVENT in self.plan.roles or self.exports:  # a row may tell of another day's auction
            periods = _with_later_days(periods) if from_catalog else None
        tables = list(self.tables.values())
        return Scan(self.schema.sources, self.plan, tables, periods, self.exports)


class _Found(NamedTuple):
    """The log's own sources, and what it took to find them."""

    inputs: Inputs
    folders: FolderFilter
    listing: Listing | None
    tables: Tables
    schema: LogSchema


def open_log(
    engine: Engine, request: LogRequest, given: GivenLog, folders: FolderFilter | None = None
) -> OpenedLog:
    """Find the log's sources, open the inputs beside it, and infer how to read them all."""
    found = _find_sources(engine, request, given, folders or first_folder_filter(request))
    inputs, folders, listing, tables, schema = found
    joined = _join_exports(found, request)
    constraints = load_table(inputs, request.config, replace(folders, later_days=False))
    if uncommitted := inputs.uncommitted_files():
        schema.warnings.append(f"passed over uncommitted files: {abridge(uncommitted, 3)}")
    if any(source.has_engine_timestamps for source in schema.sources):
        zone = engine.time_zone()
        schema.sources = [replace(source, zone=zone) for source in schema.sources]
    of_log = replace(request, named_for_table=constraints.named_by_log) if constraints else request
    schema, plan = infer_read_plan(schema, of_log, given_columns(constraints))
    if constraints:
        schema.problems += constraints.remarks.problems
        schema.oddities += constraints.remarks.warnings
    ranked = _exports_to_scan(joined, schema, plan, engine.time_zone()) if joined else []
    return OpenedLog(
        request, inputs, folders, listing, tables, schema, plan, constraints, given, ranked
    )


def _find_sources(
    engine: Engine, request: LogRequest, given: GivenLog, folders: FolderFilter
) -> _Found:
    """Start again with more folders, if the columns show that these are too few."""
    config = request.config
    inputs, listing, tables = Inputs(engine, config), None, Tables()
    if given is not None:
        tables = {"the DataFrame": given if isinstance(given, pa.Table) else inputs.sql.wrap(given)}
        inputs.record_table("the DataFrame")
    elif config.log.format == "table":
        tables = {
            f"table {name}": inputs.open_table("log.paths", name) for name in config.log.paths
        }
    else:
        listing = inputs.list_files("log.paths", config.log.paths, folders)

    if config.log.query and (tables or (listing and listing.files)):
        tables = {"log.query": run_query(inputs, request, listing or list(tables.values()))}
    if tables:
        schema = LogSchema(_table_sources(tables, request))
    else:
        assert listing is not None
        schema = inspect_log(listing.files, request, engine.storage)
        has_period = any("period" in source.positions for source in schema.sources)
        if listing.skipped_by_date and (has_period or not listing.files):
            # The folders' dates are then not the periods: they may be an export's, say.
            return _find_sources(engine, request, given, replace(folders, margin=None))
    skipped = listing.other_periods if listing else set()
    if not schema.sources:
        absent = missing_periods(request.periods or (), skipped)
        raise InputError(*(schema.problems or absent or ["the log has no rows"]))
    has_events = EVENT in with_join_columns(schema.sources, config.log).roles
    if has_events and skipped and not folders.later_days:
        return _find_sources(engine, request, given, replace(folders, later_days=True))
    return _Found(inputs, folders, listing, tables, schema)


def _join_exports(found: _Found, request: LogRequest) -> dict[str, Sequence[Source]]:
    """Return each export's sources, and give the log's own the roles that joins fill."""
    settings, schema, own = request.config.log, found.schema, found.schema.sources
    skips_folders = bool(found.listing and found.listing.other_periods)
    has_placeholder = any(PLACEHOLDER in path for path in settings.paths)
    is_whole = not (skips_folders or has_placeholder or settings.format == "table")
    joined = open_exports(found.inputs, settings, own, found.folders, is_whole)
    if joined or settings.events:
        schema.sources = sharing(exports.with_joined_roles(one, joined, settings) for one in own)
        schema.warnings += replaced_columns(own[0], schema.sources[0])
    return joined


def _exports_to_scan(
    joined: dict[str, Sequence[Source]], schema: LogSchema, plan: ReadPlan, zone: str
) -> list[Source]:
    """Return their sources with the columns that the plan reads. `schema` takes their faults."""
    for name, sources in joined.items():
        schema.oddities += exports.unread_values(name, sources[0], plan.config.log, plan.roles)
    ranked = sharing(
        replace(exports.reading_only(source, plan.roles), rank=rank, zone=zone)
        for rank, source in enumerate(chain(*joined.values()), len(schema.sources))
    )
    schema.problems += exports.mixed_units([*schema.sources, *ranked])
    return ranked


def first_folder_filter(request: LogRequest) -> FolderFilter:
    """Return the folders to open, until the log's own rows show that more are needed."""
    settings = request.config.log
    margin = 0 if settings.zone == "UTC" else 1  # its days span two UTC days
    return FolderFilter(request.periods, _period_folder(request), margin, settings.date_order)


def _with_later_days(periods: frozenset[str] | None) -> frozenset[str] | None:
    """Return the periods with the days that follow them, or None if they are not days."""
    days = list(filter(None, map(as_day, periods or ())))
    if not periods or len(days) < len(periods):
        return None
    later = (day + timedelta(delay) for day in days for delay in range(1, _LONGEST_DELAY_DAYS + 1))
    return periods | {day.isoformat() for day in later}


def _period_folder(request: LogRequest) -> str | None:
    """Return the name of the folders that give the period; None if a query computes it."""
    config = request.config
    name = (request.format.names(config) | config.log.columns).get("period", "period")
    query, alias = config.log.query or "", rf"\bAS\s+`?{re.escape(name)}\b"
    if name and re.search(alias, query, re.IGNORECASE):
        renamed = re.search(rf"(?:SELECT|,)\s+(?:\w+\.)?(\w+)\s+{alias}", query, re.IGNORECASE)
        return plain_name(renamed[1]) if renamed else None
    return plain_name(name)


def _table_sources(tables: Tables, request: LogRequest) -> list[Source]:
    sources, wanted = [], request.wanted_columns()
    for rank, (name, table) in enumerate(tables.items()):
        if isinstance(table, SqlTable):
            inspected = typed_source(name, table.schema, "table")
        else:
            inspected = typed_source(name, table.schema, "memory", len(table))
        sources.append(replace(assign_roles(inspected, wanted, request.config.log), rank=rank))
    return sources
