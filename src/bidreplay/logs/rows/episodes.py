"""From an episode's blocks to its auctions, in order."""

from collections.abc import Iterable

import numpy as np

from bidreplay.errors import BidreplayError
from bidreplay.logs.rows import spill
from bidreplay.logs.rows.blocks import digests
from bidreplay.logs.sources import Reading
from bidreplay.method.auctions import Auctions


def changed_meanwhile() -> BidreplayError:
    return BidreplayError(
        "the log changed while the run was reading it, or its query gives other rows each time, so "
        "nothing was published; run again once it is complete"
    )


def unpack(
    blocks: Iterable[bytes], reading: Reading, digest: int
) -> tuple[Auctions, dict[str, int]]:
    """One episode, and what its row in `episodes` says of how it arrived."""
    if reading.spill:
        records = spill.read(reading.spill, blocks).view(reading.layout)
    else:
        joined = bytearray()
        for block in blocks:
            joined += block
        records = np.frombuffer(joined, reading.layout)
    # Spark reads the source again if it loses its cache.
    if not len(records) or digests(records, np.zeros(1, np.int64))[0] != digest:
        raise changed_meanwhile()
    names = records.dtype.names or ()
    order, places = _auction_order(records)
    repeats, again = _repeats(records, order, places, reading)
    facts = {"repeated_rows": len(repeats), "repeated_auctions": again}
    if reading.config.log.drop_repeats and len(repeats):
        order = np.delete(np.arange(len(records))[order], repeats)
    wanted = [
        name
        for name in (*Auctions.__dataclass_fields__, "auction_id", "outside_price")
        if name in names
    ]
    columns = {name: np.ascontiguousarray(records[name][order]) for name in wanted}
    if "conversion" in columns:
        columns["conversion"] = np.where(columns["conversion"] < 0, np.nan, columns["conversion"])
    if "won" in columns:
        columns["won"] = columns["won"] == 1
    if reading.lower_prices:
        columns["lower_prices"] = np.column_stack(
            [records[name][order] for name in reading.lower_prices]
        )
    if reading.config.is_live:
        columns["auction"] = records["auction"][order]
        if "auction_rest" in names:
            columns["auction"] = 4 * columns["auction"] + records["auction_rest"][order].astype(int)
    if reading.maturity:
        columns["maturity"] = reading.maturity.of(records["time"][order])
    # Copied if need be, since numba compiles again for an array that is not aligned.
    aligned = {name: np.require(c, requirements=["A", "W"]) for name, c in columns.items()}
    return Auctions.from_columns(aligned), facts


def _auction_order(records: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray]:
    """The order, and the places in it of rows that are tied with another."""
    keys = np.ascontiguousarray(records["auction"])
    if (keys[1:] > keys[:-1]).all():
        return slice(None), np.empty(0, np.int64)
    names = records.dtype.names or ()
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    if len(same) and "auction_rest" in names:
        rest = records["auction_rest"]
        if (rest[order[same + 1]] <= rest[order[same]]).any():
            order = np.lexsort((rest, keys))
        same = same[rest[order[same + 1]] == rest[order[same]]]
    # The rows' own values break ties, so the order owes nothing to files or partitions.
    places = np.union1d(same, same + 1)
    tied = records[order[places]]
    order[places] = order[places][np.lexsort([tied[name] for name in reversed(names)])]
    return order, places


def _repeats(
    records: np.ndarray, order: np.ndarray | slice, places: np.ndarray, reading: Reading
) -> tuple[np.ndarray, int]:
    """The places of rows that equal an earlier one, and how many others repeat an auction."""
    if reading.ordered_by_file and reading.config.log.drop_repeats:
        values = records[order].copy()
        values["auction"] = 0
        firsts = np.unique(_as_bytes(values), return_index=True)[1]
        return np.delete(np.arange(len(records)), firsts), 0
    if not len(places):
        return places, 0
    tied = records[order[places] if isinstance(order, np.ndarray) else places]
    equal = _as_bytes(tied)[1:] == _as_bytes(tied)[:-1]
    again = ~equal
    for name in {"auction", "auction_rest", "pcvr"}.intersection(tied.dtype.names or ()):
        again &= tied[name][1:] == tied[name][:-1]
    if "auction" not in reading.roles:  # two auctions may share a moment, but not a free one
        again &= tied["price"][:-1] == 0
    return places[1:][equal], int(again.sum())


def _as_bytes(records: np.ndarray) -> np.ndarray:
    """So that empty cells are equal too."""
    return records.view(f"V{records.itemsize}")
