"""Interprets the `what_if` table: which constraint binds, and what relaxing it would buy."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bidreplay.analysis.borrowing import borrowed
from bidreplay.analysis.lifts import lift_columns
from bidreplay.analysis.measures import allowed_spend, budget_binds, buys_revenue
from bidreplay.analysis.wording import amount, ratio
from bidreplay.method.inference.draws import total_draws
from bidreplay.method.inference.lift import Lift, Values, backtest_lift
from bidreplay.method.landscape.win_rates import MAX_EXTRAPOLATED_SHARE


class Axis(NamedTuple):
    """The columns of `what_if` that vary, and that stay at 1, when one constraint changes."""

    varied: str
    fixed: str


AXES = {
    "budget": Axis(varied="budget_factor", fixed="target_factor"),
    "target": Axis(varied="target_factor", fixed="budget_factor"),
}
_TARGET_BINDS_FROM = 0.9  # spend, as a share of what the target allows


def what_if_lifts(points: pd.DataFrame, confidence: float) -> Iterator[dict[str, Any]]:
    """Yield the rows of `what_if_lifts`, from `what_if` as workers send it."""
    buys = np.where(buys_revenue(points), "revenue", "conversions")
    is_supported = points["beyond_log"] <= MAX_EXTRAPOLATED_SHARE
    all_spent = points[["spend", "budget"]].max(axis=1)
    points = points.assign(most_spend=points["spend"].where(is_supported, all_spent))
    for (strategy, bought), own in points.groupby(["strategy", buys], sort=False):
        by_factors = dict(iter(own.groupby(["budget_factor", "target_factor"])))
        today = by_factors.pop((1, 1))
        for (budget_factor, target_factor), changed in by_factors.items():
            lift = _lift(changed, today, bought, confidence)
            yield {
                "strategy": strategy,
                "buys": bought,
                "budget_factor": budget_factor,
                "target_factor": target_factor,
                **lift_columns("lift", lift),
                **lift_columns("spend_lift", _lift(changed, today, "spend", confidence)),
                "too_few_campaigns": lift.too_few,
            }


def _lift(changed: pd.DataFrame, today: pd.DataFrame, amount: str, confidence: float) -> Lift:
    """Both have the same episodes in the same order. The interval covers unknown prices."""
    episodes, keys = pd.MultiIndex.from_frame(today[["campaign", "period"]]).factorize()
    campaigns, periods = (pd.factorize(keys.get_level_values(level))[0] for level in (0, 1))

    def values(rows: pd.DataFrame, column: str) -> Values:
        amounts = rows[column].to_numpy(float)
        has_draws = amount != "spend" and amounts.any() and rows["gain_draws"].notna().any()
        draws = total_draws(rows["gain_draws"], amounts) if has_draws else None
        borrowing = borrowed(rows, rows[column], episodes)
        return Values(np.bincount(episodes, amounts), draws, borrowing, amount == "spend")

    readings = [(amount, amount), (f"{amount}_lowest_prices",) * 2]
    if amount == "spend":  # it may be highest at prices between the extremes
        readings += [("most_spend", amount), (amount, "most_spend")]
    lifts = [
        backtest_lift(values(changed, ours), values(today, theirs), campaigns, periods, confidence)
        for ours, theirs in readings
    ]
    return reduce(Lift.covering, lifts)


def binding_constraint(today: pd.Series, allowed: float) -> str | None:
    if budget_binds(today["spend"], today["budget"]):
        return "budget"
    if today["spend"] > 0 and today["spend"] >= _TARGET_BINDS_FROM * allowed:
        return "target"
    return None


def marginal_cost(points: pd.DataFrame, constraint: str, bought: str) -> float | None:
    """Return the cost of one more unit of the column `bought` when the constraint is relaxed.

    It is the slope from today to the nearest point above today, or else the nearest below.
    """
    axis = AXES[constraint]
    along = points[points[axis.fixed] == 1].set_index(axis.varied).sort_index()
    nearest = [*along.index[along.index > 1], *along.index[along.index < 1][::-1]]
    if not nearest:
        return None
    spend, more = (along[name][nearest[0]] - along[name][1.0] for name in ("spend", bought))
    return spend / more if spend * more > 0 else None


def in_words(strategy: str, points: pd.DataFrame) -> str:
    today = points[(points["budget_factor"] == 1) & (points["target_factor"] == 1)]
    if (constraint := binding_constraint(today.iloc[0], allowed_spend(today).iloc[0])) is None:
        return f"{strategy} reaches neither its budget nor its target."
    sentence = f"{strategy} is held back by its {constraint}."
    if buys_revenue(points).any():
        relaxed = "higher budget" if constraint == "budget" else "lower target"
        if cost := marginal_cost(points, constraint, "revenue"):
            sentence += f" With a {relaxed}, the extra spend has a ROAS of about {ratio(1 / cost)}."
    elif cost := marginal_cost(points, constraint, "conversions"):
        sentence += f" With a higher {constraint}, the next conversion costs about {amount(cost)}."
    return sentence
