"""What a rollout does to those who switch, to the others, and to the platform."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bidreplay.analysis.borrowing import borrowed
from bidreplay.analysis.caveats import Caveat, CaveatKind, of_failed_checks, texts
from bidreplay.analysis.checks import checks_of
from bidreplay.analysis.lifts import Totals, lift_columns, revenue_columns
from bidreplay.analysis.measures import FAR_OVER_TARGET, Run, over_target
from bidreplay.analysis.next_steps import campaign_names
from bidreplay.analysis.rollout_losses import before_and_after, effect_on_others, losing_everything
from bidreplay.analysis.verdict import Decision, invalid_headline, overspending
from bidreplay.analysis.wording import change, with_interval
from bidreplay.method.inference.draws import total_draws
from bidreplay.method.inference.lift import (
    Lift,
    Values,
    backtest_lift,
    relative_change,
    shared_confidence,
)

_EPISODE = ["campaign", "period"]
_FAR_APART = 0.05


class RolloutVerdict(NamedTuple):
    """The answer of a rollout, in sentences."""

    decision: Decision
    better: list[str]  # than the incumbent, at the largest share
    headline: str
    facts: list[str]  # for each challenger
    caveats: list[Caveat]
    checks: pd.DataFrame
    recommendation: str = ""

    @property
    def text(self) -> str:
        parts = [f"{self.headline}.", self.recommendation, *self.facts, *texts(self.caveats)]
        return " ".join(filter(None, parts))


def rollout_lifts(
    scores: pd.DataFrame, replayed: Totals | None, confidence: float
) -> list[dict[str, Any]]:
    """Return the rows of the `rollout` table, from `rollout_scores` as workers send it.

    Each group of campaigns is compared with the same campaigns when nobody has switched.
    """
    before = scores[scores["share"] == 0].set_index(_EPISODE)
    incumbent = before["strategy"].iloc[0]
    strict = shared_confidence(confidence, scores["strategy"].nunique() - 1)
    rows = []
    scenarios = scores[scores["share"] > 0].groupby(["strategy", "share"], sort=False)
    for (strategy, share), scenario in scenarios:
        groups = {
            "adopters": scenario[scenario["adopted"]],
            "others": scenario[~scenario["adopted"]],
            "all": scenario,
        }
        for group, members in groups.items():
            if members.empty:
                continue
            row = {"strategy": strategy, "share": share, "group": group, "incumbent": incumbent}
            row |= _group_lifts(members.set_index(_EPISODE), before, confidence, strict)
            if replayed:
                row |= lift_columns("replay_lift", replayed.lift(strategy, incumbent))
            rows.append(row)
    return rows


def _group_lifts(
    after: pd.DataFrame, before: pd.DataFrame, confidence: float, strict_confidence: float
) -> dict[str, Any]:
    # An episode counts once for each repetition in which it was in the group, on both sides.
    before = before.loc[after.index]
    codes, episodes = after.index.factorize()
    campaigns, periods = (pd.factorize(episodes.get_level_values(level))[0] for level in (0, 1))

    def values(rows: pd.DataFrame, column: str) -> Values:
        amounts, draws = rows[column].to_numpy(), None
        if column == "value" and rows["value_draws"].notna().any():
            draws = total_draws(rows["value_draws"], amounts)
        rows = rows.reset_index()
        borrowing = borrowed(rows, rows[column], codes)
        return Values(np.bincount(codes, amounts), draws, borrowing, column == "spend")

    def lift(column: str, level: float) -> Lift:
        sides = values(after, column), values(before, column)
        return backtest_lift(*sides, campaigns, periods, level)

    value = lift("value", confidence)
    return {
        "campaigns": campaigns.max() + 1,
        "too_few_campaigns": value.too_few,
        "beats_incumbent": not value.too_few and lift("value", strict_confidence).low > 0,
        "conversions_lift": relative_change(
            after["conversions"].sum(), before["conversions"].sum()
        ),
        **revenue_columns(after, before),
        **lift_columns("lift", value),
        **lift_columns("spend_lift", lift("spend", confidence)),
    }


def baseline_rows(
    scores: pd.DataFrame, replayed: pd.DataFrame | None, logged: pd.DataFrame | None
) -> list[dict[str, Any]]:
    """Return the rows of `baseline`: the live market before anybody switches, and the log's."""
    live, measures = scores[scores["share"] == 0], ["wins", "spend"]
    rows = live[[*_EPISODE, *measures]]
    if replayed is not None:
        replay = replayed[replayed["strategy"] == live["strategy"].iloc[0]].set_index(_EPISODE)
        rows = rows.join(replay[measures].add_prefix("replay_"), on=_EPISODE)
    if logged is not None:
        rows = rows.join(logged.set_index(_EPISODE).dropna(axis=1), on=_EPISODE)
    return rows.to_dict("records")


def decide_rollout(run: Run) -> RolloutVerdict:
    """Decide by the value of all campaigns, at the largest share that switches."""
    table, checks, final = run.table("rollout"), checks_of(run), final_lifts(run)
    scores = run.table("rollout_scores")
    facts = [_facts(row) + _why_value_differs(row, scores) for row in final.itertuples()]
    for row in final.itertuples():
        _, at_share = before_and_after(scores, row)
        facts += overspending(at_share[at_share["adopted"]], row.strategy)
    if len(failed := checks[checks["status"] == "failed"]):
        caveats = of_failed_checks(failed)
        return RolloutVerdict("invalid", [], invalid_headline(failed), facts, caveats, checks)

    best = final.iloc[0]
    who = "every campaign" if best.share == 1 else f"{100 * best.share:g}% of campaigns"
    headline = (
        f"With {who} on {best.strategy}, advertisers' value changes by {change(best.lift)} and the "
        f"platform's revenue by {change(best.spend_lift)}"
    )
    caveats = [
        Caveat(CaveatKind.INTERFERENCE, text)
        for _, strategy_rows in table.groupby("strategy", sort=False)
        for text in _interference_caveats(strategy_rows)
    ]
    if best.too_few_campaigns:
        text = "There are too few campaigns for intervals that can be trusted."
        caveats.append(Caveat(CaveatKind.FEW_CAMPAIGNS, text))
    trusted = ~final["too_few_campaigns"]
    # An earlier release stored only the plain interval.
    better = list(
        final["strategy"][final.get("beats_incumbent", trusted & (final["lift_low"] > 0))]
    )
    all_lose = (trusted & (final["lift_high"] < 0)).all()
    decision: Decision = "ship" if better else "keep" if all_lose else "undecided"
    lifts = final.set_index("strategy", drop=False)
    chosen = lifts.loc[better[0]] if better else best
    advice = [
        _recommendation(decision, better, lifts, caveats),
        *losing_everything(scores, chosen, campaign_names(run)),
        effect_on_others(table, chosen.strategy),
    ]
    facts += [effect_on_others(table, name) for name in lifts.index.drop(chosen.strategy)]
    return RolloutVerdict(decision, better, headline, facts, caveats, checks, " ".join(advice))


def final_lifts(run: Run) -> pd.DataFrame:
    """Return each challenger's lift over all campaigns at the largest share, the best first."""
    table = run.table("rollout")
    final = table[(table["share"] == table["share"].max()) & (table["group"] == "all")]
    return final.sort_values("lift", ascending=False, kind="stable")


def _recommendation(
    decision: Decision, better: list[str], lifts: pd.DataFrame, caveats: list[Caveat]
) -> str:
    incumbent = lifts["incumbent"].iloc[0]
    if decision == "keep":
        return f"Keep {incumbent}: with any challenger, campaigns as a whole do worse."
    if decision == "undecided":
        return f"Stay on {incumbent} for now: no challenger is better beyond chance."
    advice = f"Roll out {better[0]}: campaigns as a whole gain beyond chance."
    if lifts["spend_lift_high"][better[0]] < 0:
        fall = -lifts["spend_lift"][better[0]]
        advice += f" The platform pays for it, with {fall:.0%} less revenue."
    if any(caveat.kind is CaveatKind.INTERFERENCE for caveat in caveats):
        advice += " Test it by splitting budgets, not campaigns, since they bid against each other."
    return advice


def _why_value_differs(row: Any, scores: pd.DataFrame) -> str:
    """Explain a change in value that is far from the change in conversions."""
    before, after = (
        over_target(rows, FAR_OVER_TARGET).mean() for rows in before_and_after(scores, row)
    )
    if not abs(row.lift - row.conversions_lift) > _FAR_APART or before == after:
        return ""
    return (
        " Value differs from conversions because it is penalised where a campaign misses its "
        f"target. Misses of over {FAR_OVER_TARGET:.0%} go from {before:.0%} of cases to "
        f"{after:.0%}."
    )


def _facts(row: Any) -> str:
    facts = (
        f"From {row.incumbent} to {row.strategy}: value {with_interval(row, 'lift')}, conversions "
        f"{change(row.conversions_lift)}, the platform's revenue "
        f"{with_interval(row, 'spend_lift')}."
    )
    if pd.notna(getattr(row, "revenue_lift", None)):
        facts += (
            f" In campaigns with a target ROAS, advertisers' revenue changes by "
            f"{change(row.revenue_lift)} and ROAS by {change(row.roas_lift)}."
        )
    if pd.notna(row.replay_lift):
        facts += (
            f" A replay, in which rivals never react, gives {with_interval(row, 'replay_lift')}."
        )
    return facts


def _interference_caveats(rows: pd.DataFrame) -> Iterator[str]:
    """Yield a caveat if, at some share, adopters gain while the other campaigns lose."""
    adopters, others = (
        rows[rows["group"] == name].set_index("share") for name in ("adopters", "others")
    )
    has_interval = others["lift_high"].notna() & ~others["too_few_campaigns"]
    best_case = others["lift_high"].where(has_interval, others["lift"])
    shares = [share for share in others.index[best_case < 0] if adopters["lift"][share] > 0]
    if shares:
        share = min(shares, key=lambda share: abs(share - 0.5))
        gain, loss = adopters["lift"][share], others["lift"][share]
        yield (
            f"The adopters' gain from {rows['strategy'].iloc[0]} is taken from the others, at "
            f"least in part: with {100 * share:g}% on it, they get {change(gain)} and the others "
            f"{change(loss)}. An A/B test between campaigns would show "
            f"{change(relative_change(1 + gain, 1 + loss))}, and would mislead."
        )
