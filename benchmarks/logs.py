"""The synthetic logs that the benchmarks read. Each is written once and kept."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bidreplay.logs.formats.auctionnet import other_bids
from bidreplay.logs.synthetic.auctionnet import TICKS, AuctionNetScenario

_BYTES_PER_ROW = 200  # on disk at once: the log, Spark's cache and a shuffle
_GROUP_ROWS = 1_000_000
_LINKS = 2000  # file systems limit the links to one file


def check_disk(folder: Path, rows: int) -> None:
    free, needed = shutil.disk_usage(folder).free, rows * _BYTES_PER_ROW
    if free < needed:
        raise SystemExit(f"{rows:,} rows need {needed / 1e9:.0f} GB; {free / 1e9:.0f} GB is free")


def market(folder: Path, auctions: int) -> Path:
    """Two periods in hourly files, with the campaigns mixed."""
    scenario, hour = AuctionNetScenario(auctions=auctions, periods=[7, 8]), TICKS // 24
    files = [_ticks(scenario, first, hour) for first in range(0, scenario.parts, hour)]
    return _write(folder / f"hourly-{auctions}", scenario.row_count, files)


def market_period(scenario: AuctionNetScenario, index: int) -> Iterator[dict[str, np.ndarray]]:
    return _ticks(scenario, index * TICKS, TICKS)


def _ticks(scenario: AuctionNetScenario, first: int, count: int) -> Iterator[dict[str, np.ndarray]]:
    """AuctionNet's market in our own columns, so that an episode is there without a join."""
    for part in range(first, first + count):
        for drawn in scenario.draw(part):
            auctions = drawn["pvIndex"] - drawn["pvIndex"].min()
            yield {
                "campaign": drawn["advertiserNumber"],
                "period": drawn["deliveryPeriodIndex"],
                "auction": drawn["pvIndex"],
                "pcvr": drawn["pValue"],
                "sigma": drawn["pValueSigma"],
                "price": other_bids(auctions, drawn["advertiserNumber"], drawn["bid"], 1)[:, 0],
                "bid": drawn["bid"],
                "budget": drawn["budget"],
                "target_cpa": drawn["CPAConstraint"],
            }


def campaigns(path: Path, sizes: list[int], unused_columns: int = 0) -> Path:
    """Two periods in which each campaign has its number of rows, interleaved at random."""

    def chunks(period: int) -> Iterator[dict[str, np.ndarray]]:
        random = np.random.default_rng(period)
        owners = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
        for start in range(0, len(owners), _GROUP_ROWS):
            owner = owners[start : start + _GROUP_ROWS]
            pcvr = random.lognormal(-7.6, 0.5, len(owner))
            yield {
                "campaign": owner,
                "period": np.full(len(owner), period),
                "auction": start + np.arange(len(owner)),
                "pcvr": pcvr,
                "sigma": 0.15 * pcvr,
                "price": random.lognormal(-2.5, 0.6, len(owner)),
                "budget": 0.006 * np.array(sizes)[owner],
                "target_cpa": np.full(len(owner), 90.0),
                **{f"unused_{i}": random.random(len(owner)) for i in range(unused_columns)},
            }

    return _write(path, 2 * sum(sizes), [chunks(7), chunks(8)])


def small_files(folder: Path, count: int) -> Path:
    """Two periods of 8 campaigns, in files of 8 rows and 200 unused columns.

    The files of a period are links to one, since only their number matters.
    """
    path = folder / f"files-{count}"
    if not (path / "_SUCCESS").exists():
        originals = campaigns(folder / "one-row-each", [1] * 8, unused_columns=200)
        path.mkdir(exist_ok=True)
        for number in range(count):
            file = path / f"part-{number:06}.parquet"
            if number % _LINKS < 2:
                shutil.copy(originals / f"part-{number % 2:02}.parquet", file)
            else:
                file.hardlink_to(path / f"part-{number - 2:06}.parquet")
        (path / "_SUCCESS").touch()
    return path


def _write(path: Path, rows: int, files: Sequence[Iterable[dict[str, np.ndarray]]]) -> Path:
    if (path / "_SUCCESS").exists():
        return path
    path.mkdir(exist_ok=True)
    check_disk(path, rows)
    for index, chunks in enumerate(files):
        table = pa.concat_tables(map(pa.table, chunks))
        pq.write_table(table, path / f"part-{index:02}.parquet", row_group_size=_GROUP_ROWS)
    (path / "_SUCCESS").touch()
    return path
