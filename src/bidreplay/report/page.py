"""The report: one HTML file that needs no network."""

import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from bidreplay.analysis.decisions import AnyVerdict, verdict_of
from bidreplay.analysis.experiment.verdict import ExperimentVerdict
from bidreplay.analysis.fidelity import replay_fidelity
from bidreplay.analysis.next_steps import NextSteps
from bidreplay.analysis.paper import asks_for_papers_bidder
from bidreplay.analysis.rollout import RolloutVerdict, final_lifts
from bidreplay.analysis.wording import change, counted
from bidreplay.report import (
    checks,
    delay_figures,
    experiment,
    experiment_figures,
    figures,
    gates,
    layout,
    meeting,
    models,
    pacing,
    rollout_figures,
    rules,
    trend,
)
from bidreplay.report.campaigns import campaign_data
from bidreplay.report.charts import INK, strategy_colours
from bidreplay.report.meeting import Tile
from bidreplay.report.prose import Prose
from bidreplay.report.rollout_campaigns import campaign_grid
from bidreplay.results.runs import Run


def render_page(run: Run, earlier: list[Run]) -> str:
    """Return the HTML of the report. `earlier` holds the previous nights, oldest first."""
    verdict = verdict_of(run)
    if isinstance(verdict, ExperimentVerdict):
        return _experiment_page(run, verdict)
    if isinstance(verdict, RolloutVerdict):
        return _rollout_page(run, verdict)
    fidelity = replay_fidelity(run)
    steps, colours = NextSteps.of(run, verdict), strategy_colours(verdict)
    is_valid = verdict.decision != "invalid"
    return _render(
        "page.html.j2",
        run,
        verdict,
        earlier,
        steps=steps,
        tiles=meeting.tiles(steps, verdict.lifts, run) if steps and is_valid else [],
        shifts=list(meeting.shifts(steps, colours.get(steps.strategy, INK))) if steps else [],
        ab_tests=steps and meeting.ab_test_grid(steps),
        audit_charts=list(meeting.audit_charts(run, colours)),
        lifts=layout.lift_grid(verdict, layout.targets_of(run)),
        pacing=pacing.pacing_grid(run, verdict),
        pacing_charts=list(pacing.charts(run, verdict, colours)),
        sensitivity=rules.sensitivity_grid(run, verdict),
        reproduction=rules.reproduction_grid(run),
        fidelity_table=fidelity and layout.fidelity_grid(fidelity),
        campaigns=campaign_data(run, verdict, colours, steps.strategy if steps else None),
        trailing=layout.trailing_grid(run),
        cost=layout.cost_word(run),
        what_ifs=layout.what_if_grids(run, verdict),
        tuning=layout.tuning_grid(run),
        label_charts=list(delay_figures.charts(run)),
        trend=list(trend.charts(run, earlier, colours)),
        gates=layout.gate_grid(run) if run.manifest["tables"].get("gates") else None,
        league=layout.league_grid(run, wide=True),
        ratios=layout.ratio_grid(run) if asks_for_papers_bidder(run.manifest["config"]) else None,
        differences=layout.difference_grid(run),
        timings=layout.timing_grid(run),
        charts=list(figures.charts(run, colours)),
    )


def _experiment_page(run: Run, verdict: ExperimentVerdict) -> str:
    return _render(
        "experiment.html.j2",
        run,
        verdict,
        tiles=[] if verdict.decision == "invalid" else list(experiment_figures.tiles(run)),
        audit_charts=[],
        tables=[experiment.lift_grid(run), experiment.arm_grid(run)],
        charts=list(experiment_figures.charts(run)),
    )


def _rollout_page(run: Run, verdict: RolloutVerdict) -> str:
    best, confidence = final_lifts(run).iloc[0], run.manifest["config"]["evaluation"]["confidence"]
    tiles = [
        Tile(
            f"Lift in value of {best.strategy} over {best.incumbent}",
            change(best.lift),
            meeting.interval_note(best, "lift", confidence),
        ),
        Tile("Conversions", change(best.conversions_lift), "with no penalty for their cost"),
        Tile(
            "Platform's revenue",
            change(best.spend_lift),
            meeting.interval_note(best, "spend_lift", confidence),
        ),
    ]
    return _render(
        "rollout.html.j2",
        run,
        verdict,
        tiles=[] if verdict.decision == "invalid" else tiles,
        audit_charts=list(meeting.audit_charts(run, {})),
        table=layout.rollout_grid(run),
        campaigns=campaign_grid(run, best),
        charts=list(rollout_figures.charts(run)),
    )


def _asset(name: str) -> str:
    return files("bidreplay.report").joinpath(name).read_text("utf-8")


def _render(
    template: str,
    run: Run,
    verdict: AnyVerdict,
    earlier: Sequence[Run] = (),
    **parts: Any,
) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"prose": Prose(run), "counted": counted}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    failures = gates.failures(run, earlier)
    # A gate on the data is also a check, and is shown once.
    other_checks = verdict.checks[~verdict.checks["check"].isin([one.gate for one in failures])]
    return templates.get_template(template).render(
        run=run,
        heading=gates.heading(run, verdict),
        failures=failures,
        invalid=checks.INVALID if verdict.decision == "invalid" else "",
        tested=meeting.tested_periods(run),
        checks=checks.checks_grid(verdict.checks),
        findings=checks.findings(other_checks),
        caveats=[caveat.text for caveat in verdict.caveats if caveat.check is None],
        check_counts=checks.counts(verdict.checks),
        audits=checks.audit_grids(run),
        warnings=checks.other_warnings(run, verdict.checks),
        model_grids=list(models.grids(run)),
        model_findings=list(models.findings(run)),
        model_charts=list(models.charts(run)),
        verdict=verdict,
        manifest=run.manifest,
        config=json.dumps(run.manifest["config"], indent=2, ensure_ascii=False),
        asset=lambda name: Markup(_asset(name)),
        **parts,
    )
