"""The report: one HTML file that needs no network."""

import base64
import json
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from bidreplay.analysis.fidelity import replay_fidelity
from bidreplay.analysis.rollout import RolloutVerdict, decide_rollout
from bidreplay.analysis.verdict import Verdict, decide
from bidreplay.errors import InputError
from bidreplay.report import checks, delay_figures, figures, layout, rollout_figures
from bidreplay.report.campaigns import campaign_data
from bidreplay.report.summary import failed_gates
from bidreplay.results.runs import Run


def render_page(run: Run, earlier: list[Run]) -> str:
    """Return the HTML of the report. `earlier` holds the previous nights, oldest first."""
    if "rollout" in run.tables:
        return _render(
            "rollout.html.j2",
            run,
            verdict=decide_rollout(run),
            table=layout.rollout_grid(run),
            pictures=list(rollout_figures.pictures(run)),
        )
    if "ratios" not in run.tables:
        raise InputError(f"run {run.id} only calibrated, so it has nothing to report")
    verdict, fidelity = decide(run), replay_fidelity(run)
    return _render(
        "page.html.j2",
        run,
        verdict=verdict,
        lifts=layout.lift_grid(verdict, layout.targets_of(run)),
        fidelity_table=fidelity and layout.fidelity_grid(fidelity),
        campaigns=campaign_data(run, verdict),
        trailing=layout.trailing_grid(run),
        cost=layout.cost_word(run),
        what_ifs=layout.what_if_grids(run, verdict),
        tuning=layout.tuning_grid(run),
        label_pictures=list(delay_figures.pictures(run)),
        trend=list(figures.trend(run, earlier)),
        gates=layout.gate_grid(run) if run.manifest["tables"].get("gates") else None,
        failed=failed_gates(run),
        league=layout.league_grid(run, wide=True),
        ratios=layout.ratio_grid(run),
        differences=layout.difference_grid(run),
        timings=layout.timing_grid(run),
        pictures=list(figures.pictures(run)),
    )


def _asset(name: str) -> str:
    return files("bidreplay.report").joinpath(name).read_text("utf-8")


def _render(template: str, run: Run, verdict: Verdict | RolloutVerdict, **parts: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates.get_template(template).render(
        run=run,
        checks=checks.checks_grid(verdict.checks),
        problems=checks.problems(verdict.checks, verdict.caveats),
        check_counts=checks.counts(verdict.checks),
        audits=checks.audit_grids(run),
        warnings=checks.other_warnings(run, verdict.checks),
        verdict=verdict,
        manifest=run.manifest,
        config=json.dumps(run.manifest["config"], indent=2, ensure_ascii=False),
        asset=lambda name: Markup(_asset(name)),
        **parts,
    )
