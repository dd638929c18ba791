"""The one place that makes the decision, and names a winner. docs/verdict.md has the rule."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from bidreplay.analysis import doubts
from bidreplay.analysis.caveats import Caveat, CaveatKind, of_failed_checks, texts
from bidreplay.analysis.checks import checks_of, unreliable_strategies
from bidreplay.analysis.comparison import Comparison
from bidreplay.analysis.measures import FAR_OVER_TARGET, Run, clearly_over_target, target_words
from bidreplay.analysis.wording import (
    amount,
    change,
    change_span,
    counted,
    in_words,
    more_or_less,
    ratio,
)
from bidreplay.method.inference.intervals import LEAST_PERIODS

Decision = Literal["ship", "keep", "undecided", "invalid"]
_LEADS_BUT = {
    CaveatKind.UNRELIABLE_RUNNER_UP: "{rival} can't be judged",
    CaveatKind.DEPENDS_ON_SCENARIO: "not under every reading of the log",
    CaveatKind.SMALL_LIFT: "against {rival} by too little to count",
    CaveatKind.SWEEP: "it was picked from a sweep on too few test days",
    CaveatKind.FEW_CAMPAIGNS: "on too few campaigns to rule out luck",
    CaveatKind.CLOSE_CALL: "against {rival} it is too close to call",
}


@dataclass(frozen=True)
class Verdict:
    """The answer of a run: what to do, who leads, and why there may be no winner."""

    decision: Decision
    headline: str
    facts: str
    incumbent: str
    lifts: pd.DataFrame  # of the contenders, the leader first
    checks: pd.DataFrame
    leader: str | None = None
    winner: str | None = None
    better: list[str] = field(default_factory=list)  # than the incumbent, beyond chance
    caveats: list[Caveat] = field(default_factory=list)  # why none wins, or what to beware of

    @property
    def text(self) -> str:
        return " ".join([f"{self.headline}.", self.facts, *texts(self.caveats)])


def decide(run: Run) -> Verdict:
    """Rank the strategies by total value, and decide as far as checks and intervals allow."""
    comparison, checks = Comparison(run), checks_of(run)
    incumbent, lifts = comparison.incumbent, comparison.lifts.loc[comparison.ranked]
    has_value = bool(lifts["value"].any())
    leader = comparison.ranked[0] if has_value else None
    facts = _facts(run, comparison) if has_value else _why_nothing_ranks(comparison)

    def verdict(decision: Decision, headline: str, **more: Any) -> Verdict:
        return Verdict(decision, headline, facts, incumbent, lifts, checks, leader, **more)

    if len(failed := checks[checks["status"] == "failed"]):
        caveats = [*of_failed_checks(failed), *doubts.undeclared_rules(comparison, checks)]
        return verdict("invalid", invalid_headline(failed), caveats=caveats)
    if leader is None:
        return verdict("undecided", "No strategy to rank")
    if len(comparison.ranked) == 1:
        if comparison.copy_of_logged:
            return verdict("undecided", "Undecided: this is an A/A test, with no challenger")
        return verdict("undecided", f"{leader} is the only contender")

    unreliable = unreliable_strategies(run, comparison)
    caveats = list(doubts.why_no_winner(comparison, checks, unreliable))
    winner = None if caveats else leader
    if winner == incumbent:
        headline = f"Keep {incumbent}: it wins against every challenger"
        caveats = list(doubts.about_size(run, comparison, checks, comparison.challengers[0]))
        return verdict("keep", headline, winner=winner, caveats=caveats)
    better = [
        name
        for name in comparison.challengers
        if not (name in unreliable or comparison.is_overfitted(name))
        and (name == winner or comparison.beats_incumbent(name))
    ]
    if not better:
        ending = _LEADS_BUT[caveats[0].kind].format(rival=caveats[0].rival)
        return verdict("undecided", f"Undecided: {leader} leads, but {ending}", caveats=caveats)
    caveats += doubts.about_size(run, comparison, checks, better[0])
    headline = _ship_headline(lifts.loc[better[0]], better, wins=winner is not None)
    return verdict("ship", headline, winner=winner, better=better, caveats=caveats)


def invalid_headline(failed: pd.DataFrame) -> str:
    checks = "check" if len(failed) == 1 else "checks"
    return f"Invalid: the {checks} {in_words(list(failed['check']))} failed"


def _ship_headline(best: pd.Series, better: list[str], wins: bool) -> str:
    name, incumbent = best["strategy"], best["incumbent"]
    gain = f"value where {incumbent} has none"
    if np.isfinite(best["lift"]):
        gain = (
            f"{best['lift']:.1%} more value than {incumbent}, for "
            f"{more_or_less(best['spend_lift'], 'spend')}"
        )
    if wins:
        return f"Ship: {name} wins, with {gain}"
    if len(better) == 1:
        return f"Ship: {name} brings {gain}"
    return f"Ship: {in_words(better)} beat {incumbent}. The best, {name}, brings {gain}"


def _why_nothing_ranks(comparison: Comparison) -> str:
    if comparison.ranked:
        return "No strategy bought any conversion."
    return "Every strategy was given the true rates, which no bidder has."


def _facts(run: Run, comparison: Comparison) -> str:
    def outcome_of(name: str) -> str:
        row = comparison.lifts.loc[name]
        count = amount(row.conversions)
        bought = f"{count} {'conversion' if count == '1' else 'conversions'}"
        if targets == "ROAS":
            return (
                f"{amount(row.revenue)} of revenue for a spend of {amount(row.spend)}, a ROAS of "
                f"{ratio(row.roas)}"
            )
        if targets != "CPA":
            bought += f", and {amount(row.revenue)} of revenue where the target is a ROAS,"
        return f"{bought} for a spend of {amount(row.spend)}"

    targets = target_words(comparison.totals.scores)
    totals, incumbent, leader = comparison.totals, comparison.incumbent, comparison.ranked[0]
    campaigns = counted(len(totals.campaigns), "campaign")
    baseline = (
        "" if leader == incumbent else f"; {incumbent}, the incumbent, {outcome_of(incumbent)}"
    )
    facts = [f"Over {campaigns}, {leader} would have brought {outcome_of(leader)}{baseline}."]
    if comparison.challengers and comparison.lifts["value"][incumbent]:
        row = comparison.lifts.loc[comparison.challengers[0]]
        facts += _switching(row, totals.confidence, targets)
        if len(totals.periods) < LEAST_PERIODS:
            days = "period" if len(totals.periods) == 1 else "periods"
            facts.append(f"This speaks of the test {days} only, since other days may differ.")
        facts += _trailing(run, row.strategy, totals.confidence)
    if leader in comparison.swept:
        facts.append(
            f"{leader} is the best of a sweep on the test periods themselves, which flatters it. "
            "Set tune in its table under [bidders] to choose on the calibration periods instead."
        )
    scores = totals.scores[totals.scores["strategy"] == leader]
    if over := clearly_over_target(scores, FAR_OVER_TARGET).mean():
        limit = "the target cost per conversion"
        if targets != "CPA":
            limit = f"the spend that the target {targets} allows"
        facts.append(
            f"{leader} ends more than {FAR_OVER_TARGET:.0%} over {limit} in {over:.0%} of cases."
        )
    for name in comparison.deciding:
        facts += overspending(totals.scores[totals.scores["strategy"] == name], name)
    return " ".join(facts)


def overspending(scores: pd.DataFrame, strategy: str) -> list[str]:
    if "overspend" not in scores or not (overspend := scores["overspend"]).any():
        return []
    worst = (overspend / scores["budget"].where(scores["budget"] > 0)).max()
    return [
        f"{strategy} overspends in {(overspend > 0).mean():.0%} of cases, by up to {worst:.1%} of "
        f"a budget and by {overspend.sum() / scores['budget'].sum():.1%} of them all. Those wins "
        "earn no value."
    ]


def _with_interval(row: Any, column: str, confidence: float) -> str:
    lift, low, high = (row[column + end] for end in ("", "_low", "_high"))
    if row["too_few_campaigns"]:
        return change(lift)
    return f"{change(lift)} ({100 * confidence:g}% interval {change_span(low, high)})"


def _switching(row: pd.Series, confidence: float, targets: str) -> list[str]:
    of_revenue = f"revenue by {change(row.revenue_lift)} and ROAS by {change(row.roas_lift)}"
    spend, cpa = f"spend by {change(row.spend_lift)}", f"CPA by {change(row.cpa_lift)}"
    changes = f"{spend}, {of_revenue}" if targets == "ROAS" else f"{spend} and {cpa}"
    facts = [
        f"Switching to {row.strategy} changes value by {_with_interval(row, 'lift', confidence)}, "
        f"{changes}, and leaves {counted(row.campaigns_losing, 'campaign')} worse off."
    ]
    if targets not in ("CPA", "ROAS"):
        facts.append(f"In the campaigns with a target ROAS, it changes {of_revenue}.")
    if pd.notna(row.get("frequency")):
        facts.append(
            f"It reaches {amount(row.reach)} users, with {row.frequency:.1f} wins on each."
        )
    if pd.notna(row.lift_at_equal_spend):
        lift = _with_interval(row, "lift_at_equal_spend", confidence)
        facts.append(f"At equal spend, value changes by {lift}.")
    return facts


def _trailing(run: Run, strategy: str, confidence: float) -> list[str]:
    if "trailing_lifts" not in run.manifest["tables"]:
        return []
    table = run.table("trailing_lifts")
    return [
        f"Over the {row.nights} valid nights since {row.first_night}, the lift is "
        f"{_with_interval(row, 'lift', confidence)}."
        for _, row in table[(table["strategy"] == strategy) & (table["nights"] > 1)].iterrows()
    ]
