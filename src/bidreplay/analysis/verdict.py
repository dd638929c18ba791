"""The one place that decides who leads and who wins. docs/verdict.md has the rule."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.measures import FAR_OVER_TARGET, Run, is_won_only, over_target
from bidreplay.analysis.wording import amount, change, change_span, counted
from bidreplay.bidders.lineup import choose_incumbent
from bidreplay.errors import abridge
from bidreplay.method import lift as lifts
from bidreplay.method.landscape import MAX_EXTRAPOLATED_SHARE
from bidreplay.method.truth import FROM_LABELS


class _Caveat(NamedTuple):
    """A reason why the leader is not named the winner."""

    headline_ending: str  # follows "leads, but"
    explanation: str  # with what would settle it


@dataclass(frozen=True)
class Verdict:
    """The answer of a run: who leads, whether it wins, and why not."""

    headline: str
    facts: str
    incumbent: str
    lifts: pd.DataFrame  # of the contenders, the leader first
    leader: str | None = None
    winner: str | None = None
    caveats: list[str] = field(default_factory=list)  # why the leader does not win

    @property
    def text(self) -> str:
        return " ".join([f"{self.headline}.", self.facts, *self.caveats])


def decide(run: Run) -> Verdict:
    """Rank the strategies by total value, and name a winner if no caveat applies."""
    settings, league = run.manifest["config"]["evaluation"], run.table("league")
    totals = Totals(run.table("scores"), settings["confidence"])
    oracles = set(league["strategy"][league["values"] == "true"])
    contenders = [name for name in totals.strategies if name not in oracles]
    incumbent = choose_incumbent(settings.get("incumbent"), contenders)
    table = pd.DataFrame(totals.lifts(incumbent)).set_index("strategy", drop=False)
    ranked = table[table.index.isin(contenders)]
    if not ranked["value"].any():
        reason = (
            "No strategy bought any conversion."
            if contenders
            else "Every strategy was given the true rates, which no bidder has."
        )
        return Verdict("No strategy to rank", reason, incumbent, ranked)

    leader, *rivals = ranked.index
    facts = _facts(table, totals, leader, incumbent, rivals)
    if not rivals:
        return Verdict(f"{leader} is the only contender", facts, incumbent, ranked, leader)
    caveats = [
        *_price_caveats(run, totals, leader, [rivals[0], incumbent]),
        *_rate_caveats(totals, leader, rivals, settings["truth"]),
        *_sampling_caveats(totals, leader, rivals),
    ]
    if caveats:
        headline = f"No winner: {leader} leads, but {caveats[0].headline_ending}"
        explanations = [caveat.explanation for caveat in caveats]
        return Verdict(headline, facts, incumbent, ranked, leader, caveats=explanations)
    lift = table["lift"][leader]
    gain = f", with {lift:.1%} more value than {incumbent}" if 0 < lift < float("inf") else ""
    ending = ", so keep it" if leader == incumbent else gain
    return Verdict(f"{leader} wins{ending}", facts, incumbent, ranked, leader, winner=leader)


def _facts(
    table: pd.DataFrame, totals: Totals, leader: str, incumbent: str, rivals: list[str]
) -> str:
    def outcome_of(row: Any) -> str:
        return f"{amount(row.conversions)} conversions for a spend of {amount(row.spend)}"

    campaigns = counted(len(totals.campaigns), "campaign", "campaigns")
    facts = f"Over {campaigns}, {leader} would have brought {outcome_of(table.loc[leader])}"
    if leader != incumbent:
        facts += f"; {incumbent}, the incumbent, {outcome_of(table.loc[incumbent])}"
    facts += "."
    for name in [leader] if leader != incumbent else rivals[:1]:
        row = table.loc[name]
        interval = (
            f" ({100 * totals.confidence:g}% interval {change_span(row.lift_low, row.lift_high)})"
        )
        if table["value"][incumbent]:
            facts += (
                f" Switching to {name} changes value by {change(row.lift)}"
                f"{'' if row.too_few_campaigns else interval}, and leaves "
                f"{counted(row.campaigns_hurt, 'campaign', 'campaigns')} worse off."
            )
    if sum(name.startswith(leader.partition("[")[0] + "[") for name in totals.strategies) > 1:
        facts += (
            " It is the best of a sweep on the test periods themselves, which flatters it. Set "
            "tune in its table under [bidders] to choose on the calibration periods instead."
        )
    scores = totals.scores
    if over := over_target(scores[scores["strategy"] == leader], FAR_OVER_TARGET).mean():
        facts += (
            f" {leader} ends more than {FAR_OVER_TARGET:.0%} over the target cost per conversion "
            f"in {over:.0%} of cases."
        )
    return facts


def _price_caveats(run: Run, totals: Totals, leader: str, beaten: list[str]) -> Iterator[_Caveat]:
    if is_won_only(run.table("episodes")):
        yield _Caveat(
            "the log holds won auctions only",
            "It can't show what a higher bid would have won. Log the lost auctions too, with the "
            "columns bid and won; their prices may be empty.",
        )
    extrapolated = totals.extrapolated_shares()[list(dict.fromkeys([leader, *beaten]))]
    if len(too_high := extrapolated[extrapolated > MAX_EXTRAPOLATED_SHARE]):
        shares = ", ".join(f"{share:.0%} for {name}" for name, share in too_high.items())
        yield _Caveat(
            "the comparison depends on prices that the log can't tell",
            "Some outcomes are extrapolated, because the bids are outside the range that was "
            f"logged: {shares}. Exploratory high bids, on a small random share of auctions, would "
            "settle it.",
        )


def _sampling_caveats(totals: Totals, leader: str, rivals: list[str]) -> Iterator[_Caveat]:
    """Yield a caveat if the lead could be chance.

    The leader must pass a two-sided test against every rival, which allows for its having been
    picked as the best.
    """
    leads = {rival: totals.lift(leader, rival) for rival in rivals}
    if any(lead.too_few for lead in leads.values()):
        values = totals.value[[leader, *rivals]].sum(axis=1).to_numpy()
        yield _Caveat(
            "on too few campaigns to rule out luck",
            "There are too few campaigns for a confidence interval that can be trusted. It needs "
            f"{lifts.LEAST_CAMPAIGNS} campaigns, and an effective sample size of "
            f"{lifts.LEAST_EFFECTIVE_CAMPAIGNS:.0f} when they are weighted by value. This run has "
            f"{(values > 0).sum():,}, with an effective sample size of "
            f"{lifts.effective_campaigns(values):.1f}. Add campaigns, or split the largest by ad "
            "group.",
        )
    elif close := [rival for rival, lead in leads.items() if not lead.low > 0]:
        lead = leads[close[0]]
        needed = len(totals.campaigns) * (1 - lead.low / lead.lift) ** 2 if lead.lift > 0 else 1e9
        remedy = (
            f"About {max(needed, len(totals.campaigns) + 1):,.0f} such campaigns, or more test "
            "periods, could settle it."
            if needed < 100 * len(totals.campaigns)
            else "More data is unlikely to separate them."
        )
        others = f" The same goes for {abridge(close[1:], 3)}." if close[1:] else ""
        yield _Caveat(
            f"against {close[0]} it is too close to call",
            f"Its lead over {close[0]} is {change(lead.lift)}, with a confidence interval of "
            f"{change_span(lead.low, lead.high)}. {remedy}{others}",
        )


def _rate_caveats(totals: Totals, leader: str, rivals: list[str], truth: str) -> Iterator[_Caveat]:
    if truth not in FROM_LABELS:
        return
    if not totals.has("value_shaped"):
        yield _Caveat(
            "it was scored on flat rates alone",
            "This run was scored only on each bin's mean conversion rate (flat rates), with no "
            "check against rates that follow pcvr within a bin (shaped rates). Run it again.",
        )
        return
    for estimate in ("flat", "shaped"):
        value = totals.of(f"value_{estimate}")[[leader, *rivals]].sum()
        if (first := value.idxmax()) != leader:
            yield _Caveat(
                "not under every estimate of the conversion rates",
                "Conversion rates are estimated from labels in two ways: flat (each bin's mean) "
                f"and shaped (following pcvr within a bin). With {estimate} rates {first} is "
                "ahead. More conversions, and with them more calibration.bins, bring the two "
                "together.",
            )
