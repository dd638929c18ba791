"""One episode's part of the audit: conversions observed and credited, on wins that have a label."""

import numpy as np

from bidreplay.market.episode import Row
from bidreplay.market.sample import EpisodeSample


def audit_columns(sample: EpisodeSample, won: np.ndarray) -> Row:
    """Return the audit's columns of `scores` for these wins. They are null with no labels."""
    auctions = sample.auctions
    if auctions.conversion is None:
        return dict.fromkeys(("labelled_wins", "observed_conversions", "expected_conversions"))
    labels = auctions.conversion[won]
    labelled = won[~np.isnan(labels)]
    expected = sample.true_rates[labelled]
    if auctions.maturity is not None:
        expected = expected * auctions.maturity[labelled]
    return {
        "labelled_wins": len(labelled),
        "observed_conversions": int(np.count_nonzero(labels == 1)),
        "expected_conversions": float(expected.sum()),
    }


def expected_in_common(sample: EpisodeSample, won: np.ndarray, others: np.ndarray) -> float | None:
    """Return the `expected_conversions` of the auctions that two strategies both won."""
    if sample.auctions.conversion is None:
        return None
    others_won = np.zeros(len(sample.auctions), bool)
    others_won[others] = True
    return float(audit_columns(sample, won[others_won[won]])["expected_conversions"])
