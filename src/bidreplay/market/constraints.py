"""Campaign constraints: the budget and the target CPA that an episode is replayed under."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from bidreplay.method.auctions import AuctionRule, Auctions, cost_of_winning_all
from bidreplay.method.calibration import Calibration
from bidreplay.method.history import cost_per_conversion
from bidreplay.settings.config import Campaigns

_LOOSE_TARGET = 2  # times the CPA of winning everything


class LoggedConstraints(NamedTuple):
    """What the log, or `campaigns.paths`, gives an episode. NaN is "not given"."""

    budget: float = math.nan
    target_cpa: float = math.nan


@dataclass(frozen=True)
class Constraints:
    """One episode's budget and target CPA."""

    budget: float
    # Bidders turn rates into money with this, so a campaign with no target gets a loose one.
    bidder_target_cpa: float
    has_target: bool

    @property
    def target_cpa(self) -> float | None:
        """The target that the score's penalty applies to."""
        return self.bidder_target_cpa if self.has_target else None

    def scaled(self, budget_factor: float, target_factor: float = 1.0) -> "Constraints":
        target = self.bidder_target_cpa * (target_factor if self.has_target else 1)
        return Constraints(self.budget * budget_factor, target, self.has_target)


def resolve_constraints(
    logged: LoggedConstraints,
    settings: Campaigns,
    auctions: Auctions,
    calibration: Calibration | None,
    rule: AuctionRule,
) -> Constraints:
    """Return an episode's constraints. The config's `[campaigns]` outranks the log."""

    def cpa_of_winning_all() -> float:
        if calibration:
            return calibration.history.cost_per_conversion
        return cost_per_conversion(auctions, auctions.pcvr, rule)

    budget, target_cpa = logged
    if settings.budget_share is not None:
        budget = settings.budget_share * cost_of_winning_all(auctions, rule)
    elif settings.budget is not None:
        budget = settings.budget
    if settings.target_cpa_share is not None:
        target_cpa = settings.target_cpa_share * cpa_of_winning_all()
    elif settings.target_cpa is not None:
        target_cpa = settings.target_cpa

    if math.isnan(target_cpa):
        loose_target = _LOOSE_TARGET * cpa_of_winning_all() or 1.0
        return Constraints(float(budget), loose_target, has_target=False)
    return Constraints(float(budget), float(target_cpa), has_target=True)
