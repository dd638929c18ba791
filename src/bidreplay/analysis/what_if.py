"""ReadPlan one strategy's points at other budgets and targets."""

import pandas as pd

from bidreplay.analysis.wording import amount

TERMS = {"budget": ("budget_factor", "target_factor"), "target": ("target_factor", "budget_factor")}
_SPENT = 0.97  # of the budget
_NEAR_TARGET = 0.9


def held_back_by(today: pd.Series) -> str | None:
    if today["spend"] >= _SPENT * today["budget"]:
        return "budget"
    return (
        "target"
        if today["spend"] >= _NEAR_TARGET * today["conversions"] * today["target_cpa"]
        else None
    )


def next_conversion_cost(points: pd.DataFrame, term: str) -> float | None:
    """The slope from today to the nearest point along that term: above today, if there is one."""
    factor, other = TERMS[term]
    along = points[points[other] == 1].set_index(factor).sort_index()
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
    if (term := held_back_by(today)) is None:
        return f"{strategy} reaches neither its budget nor its target."
    cost = next_conversion_cost(points, term)
    price = f" With more, the next conversion costs about {amount(cost)}." if cost else ""
    return f"{strategy} is held back by its {term}.{price}"
