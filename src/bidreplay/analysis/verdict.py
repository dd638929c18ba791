"""The one place that decides who leads and who wins. docs/verdict.md has the rule."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.measures import FAR_OVER_TARGET, Run, is_won_only, over_target
from bidreplay.analysis.wording import amount, change, change_span, counted
from bidreplay.bidders.lineup import choose_incumbent
from bidreplay.errors import abridge
from bidreplay.method import lift as lifts
from bidreplay.method.landscape import MAX_EXTRAPOLATED_SHARE
from bidreplay.method.truth import FROM_LABELS

Doubt = tuple[str, str]  # the end of a headline, and the reason with what would settle it


@dataclass(frozen=True)
class Verdict:
    headline: str
    facts: str
    incumbent: str
    lifts: pd.DataFrame  # of the contenders, the leader first
    leader: str | None = None
    winner: str | None = None
    doubts: list[str] = field(default_factory=list)  # why the leader does not win

    @property
    def text(self) -> str:
        return " ".join([f"{self.headline}.", self.facts, *self.doubts])


def decide(run: Run) -> Verdict:
    settings, league = run.manifest["config"]["evaluation"], run.table("league")
    totals = Totals(run.table("scores"), settings["confidence"])
    yardsticks = set(league["strategy"][league["values"] == "true"])
    contenders = [name for name in totals.strategies if name not in yardsticks]
    incumbent = choose_incumbent(settings.get("incumbent"), contenders)
    table = pd.DataFrame(totals.lifts(incumbent)).set_index("strategy", drop=False)
    own = table[table.index.isin(contenders)]
    if not own["value"].any():
        reason = (
            "No strategy bought any conversion."
            if contenders
            else "Every strategy was given the true rates, which no bidder has."
        )
        return Verdict("No strategy to rank", reason, incumbent, own)

    leader, *rivals = own.index
    facts = _facts(table, totals, leader, incumbent, rivals)
    if not rivals:
        return Verdict(f"{leader} is the only contender", facts, incumbent, own, leader)
    doubts = [
        *_prices(run, totals, leader, [rivals[0], incumbent]),
        *_rates(totals, leader, rivals, settings["truth"]),
        *_chance(totals, leader, rivals),
    ]
    if doubts:
        headline = f"No winner: {leader} leads, but {doubts[0][0]}"
        return Verdict(headline, facts, incumbent, own, leader, None, [why for _, why in doubts])
    lift = table["lift"][leader]
    gain = f", with {lift:.1%} more value than {incumbent}" if 0 < lift < float("inf") else ""
    ending = ", so keep it" if leader == incumbent else gain
    return Verdict(f"{leader} wins{ending}", facts, incumbent, own, leader, leader)


def _facts(
    table: pd.DataFrame, totals: Totals, leader: str, incumbent: str, rivals: list[str]
) -> str:
    def brings(row: Any) -> str:
        return f"{amount(row.conversions)} conversions for a spend of {amount(row.spend)}"

    campaigns = counted(len(totals.campaigns), "campaign", "campaigns")
    facts = f"Over {campaigns}, {leader} would have brought {brings(table.loc[leader])}"
    if leader != incumbent:
        facts += f"; {incumbent}, the incumbent, {brings(table.loc[incumbent])}"
    facts += "."
    for name in [leader] if leader != incumbent else rivals[:1]:
        row = table.loc[name]
        sure = (
            f" ({100 * totals.confidence:g}% interval {change_span(row.lift_low, row.lift_high)})"
        )
        if table["value"][incumbent]:
            facts += (
                f" Switching to {name} changes value by {change(row.lift)}"
                f"{'' if row.too_few_campaigns else sure}, and leaves "
                f"{counted(row.campaigns_hurt, 'campaign', 'campaigns')} worse off."
            )
    if sum(name.startswith(leader.partition("[")[0] + "[") for name in totals.strategies) > 1:
        facts += (
            " It is the best of a sweep on these very periods, which flatters it; set tune in its "
            "table to choose beforehand."
        )
    scores = totals.scores
    if over := over_target(scores[scores["strategy"] == leader], FAR_OVER_TARGET).mean():
        facts += (
            f" {leader} ends more than {FAR_OVER_TARGET:.0%} over the target cost per conversion "
            f"in {over:.0%} of cases."
        )
    return facts


def _prices(run: Run, totals: Totals, leader: str, beaten: list[str]) -> Iterator[Doubt]:
    if is_won_only(run.table("episodes")):
        yield (
            "the log holds won auctions only",
            "It can't show what a higher bid would have won. Log the lost auctions too, with the "
            "columns bid and won; their prices may be empty.",
        )
    beyond = totals.beyond_log()[list(dict.fromkeys([leader, *beaten]))]
    if len(leaning := beyond[beyond > MAX_EXTRAPOLATED_SHARE]):
        shares = ", ".join(f"{share:.0%} for {name}" for name, share in leaning.items())
        yield (
            "the comparison depends on prices that the log can't tell",
            f"Some outcomes hang on bids outside the range that was logged: {shares}. Exploratory "
            "high bids, on a small random share of auctions, would settle it.",
        )


def _chance(totals: Totals, leader: str, rivals: list[str]) -> Iterator[Doubt]:
    """Two-sided tests against every rival are what allows for having picked the best."""
    leads = {rival: totals.lift(leader, rival) for rival in rivals}
    if any(lead.too_few for lead in leads.values()):
        money = totals.value[[leader, *rivals]].sum(axis=1).to_numpy()
        yield (
            "on too few campaigns to rule out luck",
            f"There are too few campaigns for an interval that can be trusted. It takes "
            f"{lifts.LEAST_CAMPAIGNS}, with the money spread as if over "
            f"{lifts.LEAST_EFFECTIVE_CAMPAIGNS:.0f} equal ones; here there are "
            f"{(money > 0).sum():,}, spread as over {lifts.effective_campaigns(money):.1f}. Add "
            "campaigns, or split the largest by ad group.",
        )
    elif close := [rival for rival, lead in leads.items() if not lead.low > 0]:
        lead = leads[close[0]]
        needed = len(totals.campaigns) * (1 - lead.low / lead.lift) ** 2 if lead.lift > 0 else 1e9
        remedy = (
            f"About {max(needed, len(totals.campaigns) + 1):,.0f} such campaigns, or more test "
            "periods, could settle it."
            if needed < 100 * len(totals.campaigns)
            else "More data is unlikely to part them."
        )
        others = f" The same goes for {abridge(close[1:], 3)}." if close[1:] else ""
        yield (
            f"against {close[0]} it is too close to call",
            f"Its lead over {close[0]} is {change(lead.lift)}, and chance allows "
            f"{change_span(lead.low, lead.high)}. {remedy}{others}",
        )


def _rates(totals: Totals, leader: str, rivals: list[str], truth: str) -> Iterator[Doubt]:
    if truth not in FROM_LABELS:
        return
    if not totals.has("value_shaped"):
        yield (
            "it was scored on flat rates alone",
            "This run has no scores on shaped rates to check its flat ones. Run it again.",
        )
        return
    for reading in ("flat", "shaped"):
        value = totals.of(f"value_{reading}")[[leader, *rivals]].sum()
        if (first := value.idxmax()) != leader:
            yield (
                "not on every reading of the labels",
                f"Conversion rates are estimated from labels in two ways, flat and shaped, and "
                f"under {reading} rates {first} is ahead. More conversions, and with them more "
                "calibration.bins, bring the two together.",
            )
