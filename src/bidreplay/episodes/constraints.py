"""Campaign constraints: the budget and the objective that an episode is replayed under."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bidreplay.episodes.windows import DayOfWindow
from bidreplay.method.auctions import AuctionRule, Auctions, cost_of_winning_all
from bidreplay.method.calibration.model import Calibration
from bidreplay.method.history.sample import cost_per_gain
from bidreplay.method.objective import Objective
from bidreplay.settings.config import Campaigns
from bidreplay.settings.flights import DAILY, Flight

ALL_SPENT = 0.97  # the share of a budget from which it counts as spent
_LOOSE_TARGET = 2  # times the CPA of winning everything


class LoggedConstraints(NamedTuple):
    """What the log, or `campaigns.paths`, gives an episode. NaN is "not given"."""

    budget: float = math.nan
    target_cpa: float = math.nan
    target_roas: float = math.nan
    later_budgets: tuple[float, ...] = ()
    flight: Flight = Flight()


@dataclass(frozen=True)
class Constraints:
    """One episode's budget and objective."""

    budget: float  # at the start
    objective: Objective
    later_budgets: tuple[float, ...] = ()  # one for each change within the period
    window: DayOfWindow | None = None  # if the budget spans days

    @property
    def budgets(self) -> tuple[float, ...]:
        return self.budget, *self.later_budgets

    @property
    def limits(self) -> Sequence[float]:
        """The most that can be billed under each budget. In a window it may be above the goal."""
        return self.window.limits if self.window else self.budgets

    @property
    def window_budget(self) -> float:
        """The highest budget of the day's window, or with none, of the day."""
        if self.window is None:
            return max(self.budgets)
        return max(one.window_budget for one in self.window.allowances)

    def budgets_of(self, auctions: Auctions) -> np.ndarray:
        """Return the budget that holds at each auction."""
        if auctions.budget_number is None:
            return np.full(len(auctions), self.budget)
        return np.array(self.budgets)[auctions.budget_number]

    def scaled(self, budget_factor: float, target_factor: float = 1.0) -> "Constraints":
        first, *later = (budget * budget_factor for budget in self.budgets)
        window = self.window and self.window.scaled(budget_factor, budget_factor)
        return Constraints(first, self.objective.loosened(target_factor), tuple(later), window)

    def after(self, spend_before: float | None, *, paces_window: bool) -> "Constraints":
        """Return the day's constraints for a bidder that spent this much earlier in the window.

        None is what the logged bids spent.
        """
        if (window := self.window) is None:
            return self
        if spend_before is not None:
            window = replace(window, spend_before=spend_before)
        first, *later = window.limits if paces_window else window.goals
        return Constraints(first, self.objective, tuple(later), window)

    def held_to(self, spends: Sequence[float], day: int) -> "Constraints":
        """Return the constraints with no budget above these spends, of each day of the window."""
        if self.window:
            return replace(self, window=self.window.held_to(spends, day))
        first, *later = (min(budget, spends[day]) for budget in self.budgets)
        return Constraints(first, self.objective, tuple(later))


def resolve_constraints(
    logged: LoggedConstraints,
    settings: Campaigns,
    auctions: Auctions,
    calibration: Calibration | None,
    rule: AuctionRule,
    mean_order: float | None,
    period: str,
) -> Constraints:
    """Return an episode's constraints. The config's `[campaigns]` outranks the log.

    A total budget becomes its even part for one day, and a day outside the flight has none.
    """

    def cpa_of_winning_all() -> float:
        if calibration:
            return calibration.history.cost_per_conversion
        return cost_per_gain(auctions, auctions.predicted_gains, rule)

    budget, target_cpa, target_roas, later_budgets, flight = logged
    if settings.budget_share is not None:
        budget = settings.budget_share * cost_of_winning_all(auctions, rule)
    elif settings.budget is not None:
        budget = settings.budget
    if settings.target_cpa_share is not None:
        target_cpa = settings.target_cpa_share * cpa_of_winning_all()
    elif settings.target_cpa is not None:
        target_cpa = settings.target_cpa
    target_roas = settings.target_roas or target_roas

    if mean_order is not None and not math.isnan(target_roas):
        objective = Objective.of_roas(float(target_roas), mean_order)
    elif mean_order is None and not math.isnan(target_cpa):
        objective = Objective(float(target_cpa))
    else:
        loose_target = _LOOSE_TARGET * cpa_of_winning_all() or 1.0
        objective = Objective(loose_target, has_target=False, mean_order=mean_order)
    constraints = Constraints(float(budget), objective, later_budgets)
    if settings.budget_share is not None:  # a share of the day's prices is a daily budget
        flight = flight._replace(budget_type=DAILY)
    return constraints.scaled(flight.share_of_budget(period))
