"""Which plays a rollout is made of, and their rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

from bidreplay.bidders.lineup import Strategy
from bidreplay.market.episode import Row
from bidreplay.market.live import LiveMarket
from bidreplay.method.streams import stable_hash


class Play(NamedTuple):
    strategy: int  # a position among the strategies; 0 is the incumbent
    share: float
    repetition: int


@dataclass(frozen=True)
class Adoption:
    """Adopters are drawn at random, nested across shares, and the same for every challenger."""

    campaigns: Sequence[str]
    shares: Sequence[float]
    repetitions: int
    seed: int

    @cached_property
    def _ranks(self) -> list[dict[str, int]]:
        orders = (
            sorted(self.campaigns, key=lambda name: stable_hash(self.seed, name, "adopts", own))
            for own in range(self.repetitions)
        )
        return [{name: rank for rank, name in enumerate(order)} for order in orders]

    def adopted(self, play: Play, campaigns: Sequence[str]) -> tuple[bool, ...]:
        count = max(int(play.share * len(self.campaigns) + 0.5), 1) if play.share else 0
        return tuple(self._ranks[play.repetition][name] < count for name in campaigns)

    def distinct_plays(self, challengers: int, campaigns: Sequence[str]) -> list[list[Play]]:
        """Plays that put the same campaigns of a market on the same strategies are played once."""
        same: dict[object, list[Play]] = {None: [Play(0, 0.0, 0)]}
        shares = sorted(filter(None, self.shares))
        for key in product(range(1, challengers + 1), shares, range(self.repetitions)):
            adopted = self.adopted(play := Play(*key), campaigns)
            same.setdefault((play.strategy, adopted) if any(adopted) else None, []).append(play)
        return list(same.values())


def play_all(
    market: LiveMarket, strategies: Sequence[Strategy], adoption: Adoption, plays: list[list[Play]]
) -> Iterator[Mapping[str, object]]:
    """Rows of `rollout_scores`."""
    names = [replay.logged.campaign for replay in market.replays]
    for alike in plays:
        adopted = adoption.adopted(alike[0], names)
        ledgers = market.play(strategies[0], strategies[alike[0].strategy], adopted)
        for replay, ledger, own in zip(market.replays, ledgers, adopted, strict=True):
            row: Row = replay.totals(ledger) | {"value": replay.value(ledger), "adopted": own}
            row |= {"campaign": replay.logged.campaign, "period": replay.logged.period}
            for play in alike:
                yield row | play._asdict() | {"strategy": strategies[play.strategy].name}
