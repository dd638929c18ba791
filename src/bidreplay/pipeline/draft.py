"""A run between its last stage and its publishing."""

import json
import logging
import platform
from dataclasses import dataclass, field
from datetime import datetime, timezone
from importlib import import_module
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from bidreplay.analysis.advice import Advice
from bidreplay.analysis.plausibility import Plausibility
from bidreplay.bidders.lineup import Lineup
from bidreplay.pipeline.calibrate import Calibrated
from bidreplay.pipeline.job import Job
from bidreplay.pipeline.load import Loaded
from bidreplay.redaction import redact_all
from bidreplay.report.page import render_page
from bidreplay.report.summary import summary
from bidreplay.results import tables as schemas
from bidreplay.results.publish import as_json, new_run_id, publish
from bidreplay.results.runs import REPORT, SUMMARY, Run
from bidreplay.spark import facts

log = logging.getLogger("bidreplay")
_PACKAGES = ("bidreplay", "pyspark", "numpy", "pandas", "pyarrow", "scipy", "numba")


@dataclass
class Draft:
    job: Job
    manifest: dict[str, Any]
    tables: dict[str, pa.Table] = field(default_factory=dict)
    large: dict[str, DataFrame] = field(default_factory=dict)  # Spark writes these
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def run(self) -> Run:
        return Run(self.manifest, None, self.tables.__getitem__)

    def add(self, name: str, table: pa.Table) -> None:
        self.tables[name], self.manifest["tables"][name] = table, len(table)

    def add_large(self, name: str, frame: DataFrame, rows: int) -> None:
        self.large[name], self.manifest["tables"][name] = frame, rows

    def add_report(self, earlier: list[Run]) -> None:
        if self.job.results:
            with self.job.progress.stage("report", "Writing the results"):
                page = render_page(self.run, earlier)
                self.files = {SUMMARY: as_json(summary(self.run)), REPORT: page.encode()}

    def publish(self) -> Run:
        if (results := self.job.results) is None:
            return self.run
        stored = results.open(publish(results, self.manifest, self.tables | self.large, self.files))
        tables = self.tables  # what is at hand stays readable after the session ends
        return Run(
            stored.manifest,
            stored.path,
            lambda name: tables[name] if name in tables else stored._read(name),
        )


def draft_run(
    job: Job,
    command: str,
    loaded: Loaded,
    calibrated: Calibrated,
    tables: dict[str, pa.Table],
    lineup: Lineup | None = None,
) -> Draft:
    config, advice = loaded.config, Advice(tables, loaded.config)
    counts, episodes = loaded.row_counts, advice.episodes
    if config.log.drop_repeats:
        own = episodes[episodes["role"] == "test"] if calibrated.run_id else episodes
        repeats = int(own["repeated_rows"].sum())
        counts = counts | {"used": counts["used"] - repeats, "repeats": repeats}
    manifest = {
        "format_version": schemas.FORMAT_VERSION,
        "run_id": new_run_id(),
        "command": command,
        "date": None,
        "fingerprint": None,
        "started": job.started,
        "config": json.loads(json.dumps(config.model_dump(), default=str)),
        "inputs": loaded.inputs,
        "calibration_run": calibrated.run_id,
        "rows": counts,
        "campaigns": advice.counts(),
        "warnings": [
            *loaded.warnings,
            *Plausibility(episodes, loaded.census.episodes, config).warnings(),
            *advice.warnings(calibrated.horizons),
            *(advice.bidder_warnings(lineup) if lineup else ()),
        ],
        "versions": {"python": platform.python_version()}
        | {name: import_module(name).__version__ for name in _PACKAGES},
        "spark_master": facts.master(job.spark),
    }
    draft = Draft(job, redact_all(manifest) | {"seconds": job.progress.seconds, "tables": {}})
    for warning in draft.run.warnings:
        log.warning("%s", warning)
    if curve := loaded.reading.maturity:
        draft.manifest["as_of"] = datetime.fromtimestamp(
            curve.as_of // 10**9, timezone.utc
        ).isoformat()
        draft.add(
            "delays", pa.table([curve.hours, curve.shares], schema=schemas.schema("delays", config))
        )
    for name, table in tables.items():
        draft.add(name, table)
    if config.log.max_bad_share and job.results:
        draft.add_large("rejected", loaded.rejected(), loaded.row_counts["rejected"])
    elif config.log.max_bad_share:
        rows = [row.asDict() for row in loaded.rejected().collect()]
        draft.add("rejected", pa.Table.from_pylist(rows, schemas.schema("rejected", config)))
    return draft
