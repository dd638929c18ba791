"""One episode's part of the audit: conversions observed and credited, on wins that have a label."""

import numpy as np

from bidreplay.market.clearing import Ledger
from bidreplay.market.episode import Row
from bidreplay.market.sample import EpisodeSample

_COLUMNS = (
    *("labelled_wins", "observed_conversions", "observed_credit"),
    *("expected_conversions", "expected_variance"),
)


def audit_columns(sample: EpisodeSample, ledger: Ledger) -> Row:
    """Return the audit's columns of `scores`. They are null with no labels."""
    auctions = sample.auctions
    if auctions.conversion is None:
        return dict.fromkeys(_COLUMNS)
    labels = auctions.conversion[ledger.won]
    observed = float(np.nansum(labels * ledger.counts))
    expected = _expected(sample, ledger.won, ledger.counts)
    return {
        "labelled_wins": ledger.count(~np.isnan(labels)),
        "observed_conversions": round(observed),
        "observed_credit": observed,  # labels may be shares of a conversion
        "expected_conversions": expected,
        "expected_variance": expected * auctions.noise_factor,
    }


def expected_in_common(sample: EpisodeSample, ours: Ledger, theirs: Ledger) -> float | None:
    """Return the `expected_conversions` of the auctions that two strategies both won."""
    if sample.auctions.conversion is None:
        return None
    their_wins = np.zeros(len(sample.auctions), np.asarray(theirs.counts).dtype)
    their_wins[theirs.won] = theirs.counts
    counts = np.minimum(their_wins[ours.won], ours.counts)
    return _expected(sample, ours.won[counts > 0], counts[counts > 0])


def _expected(sample: EpisodeSample, won: np.ndarray, counts: np.ndarray | int) -> float:
    auctions = sample.auctions
    assert auctions.conversion is not None
    expected = sample.true_rates[won] * counts
    if auctions.maturity is not None:
        expected *= auctions.maturity[won]
    return float(expected[~np.isnan(auctions.conversion[won])].sum())
