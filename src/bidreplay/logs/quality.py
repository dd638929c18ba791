"""Data-quality checks: logs whose rows are all valid, but can't mean what they seem to."""

from collections import Counter
from collections.abc import Collection, Iterator

from bidreplay.errors import abridge, counted
from bidreplay.faults import FaultKind
from bidreplay.logs.columns import SPARE_TIME, split_role, way_out
from bidreplay.logs.conventions import SOME_WINS, pcvr_fits_clicks, share_at_bid, usual_share_of_bid
from bidreplay.logs.joins import findings, gaps
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows import leaks
from bidreplay.logs.rows.notes import LEFT_OUT, ScanNotes
from bidreplay.logs.sources import Source
from bidreplay.logs.units import FAR_APART
from bidreplay.method.outcome.truth import FROM_LABELS
from bidreplay.settings.columns import LOG_COLUMNS, WEIGHTS
from bidreplay.settings.config import Config
from bidreplay.settings.toml_text import as_toml

_MANY_ZERO_PRICES = 0.05
_OUT_OF_ORDER = 0.1  # of the steps from one auction to the next
_LEAST_LABELS = 30
_FEW_ROWS, _MANY_BAD = 3, 0.05
_OF_OUTCOMES = ("conversion", "conversion_time", "conversion_value", "won", *WEIGHTS)


def _rows(counts: Counter[str]) -> int:
    return counts["read"] - sum(counts[reason] for reason in LEFT_OUT)


def labels_lack_zeros(counts: Counter[str]) -> bool:
    ones = counts["ones"]
    return not counts["zeros"] and (0 < ones < _rows(counts) or ones >= _LEAST_LABELS)


def is_out_of_order(counts: Counter[str]) -> bool:
    return counts["time_back"] > _OUT_OF_ORDER * (counts["time_back"] + counts["time_forward"])


def bids_over_prices(counts: Counter[str]) -> float:
    """Return the typical ratio of a winning bid to its price."""
    wins = counts["first_price_wins"] + counts["second_price_wins"]
    return 10 ** (counts["tenths_of_log10_bid_over_price"] / 10 / wins) if wins else 1.0


def pcvr_is_for_clicks(counts: Counter[str], config: Config) -> bool:
    """Return whether pcvr seems to be for a click, though prices are for an impression."""
    is_open = config.log.pcvr_given_click is None and config.auction.rule != "ecpm"
    return is_open and pcvr_fits_clicks(counts)


def dropping_biases(notes: ScanNotes) -> bool:
    """Return whether the bad rows are anything but a few, or a small share at random."""
    counts, rows = notes.counts, max(_rows(notes.counts), 1)
    if any(cause.kind is FaultKind.NO_PRICE for cause in notes.bad_rows):
        return True
    if (bad := counts["rejected"]) <= _FEW_ROWS:
        return False
    # What is wrong with these depends on the outcome, which the bad cell itself hides.
    of_outcomes = sum(
        count for cause, count in notes.bad_rows.items() if cause.role in _OF_OUTCOMES
    )

    def is_uneven(kind: str) -> bool:
        share = counts[kind] / rows
        gap = abs(counts[f"bad_{kind}"] - bad * share)
        return bool(gap > 1 + 2.5 * (bad * share * (1 - share)) ** 0.5)

    return (
        bad > _MANY_BAD * rows or of_outcomes > _FEW_ROWS or is_uneven("ones") or is_uneven("wins")
    )


def problems(
    notes: ScanNotes, plan: ReadPlan, table_currencies: Collection[str] = ()
) -> Iterator[str]:
    """Yield what stops the run. `table_currencies` are those of `campaigns.paths`."""
    counts, config, roles = notes.counts, plan.config, plan.roles
    yield from findings.problems(notes, plan)
    yield from gaps.problems(counts, plan)
    currencies = sorted({*notes.currencies, *table_currencies})
    if len(currencies) > 1 and not config.log.currency_rates:
        rates = ", ".join(f"{name} = ..." for name in currencies[:4])
        yield (
            f"the money is in several currencies ({abridge(currencies)}), which can't be added up. "
            f"Give each one's worth in the currency of the results: log.currency_rates = "
            f"{{ {rates} }}. An empty `cur` is USD, as in OpenRTB. {way_out('currency')}"
        )
    if counts["absent_false"] and (counts["stated_losses"] or not counts["stated_wins"]):
        yield (
            f"column won is empty, and so is the price, in {counted(counts['absent_false'], 'row')}"
            ". That is read as a loss only in a log that marks its wins and never writes a 0; fill "
            "it in"
        )
    if counts["fractions"] and config.model.features:
        yield (
            f"model.features needs labels of 0 or 1, and {counts['fractions']:,} are shares of a "
            "conversion; give the log a column pcvr instead"
        )
    ones, zeros = counts["ones"], counts["zeros"]
    if counts["labels_like_money"] > ones / 2:
        yield (
            f"column conversion looks like revenue: {counts['labels_like_money']:,} of its "
            f"{ones:,} conversions are far above 1. Name it in log.columns.conversion_value "
            "instead, which also gives the labels"
        )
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
    if pcvr_is_for_clicks(counts, config):
        yield (
            f"pcvr seems to be the chance of a conversion after a click: it expects "
            f"{counts['expected_by_pcvr']:,.0f} conversions, pcvr × pctr expects "
            f"{counts['expected_after_clicks']:,.0f}, and the log has "
            f"{counts['conversions_with_pctr']:,.0f}. Set log.pcvr_given_click = true, or false if "
            'it is for an impression. If you also pay by the click, set auction.rule = "ecpm"'
        )
    yield from leaks.problems(counts, plan.request.bidders_columns)
    if "pcvr" in roles and ones and zeros and counts["pcvr_is_label"] == ones + zeros:
        yield (
            "column pcvr equals the label on every row, so the prediction is the label; name the "
            "model's prediction in log.columns.pcvr"
        )


def warnings(counts: Counter[str], plan: ReadPlan, source: Source) -> Iterator[str]:
    yield from findings.warnings(counts, plan)
    yield from gaps.warnings(counts, plan)
    yield from leaks.warnings(counts, plan.request.bidders_columns)
    if (share := counts["zero_prices"] / max(_rows(counts), 1)) > _MANY_ZERO_PRICES:
        yield (
            f"{share:.0%} of prices are zero, and any bid wins those auctions for nothing. If 0 "
            "stands for a lost auction, scores are far too high: add the columns bid and won, and "
            "leave its price empty or set log.nulls.price = [0]"
        )
    if share_at_bid(counts, "first_price") > SOME_WINS and not plan.conventions.price_is_payment:
        yield (
            f"the price equals the bid on {share_at_bid(counts, 'first_price'):.0%} of the wins at "
            "first price. If that is the payment, and not the least bid that would have won, no "
            "lower bid can win there: leave the price empty on those rows"
        )
    elif (net := usual_share_of_bid(counts)) and not plan.conventions.price_is_payment:
        yield (
            f"on most wins at first price, the price is {net:.1%} of the bid, as a payment net "
            "of a fee would be. No lower bid can then win there. Unless it is the least bid that "
            'would have won, leave it unread, with log.columns.price = ""'
        )
    if (ratio := bids_over_prices(counts)) > FAR_APART:
        yield (
            f"winning bids are about {ratio:,.0f} times their prices, so the two seem to be in "
            "different units; set log.scale.bid"
        )
    if counts["counts_as_one"]:
        yield (
            f"{counted(counts['counts_as_one'], 'label is a count', 'labels are counts')} above 1, "
            "and taken as 1, since pcvr is the chance of converting at all"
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


def notices(notes: ScanNotes, plan: ReadPlan, source: Source) -> Iterator[str]:
    """Yield how the run read cells and columns that it was told nothing about."""
    counts = notes.counts
    yield from findings.notices(counts, plan)
    for role, count in sorted(notes.nulls.items()):
        yield (
            f"{counted(count, 'cell')} of column {source.column_name(role)}, such as "
            f"{notes.null_examples[role][:40]!r}, {'was' if count == 1 else 'were'} read as empty. "
            f"To confirm it, list such values in log.nulls.{split_role(role)[0]}"
        )
    if lost := counts["zero_for_lost"]:
        yield f"the price of 0 on {counted(lost, 'lost auction')} was read as unknown"
    if bids := counts["absent_false"]:
        verb = "was" if bids == 1 else "were"
        yield f"{counted(bids, 'bid')} with no price and no won {verb} read as lost"
    if plan.conventions.price_is_payment:
        yield (
            f"at first price, {counts['first_price_wins_at_bid']:,} wins have their own bid as the "
            "price. That is the payment, so the least bid to win was read as unknown"
        )
    if plan.conventions.loss_prices_are_low and not plan.config.log.loss_price:
        yield (
            "at second price, many lost auctions have our own bid as the price, or one step more. "
            "Losers are then told the clearing price, which is under the winning bid, so the "
            "prices of all losses there were read as unknown. Set log.loss_price to "
            '"lower_bound" to confirm it, or to "exact"'
        )
    if plan.prices_mark_wins:
        yield (
            f"the log has no column won, and column {source.column_name('price')} is above 0 only "
            "where the bid reached it, so the other auctions were read as lost. If they "
            'were not, set log.columns.won = ""'
        )
    if counts["no_currency"] and len(notes.currencies) == 1:
        yield (
            f"column {source.column_name('currency')} is empty in "
            f"{counted(counts['no_currency'], 'row')}, whose money was taken to be in "
            f"{min(notes.currencies)} too"
        )
    for role in sorted(plan.roles.intersection(WEIGHTS) - set(plan.config.log.columns)):
        name = source.column_name(role)
        yield (
            f"column {name} was read as {LOG_COLUMNS[role].meaning}. To confirm it, set "
            f"log.columns.{role} = {as_toml(name)}. {way_out(role)}"
        )
