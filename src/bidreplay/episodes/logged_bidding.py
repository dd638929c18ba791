"""What the logged bids show of the campaign's rules, whether or not the log declares them."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from bidreplay.episodes.caps import highest_bids
from bidreplay.episodes.constraints import ALL_SPENT, Constraints
from bidreplay.episodes.logged_wins import LoggedWins
from bidreplay.method.auctions import AuctionRule, Auctions
from bidreplay.method.users import earlier_of_users

_STANDARD_ERRORS = 3  # of the logged spend, where weights or clicks make it an estimate
_ROUNDING = 1e-3  # of a cap; logs round their bids
_LEAST_AT_CAP, _LEAST_SHARE_AT_CAP = 5, 0.01  # of the bids


class LoggedBidding:
    """One episode's logged bids, beside its rules. The rows must have bids."""

    def __init__(self, auctions: Auctions, rule: AuctionRule, constraints: Constraints) -> None:
        assert auctions.bid is not None
        self._auctions, self._bids = auctions, auctions.bid
        self._rule, self._constraints = rule, constraints

    def columns(self) -> dict[str, float | None]:
        """Return its columns of `episodes`."""
        over_cap = self._at_frequency_cap & (self._bids > 0)
        closest_to_cap = None
        if (caps := self._highest_bids) is not None:
            over_cap |= self._bids > caps * (1 + _ROUNDING)
            if (is_capped := np.isfinite(caps) & (caps > 0) & (self._bids > 0)).any():
                closest_to_cap = float((self._bids[is_capped] / caps[is_capped]).max())
        apparent = {name: float(caps.min()) for name, caps in self.apparent_caps.items()}
        no_bids = self._no_bids_with_money
        return {
            "logged_bids": int(np.count_nonzero(self._bids)),
            "bids_over_cap": int(np.count_nonzero(over_cap)),
            "highest_share_of_cap": closest_to_cap,
            "unexplained_no_bids": 0 if no_bids is None else round(self._auctions.total(no_bids)),
            "apparent_max_bid": apparent.get("max_bid"),
            "apparent_frequency_cap": apparent.get("frequency_cap"),
        }

    @property
    def maybe_closed(self) -> np.ndarray | None:
        """A mask of the rows that may have been closed to all. The column `eligible` settles it."""
        return self._no_bids_with_money if self._auctions.eligible is None else None

    @cached_property
    def apparent_caps(self) -> dict[str, np.ndarray]:
        """The caps that the bids seem to keep to, and that the log does not declare, by row."""
        caps = {"max_bid": self._apparent_max_bids(), "frequency_cap": self._apparent_frequency()}
        return {name: column for name, column in caps.items() if column is not None}

    @cached_property
    def _no_bids_with_money(self) -> np.ndarray | None:
        """A mask of the rows with no bid, for which neither the money nor a rule gives a cause."""
        auctions = self._auctions
        if self._bids.all():
            return None
        rows = (self._bids == 0) & (auctions.predicted_gains > 0) & ~self._at_frequency_cap
        if auctions.eligible is not None:
            rows &= auctions.eligible
        rows &= self._had_money()
        return rows if rows.any() else None

    def _apparent_max_bids(self) -> np.ndarray | None:
        groups: Iterable[np.ndarray | slice] = [slice(None)]
        if (ad_groups := self._auctions.ad_group) is not None:
            groups = pd.Series(ad_groups).groupby(ad_groups).indices.values()
        caps = None
        for rows in groups:
            if self._is_capped(rows):
                caps = np.full(len(self._bids), np.inf) if caps is None else caps
                caps[rows] = self._bids[rows].max()
        return caps

    def _is_capped(self, rows: np.ndarray | slice) -> bool:
        """Return whether many auctions of different worth got the highest bid, for no known cap."""
        bids = self._bids[rows]
        highest = bids.max()
        at_highest = bids == highest
        count = np.count_nonzero(at_highest)
        if count < _LEAST_AT_CAP or count < _LEAST_SHARE_AT_CAP * np.count_nonzero(bids):
            return False
        lower, worths = bids[~at_highest], self._auctions.predicted_gains[rows][at_highest]
        # A bid that never varies is no cap, and nor is the top of bids that are merely rounded.
        if not lower.any() or count <= np.count_nonzero(lower == lower.max()):
            return False
        caps = self._highest_bids
        if caps is not None and (caps[rows][at_highest] <= highest * (1 + _ROUNDING)).any():
            return False
        return bool(worths.min() < worths.max())

    def _apparent_frequency(self) -> np.ndarray | None:
        """Return the most wins on a user, if users who had that many were refused every bid."""
        users, no_bids = self._auctions.user, self._no_bids_with_money
        if users is None or self._auctions.user_counts is None or no_bids is None:
            return None
        most = self._earlier_wins.max()
        at_most = self._earlier_wins == most
        is_capped = most and not self._bids[at_most].any()
        if not is_capped or len(np.unique(users[at_most & no_bids])) < _LEAST_AT_CAP:
            return None
        return np.full(len(self._bids), float(most))

    @cached_property
    def _highest_bids(self) -> np.ndarray | None:
        return highest_bids(self._auctions, self._rule)

    @cached_property
    def _wins(self) -> LoggedWins:
        wins = LoggedWins.of(self._auctions, self._rule)
        assert wins is not None
        return wins

    @cached_property
    def _at_frequency_cap(self) -> np.ndarray:
        if (caps := self._auctions.frequency_cap) is None:
            return np.zeros(len(self._bids), bool)
        return self._earlier_wins >= caps

    @cached_property
    def _earlier_wins(self) -> np.ndarray:
        assert self._auctions.user is not None
        won = np.zeros(len(self._bids), bool)
        won[self._wins.rows] = True
        return earlier_of_users(self._auctions.user, won)

    def _had_money(self) -> np.ndarray:
        auctions, wins, costs = self._auctions, self._wins, np.zeros(len(self._bids))
        weights = 1 if auctions.weight is None else auctions.weight[wins.rows]
        costs[wins.rows] = self._rule.expected_cost(wins.payments * wins.exposures * weights)
        # Each win adds `step` to the spend with the chance cost / step, which is mostly 1.
        steps = wins.payments_as_bids(auctions, self._rule) * weights
        chances = np.divide(costs[wins.rows], steps * weights, where=steps > 0, out=0 * steps)
        error = np.sqrt(np.nansum(costs[wins.rows] * steps * (1 - chances).clip(0)))
        budgets = self._constraints.budgets_of(auctions)
        dearest_win = np.nanmax(steps / weights, initial=0.0)
        least_left = np.maximum((1 - ALL_SPENT) * budgets, dearest_win) + _STANDARD_ERRORS * error
        return budgets - costs.cumsum() > least_left
