"""The report: one HTML file that needs no network."""

import base64
import json
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from bidreplay.analysis.verdict import decide
from bidreplay.errors import InputError
from bidreplay.report import layout
from bidreplay.report.figures import pictures
from bidreplay.report.layout import number
from bidreplay.report.summary import failed_gates
from bidreplay.results.runs import Run

_WORST = 50


def render_page(run: Run, earlier: list[Run]) -> str:
    """`earlier` are the nights before this one, oldest first."""
    if "ratios" not in run.tables:
        raise InputError(f"run {run.id} only calibrated, so it has nothing to report")
    engine = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    engine.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = engine.from_string(
        files("bidreplay.report").joinpath("page.html.j2").read_text("utf-8")
    )
    verdict = decide(run)
    return template.render(
        run=run,
        manifest=run.manifest,
        verdict=verdict,
        lifts=layout.lift_grid(verdict),
        gates=layout.gate_grid(run) if run.manifest["tables"].get("gates") else None,
        failed=failed_gates(run),
        league=layout.league_grid(run, wide=True),
        ratios=layout.ratio_grid(run),
        differences=layout.difference_grid(run),
        timings=layout.timing_grid(run),
        pictures=list(pictures(run, earlier)),
        worst=_worst_campaigns(run, verdict.leader or "true"),
        config=json.dumps(run.manifest["config"], indent=2, ensure_ascii=False),
    )


def _worst_campaigns(run: Run, strategy: str) -> dict[str, Any]:
    """Where the leading strategy falls furthest short of the ceiling."""
    scores = run.scores
    amounts = ["auctions", "spend", "budget", "score", "ceiling", "allowed"]
    totals = (
        scores.assign(allowed=scores["conversions"] * scores["target_cpa"])[
            scores["strategy"] == strategy
        ]
        .groupby("campaign", sort=False)[amounts]
        .sum()
    )
    true = scores[scores["strategy"] == "true"].groupby("campaign")["score"].sum()
    columns = {
        "of ceiling": (totals["score"] / totals["ceiling"].replace(0, np.nan), ".3f"),
        "ratio": (totals["score"] / true.replace(0, np.nan), ".3f"),
        "CPA / target": (totals["spend"] / totals["allowed"], ".2f"),
        "spent": (totals["spend"] / totals["budget"], ".0%"),
        "coverage": (run.coverage.groupby("campaign")["coverage"].mean(), ".2f"),
        "auctions": (totals["auctions"], ",.0f"),
    }
    campaigns = columns["of ceiling"][0].nsmallest(_WORST).dropna().index
    return {
        "strategy": strategy,
        "header": ["campaign", *columns],
        "rows": [
            (
                campaign,
                [
                    (values[campaign], number(values[campaign], style))
                    for values, style in columns.values()
                ],
            )
            for campaign in campaigns
        ],
    }
