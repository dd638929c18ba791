"""Data-quality checks: logs whose rows are all valid, but can't mean what they seem to."""

from collections import Counter
from collections.abc import Iterator

from bidreplay.logs.columns import SPARE_TIME
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows.notes import ScanNotes
from bidreplay.logs.rows.outcomes import NO_PRICE
from bidreplay.logs.sources import Source
from bidreplay.method.truth import FROM_LABELS
from bidreplay.settings.config import Config
from bidreplay.settings.toml_text import as_toml

_MANY_ZERO_PRICES = 0.05
_OUT_OF_ORDER = 0.1  # of the steps from one auction to the next
_LEAST_LABELS = 30


def _rows(counts: Counter[str]) -> int:
    return counts["read"] - counts["other_periods"] - counts["after_as_of"]


def labels_lack_zeros(counts: Counter[str]) -> bool:
    ones = counts["ones"]
    return not counts["zeros"] and (0 < ones < _rows(counts) or ones >= _LEAST_LABELS)


def is_out_of_order(counts: Counter[str]) -> bool:
    return counts["time_back"] > _OUT_OF_ORDER * (counts["time_back"] + counts["time_forward"])


def dropping_biases(notes: ScanNotes) -> bool:
    """Return whether the bad rows are the lost auctions, or hold too many conversions."""
    counts = notes.counts
    expected = counts["ones"] * counts["rejected"] / max(_rows(counts), 1)
    return counts["bad_ones"] > 2 * expected + 3 or any(
        NO_PRICE in cause for cause in notes.bad_rows
    )


def problems(counts: Counter[str], config: Config, roles: frozenset[str]) -> Iterator[str]:
    ones, zeros = counts["ones"], counts["zeros"]
    labelled = config.calibration.truth in FROM_LABELS or config.evaluation.truth in FROM_LABELS
    if labels_lack_zeros(counts) and (labelled or config.model.features):
        problem = (
            f"the labels hold no 0: {ones:,} are 1 and {_rows(counts) - ones:,} are empty, so "
            "every rate would be 1. If an empty label is no conversion, as after a left join, set "
            "log.empty_label = 0"
        )
        if ones == _rows(counts):
            problem += "; if the log holds conversions only, add the other auctions"
        yield problem
    if "pcvr" in roles and ones and zeros and counts["pcvr_is_label"] == ones + zeros:
        yield (
            "column pcvr equals the label on every row, so the prediction is the label; name the "
            "model's prediction in log.columns.pcvr"
        )


def warnings(counts: Counter[str], plan: ReadPlan, source: Source) -> Iterator[str]:
    if (share := counts["zero_prices"] / max(_rows(counts), 1)) > _MANY_ZERO_PRICES:
        yield (
            f"{share:.0%} of prices are zero, and any bid wins those auctions for nothing. If 0 "
            "stands for a lost auction, scores are far too high: leave its price empty, and add "
            "the columns bid and won"
        )
    if plan.config.auction.rule == "first_price" and counts["price_is_bid"] > counts["wins"] / 2:
        yield (
            "the price equals the bid on most won rows. At first price that is the payment, not "
            "the least bid that would have won, so no lower bid can win: leave the price empty "
            "there"
        )
    if counts["counts_as_one"]:
        yield (
            f"{counts['counts_as_one']:,} labels are counts above 1, and were taken as 1, since "
            "pcvr is the chance of converting at all"
        )
    if is_out_of_order(counts):
        name = source.column_name(SPARE_TIME)
        order, unset = "the order of the files", ""
        if "auction" in plan.roles:
            order, unset = f"the order of column {source.column_name('auction')}", ', auction = ""'
        yield (
            f"column {name} looks like a time, but rows are replayed in {order}, which is not its "
            f"order. Pacing depends on it: set log.columns = {{ time = {as_toml(name)}{unset} }}"
        )
