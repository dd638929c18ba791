"""A run between its last stage and its publishing."""

import json
import logging
import platform
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime, timezone
from functools import partial
from importlib import import_module
from typing import Any

import pyarrow as pa

from bidreplay.analysis import gates
from bidreplay.analysis.advice import Advice, without_times
from bidreplay.analysis.checks import as_table
from bidreplay.analysis.checks.base import Check
from bidreplay.analysis.models import model_rows
from bidreplay.analysis.windows import window_warnings
from bidreplay.bidders.lineup import Lineup
from bidreplay.engines.base import Engine, SqlEngine, as_batch
from bidreplay.pipeline.checks import checks_of_log, checks_of_results, checks_that_warn
from bidreplay.pipeline.job import Job
from bidreplay.pipeline.stages.calibrate import CalibrationStage
from bidreplay.pipeline.stages.scan import ScannedLog
from bidreplay.redaction import redact_all
from bidreplay.report.page import render_page
from bidreplay.report.summary import summary
from bidreplay.results import calibrations
from bidreplay.results import tables as schemas
from bidreplay.results.assemble import Tables, to_table
from bidreplay.results.publish import LargeTable, as_json, new_run_id, publish
from bidreplay.results.runs import REPORT, SUMMARY, Run

log = logging.getLogger("bidreplay")
_FOR_MODELS = ("reliability", "episodes", "coverage")
_PACKAGES = ("bidreplay", "numpy", "pandas", "pyarrow", "scipy", "numba")


@dataclass
class Draft:
    """A run's manifest, tables and files, before they are stored."""

    job: Job
    scanned: ScannedLog
    manifest: dict[str, Any]
    log_checks: list[Check]
    tables: Tables = field(default_factory=dict)
    large_tables: dict[str, LargeTable] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def run(self) -> Run:
        return Run(self.manifest, None, self.tables.__getitem__)

    def add(self, name: str, table: pa.Table) -> None:
        self.tables[name], self.manifest["tables"][name] = table, len(table)

    def add_rows(self, name: str, rows: Iterable[Mapping[str, Any]]) -> None:
        self.add(name, to_table(name, list(rows), self.scanned.config))

    def add_warnings(self, warnings: list[str], check: str | None = None) -> None:
        for warning in redact_all(warnings):
            self.manifest["warnings"].append(warning)
            self.manifest["warning_checks"].append(check)
            log.warning("%s", warning)

    def add_checks(self, lineup: Lineup) -> None:
        """Add the table `checks`, once the run has all the tables that they read."""
        of_results = list(checks_of_results(self.run, self.scanned, lineup))
        for check in checks_that_warn([], of_results):
            self.add_warnings(check.findings, check.name)
        table = as_table([*of_results, *self.log_checks])
        self.add_rows("checks", redact_all(table.to_dict("records")))

    def add_gates_and_checks(self, lineup: Lineup, earlier: list[Run]) -> None:
        """Add both tables. A gate on the data is also a check, and `valid` judges the checks."""
        settings = self.scanned.config.gates
        rows = list(gates.judge(self.run, earlier, settings))
        self.add_rows("gates", rows)
        self.add_checks(lineup)
        if settings.valid:
            self.add_rows("gates", [*rows, gates.decision.valid(self.run.checks)])

    def add_calibrations(self, calibrated: CalibrationStage) -> None:
        if self.job.results:
            table = LargeTable(
                calibrated.calibrations.sorted(), calibrations.table_rows, calibrations.SCHEMA
            )
            self._add_large(calibrations.TABLE, table, self.manifest["campaigns"]["calibrated"])
            self.manifest["horizons"] = calibrated.horizons
            self.manifest["level_model"] = asdict(calibrated.level_model)
            self.manifest["hours_zone"] = self.scanned.plan.hours_zone
            self.manifest["period_seconds"] = self.scanned.parameters.calendar.period_seconds

    def add_rejected(self) -> None:
        scanned = self.scanned
        schema = schemas.schema("rejected", scanned.config)
        decode = partial(_rejected_rows, schema=schema)
        if self.job.results:
            table = LargeTable(scanned.rejected.sorted(), decode, schema)
            self._add_large("rejected", table, scanned.row_counts["rejected"])
        else:
            rows = decode(as_batch(scanned.rejected.sorted().collect()))
            self.add("rejected", pa.Table.from_batches([rows]))

    def add_report(self, earlier: list[Run]) -> None:
        """Write the summary and the page. `earlier` holds the previous nights, oldest first."""
        if self.job.results:
            with self.job.progress.stage("report", "Writing the results"):
                page = render_page(self.run, earlier)
                self.files = {SUMMARY: as_json(summary(self.run)), REPORT: page.encode()}

    def publish(self) -> Run:
        self.scanned.inputs.confirm_unchanged()
        if (results := self.job.results) is None:
            return self.run
        folder = publish(results, self.manifest, self.tables | self.large_tables, self.files)
        stored = results.open(folder)
        in_memory = self.tables  # these stay readable after a session ends
        return Run(
            stored.manifest,
            stored.path,
            lambda name: in_memory[name] if name in in_memory else stored._read(name),
        )

    def _add_large(self, name: str, table: LargeTable, rows: int) -> None:
        self.large_tables[name], self.manifest["tables"][name] = table, rows


def new_draft(job: Job, command: str, scanned: ScannedLog, log_checks: list[Check]) -> Draft:
    """Return a draft with all that the scan alone gives, and log its warnings."""
    config = scanned.config
    manifest = {
        "format_version": schemas.FORMAT_VERSION,
        "run_id": new_run_id(),
        "command": command,
        "date": None,
        "fingerprint": None,
        "started": job.started,
        "config": json.loads(json.dumps(config.model_dump(), default=str)),
        "inputs": scanned.inputs.describe(),
        "calibration_run": None,
        "currency": scanned.currency,
        "rows": scanned.row_counts,
        "campaigns": {},
        "warnings": [],
        "warning_checks": [],
        **_describe_engine(job.engine),
    }
    manifest = redact_all(manifest) | {"seconds": job.progress.seconds, "tables": {}}
    draft = Draft(job, scanned, manifest, log_checks)
    draft.add_warnings(scanned.file_warnings)
    if curves := scanned.plan.delays:
        curve = curves.pooled
        as_of = datetime.fromtimestamp(curve.as_of // 10**9, timezone.utc)
        draft.manifest["as_of"] = as_of.isoformat()
        delays = pa.table([curve.hours, curve.shares], schema=schemas.schema("delays", config))
        draft.add("delays", delays)
    if config.log.max_bad_share:
        draft.add_rejected()
    return draft


def draft_run(
    job: Job,
    command: str,
    scanned: ScannedLog,
    calibrated: CalibrationStage,
    tables: Tables,
    lineup: Lineup | None = None,
) -> Draft:
    """Return a draft with the stages' tables and its manifest, and log its warnings."""
    config, advice = scanned.config, Advice(tables, scanned.config)
    counts, episodes = scanned.row_counts, advice.episodes
    if config.log.drop_repeats:
        read_now = episodes[episodes["role"] == "test"] if calibrated.run_id else episodes
        repeats = int(read_now["repeated_rows"].sum())
        counts = counts | {"used": counts["used"] - repeats, "repeats": repeats}
    draft = new_draft(job, command, scanned, checks_of_log(scanned, advice, lineup))
    draft.manifest |= {
        "calibration_run": calibrated.run_id,
        "rows": counts,
        "campaigns": advice.counts(),
    }
    for check in checks_that_warn(draft.log_checks, []):
        draft.add_warnings(check.findings, check.name)
    draft.add_warnings(list(calibrated.warnings))
    draft.add_warnings(advice.warnings(calibrated.horizons, only_calibrates=lineup is None))
    if lineup:
        draft.add_warnings(list(advice.bidder_warnings(lineup)))
        draft.add_warnings(list(window_warnings(episodes, scanned.statistics.episodes, config)))
        has_steps = "step" in (scanned.plan.layout.names or ())
        has_times = has_steps or bool(scanned.parameters.calendar.starts)
        draft.add_warnings(without_times(config, has_times))
    for name, table in (tables | {"episodes": _with_names(tables["episodes"], scanned)}).items():
        draft.add(name, table)
    if lineup and config.log.predictions:
        read = {name: tables[name].to_pandas() for name in _FOR_MODELS if name in tables}
        draft.add_rows("models", model_rows(read, config))
    return draft


def _with_names(episodes: pa.Table, scanned: ScannedLog) -> pa.Table:
    names = [scanned.campaign_names.get(campaign) for campaign in episodes["campaign"].to_pylist()]
    others = [column for column in episodes.column_names if column != "campaign_name"]
    return episodes.select(others).append_column("campaign_name", pa.array(names, pa.string()))


def _describe_engine(engine: Engine) -> dict[str, Any]:
    spark = engine if isinstance(engine, SqlEngine) else None
    versions = {name: import_module(name).__version__ for name in _PACKAGES}
    return {
        "engine": engine.name,
        "spark_master": spark and spark.master,
        "versions": {
            "python": platform.python_version(),
            **versions,
            "pyspark": spark and spark.version,
        },
    }


def _rejected_rows(blocks: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    rows = [json.loads(payload) for payload in blocks.column("payload").to_pylist()]
    return pa.RecordBatch.from_pylist(rows, schema)
