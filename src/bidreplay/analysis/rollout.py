"""What a rollout does to those who switch, to the others, and to the platform."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.wording import change, change_span
from bidreplay.method.lift import paired_lift, relative_change

_AMOUNTS = ["value", "conversions", "spend"]


class RolloutVerdict(NamedTuple):
    headline: str
    facts: list[str]  # for each challenger
    doubts: list[str]

    @property
    def text(self) -> str:
        return " ".join([f"{self.headline}.", *self.facts, *self.doubts])


def rollout_lifts(
    scores: pd.DataFrame, replayed: pd.DataFrame | None, confidence: float
) -> list[dict[str, Any]]:
    """Each group against the same campaigns at share 0. The campaign is the intervals' unit."""
    before = scores[scores["share"] == 0]
    incumbent, base = before["strategy"].iloc[0], before.groupby("campaign")[_AMOUNTS].sum()
    alone = None if replayed is None else Totals(replayed, confidence)
    rows = []
    for (strategy, share), own in scores[scores["share"] > 0].groupby(
        ["strategy", "share"], sort=False
    ):
        plays = own.groupby(["campaign", "repetition", "adopted"], as_index=False)[_AMOUNTS].sum()
        groups = {
            "adopters": plays[plays["adopted"]],
            "others": plays[~plays["adopted"]],
            "all": plays,
        }
        for group, members in ((name, part) for name, part in groups.items() if len(part)):
            ours = members.groupby("campaign")[_AMOUNTS].sum()
            theirs = base.loc[members["campaign"]].groupby("campaign").sum()
            value, spend = (
                paired_lift(ours[name].to_numpy(), theirs[name].to_numpy(), confidence)
                for name in ("value", "spend")
            )
            row = {"strategy": strategy, "share": share, "group": group, "incumbent": incumbent}
            row |= {"campaigns": len(ours), "too_few_campaigns": value.too_few}
            row["conversions_lift"] = relative_change(
                ours["conversions"].sum(), theirs["conversions"].sum()
            )
            lifts = {"lift": value, "spend_lift": spend}
            lifts |= {"replay_lift": alone.lift(strategy, incumbent)} if alone else {}
            for name, lift in lifts.items():
                row |= {name: lift.lift, f"{name}_low": lift.low, f"{name}_high": lift.high}
            rows.append(row)
    return rows


def decide_rollout(table: pd.DataFrame) -> RolloutVerdict:
    final = table[(table["share"] == table["share"].max()) & (table["group"] == "all")]
    final = final.sort_values("lift", ascending=False, kind="stable")
    best = final.iloc[0]
    who = "every campaign" if best.share == 1 else f"{100 * best.share:g}% of campaigns"
    headline = (
        f"With {who} on {best.strategy}, advertisers' value changes by {change(best.lift)} and the "
        f"platform's revenue by {change(best.spend_lift)}"
    )
    facts = [
        f"From {row.incumbent} to {row.strategy}: value {with_interval(row, 'lift')}, conversions "
        f"{change(row.conversions_lift)}, revenue {with_interval(row, 'spend_lift')}."
        + f" A replay, in which rivals never react, gives {with_interval(row, 'replay_lift')}."
        * bool(pd.notna(row.replay_lift))
        for row in final.itertuples()
    ]
    doubts = [doubt for _, own in table.groupby("strategy", sort=False) for doubt in _taken(own)]
    if best.too_few_campaigns:
        doubts.append("There are too few campaigns for intervals that can be trusted.")
    return RolloutVerdict(headline, facts, doubts)


def with_interval(row: Any, name: str) -> str:
    lift, low, high = (getattr(row, name + end) for end in ("", "_low", "_high"))
    return change(lift) + f" ({change_span(low, high)})" * (not row.too_few_campaigns)


def _taken(own: pd.DataFrame) -> Iterator[str]:
    adopters, others = (
        own[own["group"] == name].set_index("share") for name in ("adopters", "others")
    )
    loses = (
        others["lift_high"]
        .fillna(others["lift"])
        .where(~others["too_few_campaigns"], others["lift"])
        < 0
    )
    shares = [share for share in others.index[loses] if adopters["lift"][share] > 0]
    if shares:
        share = min(shares, key=lambda share: abs(share - 0.5))
        gain, loss = adopters["lift"][share], others["lift"][share]
        yield (
            f"The adopters' gain from {own['strategy'].iloc[0]} is taken from the others, at least "
            f"in part: with {100 * share:g}% on it, they get {change(gain)} and the others "
            f"{change(loss)}. An A/B test between campaigns would show "
            f"{change(relative_change(1 + gain, 1 + loss))}, and would mislead."
        )
