"""What each command does. Modules that need pyspark are imported once a session exists."""

import logging
from argparse import Namespace
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from typing import TYPE_CHECKING, Any

from bidreplay import api
from bidreplay.bidders.strategies import lineup_for
from bidreplay.errors import InputError
from bidreplay.filesystem import local_path
from bidreplay.report import export, layout, terminal
from bidreplay.report.summary import failed_gates
from bidreplay.results import publish
from bidreplay.results.runs import REPORT, Results, Run
from bidreplay.settings.config import Config
from bidreplay.settings.file import ConfigSource, merge, parse_override
from bidreplay.spark.session import may_have_default_file_system, spark_session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger("bidreplay")
GATE_FAILED = 3

# The same as conf/demo.toml, for an install that has no checkout.
DEMO = {
    "output": "results/demo",
    "log": {"paths": ["data/demo"], "columns": {"true_cvr": ""}, "origin": "synthetic"},
    "periods": {"calibrate": [f"2026-01-0{day}" for day in "1234"], "test": ["2026-01-05"]},
    "calibration": {"bins": "auto", "sampling_error": True},
    "evaluation": {"strategies": ["logged", "adjust", "planner:recalibrated"], "traces": True},
    "what_if": {"budget": [0.5, 1.5], "target_cpa": [0.8]},
}


def _config(options: Namespace, default: ConfigSource = None) -> Config:
    overrides = dict(map(parse_override, options.set))
    return api.load_config(
        options.config or default,
        overrides | ({"output": options.output} if options.output else {}),
    )


def _spark(options: Namespace, config: Config | None = None) -> "SparkSession":
    return spark_session(
        verbose=options.verbose, hive=config is not None and config.log.format == "table"
    )


def evaluate(options: Namespace) -> int:
    return _show(api.evaluate, options, "periods.test")


def rollout(options: Namespace) -> int:
    return _show(api.rollout, options, "periods.test")


def calibrate(options: Namespace) -> int:
    return _show(api.calibrate, options)


def _show(command: Callable[..., Run], options: Namespace, *needed: str) -> int:
    config = _config(options)
    api.require(config, "log.paths", "periods.calibrate", *needed)
    terminal.show_run(command(config=config, output=config.output, spark=_spark(options, config)))
    return 0


def demo(options: Namespace) -> int:
    config = _config(options, DEMO)
    api.require(config, "log.paths")
    scenario = "auctionnet" if config.log.format == "auctionnet" else "bidder"
    _generate(options, scenario, {}, config.log.paths[0], "parquet")
    terminal.show_run(api.evaluate(config=config, output=config.output))
    return 0


def generate(options: Namespace) -> int:
    settings = dict(map(parse_override, options.set))
    folder = _generate(
        options,
        options.scenario,
        settings,
        options.output or f"data/{options.scenario}",
        options.format,
    )
    terminal.say(f"Wrote a synthetic log to {folder}")
    return 0


def _generate(
    options: Namespace, name: str, settings: dict[str, Any], location: str, file_format: str
) -> str:
    spark = _spark(options)
    from bidreplay.pipeline.generate import scenario_from, write
    from bidreplay.spark.progress import Progress
    from bidreplay.spark.workers import plain_errors

    scenario = scenario_from(name, settings)
    with (
        plain_errors(),
        Progress(spark).stage("generate", f"Generating about {scenario.rows:,} synthetic rows"),
    ):
        return write(spark, scenario, location, file_format)


def check(options: Namespace) -> int:
    config = _config(options)
    config = config.replace("log", paths=options.paths or config.log.paths)
    api.require(config, "log.paths")
    spark = _spark(options, config)
    from bidreplay.pipeline.check import check_log

    findings = check_log(spark, config)
    counts = findings.row_counts
    terminal.say(
        f"{counts['read']:,} rows read: {counts['used']:,} good, {counts['rejected']:,} bad "
        f"and {counts['other_periods']:,} of other periods."
    )
    if len(findings.episodes):
        terminal.show_grid(layout.period_grid(findings.episodes))
    if findings.bins is not None:
        terminal.show_grid(layout.calibration_grid(findings.bins))
    terminal.say("\nA config to paste. Check each line that is marked as a guess.\n", "bold")
    for line in findings.proposal.as_toml().splitlines():
        terminal.say(line)
    for warning in findings.warnings:
        log.warning("%s", warning)
    if findings.problems:
        raise InputError(*findings.problems)
    terminal.say("\n# No problems found" + ", but see the warnings" * bool(findings.warnings) + ".")
    return 0


def nightly(options: Namespace) -> int:
    from bidreplay.analysis import gates
    from bidreplay.settings import nights as dates

    if options.date and (options.first or options.last):
        raise InputError("give --date for one day, or --from and --to for a range; not both")
    config = _config(options)
    api.require(config, "log.paths")
    lineup = lineup_for(config)
    gates.check_strategies(config.gates, lineup.names)
    days = dates.nights(
        options.first,
        options.date or options.last,
        config.nightly.time_zone,
        datetime.now(timezone.utc),
    )
    spark = _spark(options, config)
    from bidreplay.pipeline import commands
    from bidreplay.pipeline.job import start_job

    # One bad day does not stop a backfill; it decides the exit status at the end.
    problems, gate_failed = [], False
    for day in days:
        log.info("Night of %s", day)
        try:
            with start_job(spark, config.output) as job:
                run, skipped = commands.nightly(job, config, lineup, day, options.force)
        except InputError as error:
            problems += [f"night of {day}: {problem}" for problem in error.problems]
            continue
        if skipped:
            terminal.say(
                f"{day} is already done, with the same config and inputs: {run.path}. --force "
                "redoes it."
            )
        else:
            terminal.show_run(run)
        for gate in failed_gates(run):
            gate_failed = True
            log.error("%s: gate %s failed: %s", day, gate["gate"], gate["detail"])
    if problems:
        raise InputError(*problems)
    return GATE_FAILED if gate_failed else 0


def _results(options: Namespace) -> Results:
    location = (
        options.results
        or options.output
        or merge(options.config, {}).get("output", Config().output)
    )
    return _place(options, location)


def _place(options: Namespace, location: str) -> Results:
    """A path means what it does to `evaluate`. Spark is started only if that takes it."""
    remote = local_path(location) is None or (location[0] == "/" and may_have_default_file_system())
    return Results.at(location, _spark(options) if remote else None)


def report(options: Namespace) -> int:
    from bidreplay.report.page import render_page

    results = _results(options)
    folder = results.find(options.run)
    run, storage = results.open(folder), results.storage
    nights = Results(storage, folder.rsplit("/", 2)[0]).nights() if run.manifest["date"] else {}
    earlier = [night for day, night in nights.items() if day < run.manifest["date"]]
    if options.csv:
        target = _place(options, options.csv)
        for name in (name for name in run.tables if name != "calibration"):
            target.storage.write(f"{target.folder}/{name}.csv", export.as_csv(run.table(name)))
        terminal.say(f"CSV: {target.storage.display(target.folder)}")
    page = _place(options, options.html) if options.html else Results(storage, f"{folder}/{REPORT}")
    page.storage.write(page.folder, render_page(run, earlier).encode())
    terminal.say(f"Report: {page.storage.display(page.folder)}")
    return 0


def prune(options: Namespace) -> int:
    if not (options.keep or options.abandoned_hours):
        raise InputError("say what to remove, with --keep or --abandoned-hours")
    hours = timedelta(hours=options.abandoned_hours) if options.abandoned_hours else None
    removed = 0
    for run_id, reason in publish.prune(_results(options), options.keep, hours, options.dry_run):
        terminal.say(f"{'Would remove' if options.dry_run else 'Removed'} {run_id} ({reason})")
        removed += 1
    if not removed:
        terminal.say("Nothing to remove.")
    return 0
