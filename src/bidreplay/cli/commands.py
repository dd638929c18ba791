"""What each command does, and what it prints."""

import logging
import sys
from argparse import Namespace
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from functools import partial

from bidreplay import api
from bidreplay.analysis import gates
from bidreplay.bidders.strategies import lineup_for
from bidreplay.cli.check import show_config, show_log, show_next_step
from bidreplay.engines.choice import start_spark, why_default_file_system, why_remote
from bidreplay.errors import InputError
from bidreplay.logs.synthetic import scenario_from
from bidreplay.pipeline import commands
from bidreplay.pipeline.check import check_log
from bidreplay.pipeline.generate import generate as generate_files
from bidreplay.report import export, terminal
from bidreplay.report.gates import failures
from bidreplay.report.markdown import render_markdown
from bidreplay.report.page import render_page
from bidreplay.results import publish
from bidreplay.results.runs import REPORT, Results, Run
from bidreplay.settings.config import Config
from bidreplay.settings.file import ConfigSource, merge, parse_override, validate
from bidreplay.settings.nights import nights

log = logging.getLogger("bidreplay")
GATE_FAILED = 3
_PERIODS = ("periods.calibrate", "periods.test")

# The same as conf/demo.toml, for an install that has no checkout.
DEMO = {
    "output": "results/demo",
    "log": {
        "paths": ["data/demo"],
        "columns": {"true_cvr": ""},
        "origin": "synthetic",
        "currency": "USD",
    },
    "periods": {
        "calibrate": ["2026-01-01", "2026-01-02"],
        "test": ["2026-01-03", "2026-01-04", "2026-01-05"],
    },
    "calibration": {"bins": "auto", "sampling_error": True},
    "evaluation": {
        "strategies": ["logged", "adjust", "pid", "planner:recalibrated"],
        "traces": True,
    },
    "what_if": {"budget": [0.5, 1.5], "target_cpa": [0.8]},
}


def _config(options: Namespace, default: ConfigSource = None) -> Config:
    overrides = dict(map(parse_override, options.set))
    return api.load_config(
        options.config or default,
        overrides | ({"output": options.output} if options.output else {}),
    )


def evaluate(options: Namespace) -> int:
    return _show(partial(api.evaluate, gates=options.gates), options, *_PERIODS)


def rollout(options: Namespace) -> int:
    return _show(api.rollout, options, *_PERIODS)


def experiment(options: Namespace) -> int:
    return _show(api.experiment, options, "periods.test")


def calibrate(options: Namespace) -> int:
    return _show(api.calibrate, options, "periods.calibrate")


def _show(command: Callable[..., Run], options: Namespace, *needed: str) -> int:
    config = _config(options)
    api.require(config, "log.paths", *needed)
    run = command(config=config, output=config.output)
    terminal.show_run(run, options.details)
    return GATE_FAILED if _log_failed_gates(run) else 0


def _log_failed_gates(run: Run) -> bool:
    """Log what each failed gate found, and return whether any did."""
    night, failed = f"{day}: " if (day := run.manifest["date"]) else "", failures(run)
    for failure in failed:
        log.error("%sgate %s failed: %s", night, failure.name, failure.detail)
    return bool(failed)


def demo(options: Namespace) -> int:
    config = _config(options, DEMO)
    api.require(config, "log.paths")
    scenario = "auctionnet" if config.log.format == "auctionnet" else "bidder"
    generate_files(scenario_from(scenario, {}), config.log.paths[0], "parquet", config.engine)
    terminal.show_run(api.evaluate(config=config, output=config.output), options.details)
    return 0


def generate(options: Namespace) -> int:
    settings = dict(map(parse_override, options.set))
    engine = validate({"engine": settings.pop("engine", "auto")}).engine
    scenario = scenario_from(options.scenario, settings)
    location = options.output or f"data/{options.scenario}"
    folder = generate_files(scenario, location, options.format, engine)
    terminal.say(f"Wrote a synthetic log to {folder}")
    return 0


def check(options: Namespace) -> int:
    config = _config(options)
    config = config.replace("log", paths=options.paths or config.log.paths)
    api.require(config, "log.paths")

    findings = check_log(config)
    show_log(findings)
    show_config(findings, options.write)
    # Someone who checks a config of their own must hear that it does not run as it stands.
    problems_as_given = findings.solved if options.config and not options.write else []
    if problems := [*problems_as_given, *findings.problems]:
        raise InputError(*problems)
    show_next_step(findings, options.write)
    return 0


def nightly(options: Namespace) -> int:
    if options.date and (options.first or options.last):
        raise InputError("give --date for one day, or --from and --to for a range; not both")
    config = _config(options)
    api.require(config, "log.paths")
    lineup = lineup_for(config)
    gates.check_strategies(config, lineup)
    days = nights(
        options.first,
        options.date or options.last,
        config.nightly.time_zone,
        datetime.now(timezone.utc),
    )

    # One bad day does not stop a backfill; it decides the exit status at the end.
    problems, gate_failed = [], False
    for day in days:
        log.info("Night of %s", day)
        try:
            run, was_done = commands.nightly(config, lineup, day, options.force)
        except InputError as error:
            problems += [f"night of {day}: {problem}" for problem in error.problems]
            continue
        if was_done:
            terminal.say(
                f"{day} is already done, with the same config and inputs: {run.path}. --force "
                "redoes it."
            )
        else:
            terminal.show_run(run, options.details)
        gate_failed |= _log_failed_gates(run)
    if problems:
        raise InputError(*problems)
    return GATE_FAILED if gate_failed else 0


def _results(options: Namespace) -> Results:
    location = (
        options.results
        or options.output
        or merge(options.config, {}).get("output", Config().output)
    )
    return _folder(location)


def _folder(location: str) -> Results:
    """Open a folder of results, reading the path as `evaluate` would.

    Spark is started only for a remote path.
    """
    reason = why_remote([location]) or why_default_file_system([location])
    return Results.at(location, start_spark(reason) if reason else None)


def report(options: Namespace) -> int:
    results = _results(options)
    folder = results.find(options.run)
    run, storage = results.open(folder), results.storage
    tell: Callable[[str], None] = terminal.say
    if options.markdown:
        sys.stdout.buffer.write(render_markdown(run).encode())  # UTF-8, whatever the locale
        tell = partial(log.info, "%s")  # standard output holds the comment alone
    if options.csv:
        target = _folder(options.csv)
        for name in (name for name in run.tables if name != "calibration"):
            target.storage.write(f"{target.folder}/{name}.csv", export.as_csv(run.table(name)))
        tell(f"CSV: {target.storage.display(target.folder)}")
    if options.html or not options.markdown:
        day = run.manifest["date"]
        by_date = Results(storage, folder.rsplit("/", 2)[0]).nights() if day else {}
        earlier = [night for other_day, night in by_date.items() if other_day < day]
        page = _folder(options.html) if options.html else Results(storage, f"{folder}/{REPORT}")
        page.storage.write(page.folder, render_page(run, earlier).encode())
        tell(f"Report: {page.storage.display(page.folder)}")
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
