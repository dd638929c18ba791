"""Interprets the `what_if` table: which constraint binds, and what relaxing it would buy."""

from typing import NamedTuple

import pandas as pd

from bidreplay.analysis.wording import amount


class Axis(NamedTuple):
    """The columns of `what_if` that vary, and that stay at 1, when one constraint changes."""

    varied: str
    fixed: str


AXES = {
    "budget": Axis(varied="budget_factor", fixed="target_factor"),
    "target": Axis(varied="target_factor", fixed="budget_factor"),
}
_BUDGET_BINDS_FROM = 0.97  # spend, as a share of the budget
_TARGET_BINDS_FROM = 0.9  # CPA, as a share of the target


def binding_constraint(today: pd.Series) -> str | None:
    if today["spend"] >= _BUDGET_BINDS_FROM * today["budget"]:
        return "budget"
    if today["spend"] >= _TARGET_BINDS_FROM * today["conversions"] * today["target_cpa"]:
        return "target"
    return None


def marginal_cpa(points: pd.DataFrame, constraint: str) -> float | None:
    """Return the cost of one more conversion when the constraint is relaxed.

    It is the slope from today to the nearest point above today, or else the nearest below.
    """
    axis = AXES[constraint]
    along = points[points[axis.fixed] == 1].set_index(axis.varied).sort_index()
    nearest = [*along.index[along.index > 1], *along.index[along.index < 1][::-1]]
    if not nearest:
        return None
    spend, conversions = (
        along[name][nearest[0]] - along[name][1.0] for name in ("spend", "conversions")
    )
    return spend / conversions if spend * conversions > 0 else None


def in_words(strategy: str, points: pd.DataFrame) -> str:
    today = points[(points["budget_factor"] == 1) & (points["target_factor"] == 1)].iloc[0]
    today = today[["spend", "budget", "conversions", "target_cpa"]].astype(float)
    if (constraint := binding_constraint(today)) is None:
        return f"{strategy} reaches neither its budget nor its target."
    sentence = f"{strategy} is held back by its {constraint}."
    if cost := marginal_cpa(points, constraint):
        sentence += f" With a higher {constraint}, the next conversion costs about {amount(cost)}."
    return sentence
