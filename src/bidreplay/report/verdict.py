"""The answer of a run, in words and as JSON."""

from typing import Any

import pandas as pd

from bidreplay.analysis.measures import FAR_OVER_TARGET
from bidreplay.results.runs import Run

_LEAST_CAMPAIGNS = 5  # a bootstrap of fewer can't tell a lead from luck


def number(value: float, layout: str = ".3f") -> str:
    return "–" if pd.isna(value) else format(value, layout)


def span(low: float, high: float, layout: str = ".3f") -> str:
    return "–" if pd.isna(low) else f"{low:{layout}} to {high:{layout}}"


def verdict(run: Run) -> tuple[str, str]:
    """A headline, and the figures behind it."""
    league = run.league
    ranked = league[league["rank"].notna()]
    if ranked.empty:
        reason = (
            "Every strategy was fed the true values."
            if league["campaigns"].max()
            else "`true` scored 0 in every campaign, so there are no ratios."
        )
        return "No strategy to rank", reason
    best = ranked.iloc[0]
    facts = (
        f"{best.strategy} reaches {best.ratio:.3f} of `true` and {best.share_of_ceiling:.3f} of "
        f"the hindsight ceiling, over {best.campaigns:,} "
        f"{'campaign' if best.campaigns == 1 else 'campaigns'}."
    )
    if best.share_far_over_target:
        facts += (
            f" Its CPA is more than {FAR_OVER_TARGET:.0%} over target in "
            f"{best.share_far_over_target:.0%} of episodes."
        )
    if len(ranked) == 1:
        return f"{best.strategy} is the only contender", facts
    lead = f"It leads {best.next_strategy} by {best.lead:.3f}"
    if best.campaigns < _LEAST_CAMPAIGNS:
        headline, lead = (
            f"{best.strategy} is ahead",
            f"{lead}, on too few campaigns to rule out luck.",
        )
    else:
        confidence = run.manifest["config"]["evaluation"]["confidence"]
        lead += f" ({100 * confidence:g}% interval {span(best.lead_low, best.lead_high)})."
        headline = (
            f"{best.strategy} wins"
            if best.lead_low > 0
            else f"{best.strategy} and {best.next_strategy} are too close to call"
        )
    by_share = ranked.loc[ranked["share_of_ceiling"].idxmax()]
    if by_share.share_of_ceiling > best.share_of_ceiling:
        lead += (
            f" By share of the ceiling, {by_share.strategy} is first, with "
            f"{by_share.share_of_ceiling:.3f}."
        )
    return headline, f"{facts} {lead}"


def failed_gates(run: Run) -> list[dict[str, Any]]:
    return [gate for gate in _records(run, "gates") if gate["status"] == "failed"]


def summary(run: Run) -> dict[str, Any]:
    """For schedulers and alerts."""
    league = _records(run, "league")
    return {
        "run_id": run.id,
        "date": run.manifest["date"],
        "passed": not failed_gates(run),
        "winner": league[0]["strategy"] if league[0]["rank"] else None,
        "verdict": ". ".join(verdict(run)),
        "gates": _records(run, "gates"),
        "league": league,
        "campaigns": run.manifest["campaigns"],
        "warnings": run.warnings,
    }


def _records(run: Run, table: str) -> list[dict[str, Any]]:
    return run._read(table).to_pylist() if table in run.tables else []
