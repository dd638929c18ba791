"""Running a strategy against the logged prices of one sample, and timing it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from time import perf_counter
from typing import NamedTuple

from bidreplay.bidders.auctionnet_agent import is_agent, restoring_global_generators
from bidreplay.bidders.lineup import Strategy
from bidreplay.errors import BidderError, BidreplayError
from bidreplay.market.adapter import Duals
from bidreplay.market.briefing import Briefing
from bidreplay.market.clearing import Ledger
from bidreplay.market.constraints import Constraints
from bidreplay.market.episode import LoggedEpisode
from bidreplay.market.loop import run_auctions
from bidreplay.market.rates import BidderRates
from bidreplay.market.sample import EpisodeSample
from bidreplay.method.auctions import Market


class ReplayResult(NamedTuple):
    """What one strategy did."""

    ledger: Ledger
    duals: list[Duals]  # after each tick, if the replay was traced
    share_at_cap: float | None  # of its bids, if the bidder reports that
    seconds: float  # with computing its values, and without compiling


class Replay:
    """Runs strategies on one sample under one set of constraints, by default the sample's own.

    Replays under other constraints may share `rates`, so that those are computed once.
    """

    def __init__(
        self,
        sample: EpisodeSample,
        constraints: Constraints | None = None,
        rates: BidderRates | None = None,
    ) -> None:
        self.sample = sample
        self.constraints = constraints or sample.constraints
        self.rates = rates or BidderRates(sample)
        self.briefing = Briefing(sample, self.constraints, self.rates)

    def run(
        self, strategy: Strategy, *, trace: bool = False, market: Market | None = None
    ) -> ReplayResult:
        """Replay a strategy. `market` replaces the sample's, to see what other prices would do."""
        sample = self.sample
        rate_seconds = self.rates.seconds(strategy.values)
        generators = restoring_global_generators() if is_agent(strategy.source) else nullcontext()
        with naming_failures(strategy, sample.episode), generators:
            started = perf_counter()
            bidder = self.briefing.start_bidder(strategy, self.briefing.values(strategy.values))
            ledger, duals = run_auctions(
                bidder,
                market or sample.market,
                self.constraints.budget,
                trace=trace,
                record_bids=trace or sample.auctions.has_imputed_prices,
            )
            seconds = perf_counter() - started - ledger.compile_seconds
        if strategy.declarations.uses_values:
            seconds += rate_seconds
        return ReplayResult(ledger, duals, getattr(bidder.bidder, "share_at_cap", None), seconds)


@contextmanager
def naming_failures(strategy: Strategy, episode: LoggedEpisode) -> Iterator[None]:
    """Turn what a bidder raises into an error that names its strategy, campaign and period."""
    try:
        yield
    except (Exception, SystemExit) as error:  # a bidder's sys.exit() must not pass for success
        if isinstance(error, BidreplayError) and not isinstance(error, BidderError):
            raise
        where = episode.campaign, episode.period
        hints = list(strategy.undeclared_feedback())
        if "expected float64, got None" in str(error):  # numba's words
            hints.append("its bid reached no return statement")
        failure = BidderError.caused_by(error, strategy.name, *where)
        raise BidderError(
            "\n".join([str(failure), *(f"Likely cause: {hint}" for hint in hints)])
        ) from error
