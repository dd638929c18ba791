"""What a day borrows from the other days of its window, which is no noise in the window's total.

A bidder that spends a week's budget on the cheap days has very uneven days, and a steady week. So
an interval takes the borrowing as a control variate, before it measures how days vary.
"""

import numpy as np
import pandas as pd

from bidreplay.analysis.measures import allowed_spend, budget_binds, window_codes

_NEAR_TARGET = 0.05  # on both sides, since a window that ends far over it made up for nothing


def borrowed(rows: pd.DataFrame, amounts: pd.Series, codes: np.ndarray) -> np.ndarray | None:
    """Return the borrowing of money and of slack in the target, in the unit of `amounts`, by code.

    Each adds up to 0 in a window. It is NaN unless that constraint is what holds the strategy back,
    since a day is then not made up for. It is None if no budget spans days.
    """
    if (windows := window_codes(rows)) is None:
        return None
    days = rows[["spend", "budget"]].assign(allowed=allowed_spend(rows), amount=amounts)
    days = days.astype(float).reset_index(drop=True)
    totals = days.groupby(windows).transform("sum")
    shares = (days / totals.where(totals > 0)).fillna(0)
    by_budget = budget_binds(totals["spend"], totals["budget"])
    by_target = ~by_budget & (abs(totals["spend"] / totals["allowed"] - 1) <= _NEAR_TARGET)
    money = (shares["spend"] - shares["budget"]).where(by_budget)
    slack = (shares["spend"] - shares["allowed"]).where(by_target)
    return np.column_stack([np.bincount(codes, one * totals["amount"]) for one in (money, slack)])
