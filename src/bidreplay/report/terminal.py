"""Printing results."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bidreplay.analysis.rollout import RolloutVerdict, decide_rollout
from bidreplay.analysis.verdict import Verdict, decide
from bidreplay.redaction import printable, redact
from bidreplay.report import checks, layout
from bidreplay.results.runs import REPORT, Run


def say(text: str = "", style: str = "") -> None:
    Console(soft_wrap=True).print(Text(printable(redact(text)), style))


def show_grid(grid: layout.Grid, prose: bool = False) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, name in enumerate(grid.header):
        table.add_column(
            Text(printable(name)),
            justify="right" if position and not prose else "left",
            overflow="fold",
        )
    for row in grid.rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    say(f"\n{grid.title}", "bold")
    # A log file has no width, so nothing in it is wrapped.
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def _show_checks(run: Run, verdict: Verdict | RolloutVerdict) -> None:
    say(checks.counts(verdict.checks))
    for problem in checks.problems(verdict.checks, [*verdict.caveats, *run.warnings]):
        say(problem)


def show_run(run: Run) -> None:
    if origin := run.manifest["config"]["log"]["origin"]:
        say(f"\nThe data is {origin}.")
    if "rollout" in run.tables:
        rollout_verdict = decide_rollout(run)
        say(f"\n{rollout_verdict.headline}.", "bold")
        for paragraph in (*rollout_verdict.facts, *rollout_verdict.caveats):
            say(paragraph)
        _show_checks(run, rollout_verdict)
        show_grid(layout.rollout_grid(run))
    elif "ratios" not in run.tables:
        show_grid(layout.calibration_grid(run.bins))
    else:
        verdict = decide(run)
        say(f"\n{verdict.headline}.", "bold")
        for paragraph in (verdict.facts, *verdict.caveats):
            say(paragraph)
        _show_checks(run, verdict)
        for part in (
            layout.lift_grid(verdict, layout.targets_of(run)),
            layout.trailing_grid(run),
            *checks.audit_grids(run),
            *layout.what_if_grids(run, verdict),
            layout.tuning_grid(run),
        ):
            if part:
                show_grid(part)
        for grid in (layout.ratio_grid(run), layout.timing_grid(run), layout.league_grid(run)):
            show_grid(grid)
        coverage = run.coverage.query("not uncalibrated")
        if len(coverage):
            say(
                f"\nMean coverage (how often the upper bound on the rate held) is "
                f"{coverage['coverage'].mean():.3f}, for a target of "
                f"{coverage['target'].iloc[0]:g}."
            )
    if run.manifest["tables"].get("gates"):
        show_grid(layout.gate_grid(run), prose=True)
    if run.path:
        say(f"\nTables: {run.path}")
        if {"ratios", "rollout"} & set(run.tables):
            say(f"Report: {run.path}/{REPORT}")
