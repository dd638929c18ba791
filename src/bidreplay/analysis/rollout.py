"""What a rollout does to those who switch, to the others, and to the platform."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from bidreplay.analysis.lifts import Totals
from bidreplay.analysis.wording import change, change_span
from bidreplay.method.lift import Lift, paired_lift, relative_change

_AMOUNTS = ["value", "conversions", "spend"]


class RolloutVerdict(NamedTuple):
    """The answer of a rollout, in sentences."""

    headline: str
    facts: list[str]  # for each challenger
    caveats: list[str]

    @property
    def text(self) -> str:
        return " ".join([f"{self.headline}.", *self.facts, *self.caveats])


def rollout_lifts(
    scores: pd.DataFrame, replayed: pd.DataFrame | None, confidence: float
) -> list[dict[str, Any]]:
    """Return the rows of the `rollout` table.

    Each group of campaigns is compared with the same campaigns when nobody has switched. The
    confidence intervals treat campaigns as the independent units.
    """
    before = scores[scores["share"] == 0]
    incumbent = before["strategy"].iloc[0]
    totals_before = before.groupby("campaign")[_AMOUNTS].sum()
    replay_totals = None if replayed is None else Totals(replayed, confidence)
    rows = []
    scenarios = scores[scores["share"] > 0].groupby(["strategy", "share"], sort=False)
    for (strategy, share), scenario in scenarios:
        totals = scenario.groupby(["campaign", "repetition", "adopted"], as_index=False)[
            _AMOUNTS
        ].sum()
        groups = {
            "adopters": totals[totals["adopted"]],
            "others": totals[~totals["adopted"]],
            "all": totals,
        }
        for group, members in groups.items():
            if members.empty:
                continue
            row = {"strategy": strategy, "share": share, "group": group, "incumbent": incumbent}
            row |= _group_lifts(members, totals_before, confidence)
            if replay_totals:
                row |= _lift_columns("replay_lift", replay_totals.lift(strategy, incumbent))
            rows.append(row)
    return rows


def _group_lifts(
    members: pd.DataFrame, totals_before: pd.DataFrame, confidence: float
) -> dict[str, Any]:
    after = members.groupby("campaign")[_AMOUNTS].sum()
    # A campaign counts once for each repetition in which it was in the group, on both sides.
    before = totals_before.loc[members["campaign"]].groupby("campaign").sum()
    value, spend = (
        paired_lift(after[name].to_numpy(), before[name].to_numpy(), confidence)
        for name in ("value", "spend")
    )
    return {
        "campaigns": len(after),
        "too_few_campaigns": value.too_few,
        "conversions_lift": relative_change(
            after["conversions"].sum(), before["conversions"].sum()
        ),
        **_lift_columns("lift", value),
        **_lift_columns("spend_lift", spend),
    }


def _lift_columns(name: str, lift: Lift) -> dict[str, float]:
    return {name: lift.lift, f"{name}_low": lift.low, f"{name}_high": lift.high}


def decide_rollout(table: pd.DataFrame) -> RolloutVerdict:
    final = table[(table["share"] == table["share"].max()) & (table["group"] == "all")]
    final = final.sort_values("lift", ascending=False, kind="stable")
    best = final.iloc[0]
    who = "every campaign" if best.share == 1 else f"{100 * best.share:g}% of campaigns"
    headline = (
        f"With {who} on {best.strategy}, advertisers' value changes by {change(best.lift)} and the "
        f"platform's revenue by {change(best.spend_lift)}"
    )
    facts = [_facts(row) for row in final.itertuples()]
    caveats = [
        caveat
        for _, strategy_rows in table.groupby("strategy", sort=False)
        for caveat in _interference_caveats(strategy_rows)
    ]
    if best.too_few_campaigns:
        caveats.append("There are too few campaigns for intervals that can be trusted.")
    return RolloutVerdict(headline, facts, caveats)


def _facts(row: Any) -> str:
    facts = (
        f"From {row.incumbent} to {row.strategy}: value {with_interval(row, 'lift')}, conversions "
        f"{change(row.conversions_lift)}, revenue {with_interval(row, 'spend_lift')}."
    )
    if pd.notna(row.replay_lift):
        facts += (
            f" A replay, in which rivals never react, gives {with_interval(row, 'replay_lift')}."
        )
    return facts


def with_interval(row: Any, name: str) -> str:
    """Format a lift of the `rollout` table, with its interval if that can be trusted."""
    lift, low, high = (getattr(row, name + end) for end in ("", "_low", "_high"))
    if row.too_few_campaigns:
        return change(lift)
    return f"{change(lift)} ({change_span(low, high)})"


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
