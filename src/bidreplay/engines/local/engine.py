"""The local engine. Each task is a plain function of the files or blocks that it is given."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain, groupby
from operator import itemgetter

import cloudpickle
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bidreplay.bidders.lineup import Lineup
from bidreplay.engines import tasks
from bidreplay.engines.base import (
    Blocks,
    Engine,
    Groups,
    Member,
    Output,
    Scan,
    TaskFunction,
    as_batch,
    in_batches,
)
from bidreplay.engines.local.blocks import LocalBlocks
from bidreplay.engines.local.generated_files import write_parts
from bidreplay.engines.local.pool import Pool
from bidreplay.engines.local_storage import LocalStorage
from bidreplay.engines.pickling import pack_lineup
from bidreplay.engines.scanning import BlockMaker
from bidreplay.engines.scratch import Scratch
from bidreplay.logs import readers
from bidreplay.logs.joins.buckets import BUCKET_ORDER, BUCKET_ROWS
from bidreplay.logs.read_errors import read_errors_named
from bidreplay.logs.read_plan import ReadPlan
from bidreplay.logs.rows.blocks import ANY_SIZE, Kind, payloads, with_columns
from bidreplay.logs.rows.slices import complete_slice
from bidreplay.logs.statistics import EPISODE_KEYS
from bidreplay.logs.synthetic.base import Scenario
from bidreplay.parquet import open_parquet

Batches = list[pa.RecordBatch]
_REPLAYS_PER_READ = 10  # reading a row takes about as long as replaying it this often
_CALIBRATIONS_AT_ONCE = 64  # each may take a few megabytes


class LocalEngine(Engine):
    """Runs on this machine. `cleanup` stops its workers and removes its scratch files."""

    name = "local"

    def __init__(self, cleanup: ExitStack, time_zone: str | None = None) -> None:
        self.storage, self._time_zone = LocalStorage(), time_zone
        self._scratch, self._pool = Scratch.create(cleanup), Pool()
        cleanup.callback(self._pool.close)
        self.cores = self._pool.cores

    def scan(self, wanted: Scan) -> LocalBlocks:
        maker = BlockMaker.of(wanted, ANY_SIZE)
        if maker.bucket_count:
            scanned = self._join(wanted, maker)
        else:
            scanned = self._read(wanted, maker, self._scratch)
        return scanned if wanted.plan.slice_bits is None else self._complete(scanned, wanted.plan)

    def map_groups(
        self, blocks: Sequence[Blocks], groups: Groups, function: TaskFunction
    ) -> LocalBlocks:
        indexes = [part.index for part in blocks if isinstance(part, LocalBlocks)]
        index = pa.concat_tables(indexes).select([*EPISODE_KEYS, "first", "payload"]).to_pandas()
        members = groups.members[EPISODE_KEYS].assign(
            position=np.arange(len(groups.members)),
            task=tasks.assign_groups(groups.rows, self.cores)[groups.members["group"]],
        )
        in_order = members.merge(index, on=EPISODE_KEYS).sort_values(["position", "first"])
        blocks_by_task = [
            list(zip(task["position"].tolist(), task["payload"], strict=True))
            for _, task in in_order.groupby("task")
        ]
        rows = sum(groups.rows) + tasks.GROUP_OVERHEAD_ROWS * len(groups.rows)
        work = rows * groups.passes // _REPLAYS_PER_READ
        run = partial(_run_function, function, self._scratch)
        return self._blocks(self._pool.map(run, blocks_by_task, work, groups.runs_user_code))

    def read_parquet(self, folder: str, kind: Kind) -> LocalBlocks:
        stored = []
        for path in self.storage.parquet_files(folder):
            name = self.storage.display(path)
            with read_errors_named(name), open_parquet(name) as file:
                for batch in file.iter_batches(_CALIBRATIONS_AT_ONCE):
                    rows = batch.to_pylist()
                    outputs = [Output(kind, row["campaign"], row["payload"]) for row in rows]
                    stored.append(self._scratch.store(as_batch(outputs)))
        return self._blocks([stored])

    def write_scenario(self, scenario: Scenario, folder: str, file_format: str) -> None:
        parts_by_task = np.array_split(range(scenario.parts), scenario.file_count(self.cores))
        write = partial(write_parts, scenario, folder.removeprefix("file:"), file_format)
        self._pool.map(write, [parts.tolist() for parts in parts_by_task], scenario.row_count)
        self.storage.write(f"{folder}/_SUCCESS", b"")

    def pack_bidders(self, lineup: Lineup) -> bytes:
        return pack_lineup(lineup, cloudpickle)

    def time_zone(self) -> str:
        return self._time_zone or readers.machine_time_zone()

    def task_progress(self) -> tuple[int, int] | None:
        return self._pool.progress

    def _blocks(self, batches_by_task: Sequence[Batches]) -> LocalBlocks:
        return LocalBlocks.from_batches(chain.from_iterable(batches_by_task), self._scratch)

    def _read(self, wanted: Scan, maker: BlockMaker, scratch: Scratch) -> LocalBlocks:
        batches = chain.from_iterable(map(maker.from_table, wanted.tables, wanted.sources))
        stored = [list(map(scratch.store, batches))]
        if files := [*(() if wanted.tables else wanted.sources), *wanted.exports]:
            parts = [part for source in files for part in readers.split_into_parts(source)]
            rows = int(tasks.work_of(parts).sum())
            read = partial(_scan_parts, maker, wanted.periods, scratch)
            parts_by_task = tasks.assign_parts(parts, tasks.task_count(rows, self.cores))
            stored += self._pool.map(read, parts_by_task, rows)
        return LocalBlocks.from_batches(chain.from_iterable(stored), scratch)

    def _join(self, wanted: Scan, maker: BlockMaker) -> LocalBlocks:
        """Partition the rows by request id on disk, and join a bucket at a time."""
        with ExitStack() as cleanup:
            spill = Scratch.create(cleanup)
            read = self._read(wanted, maker, spill)
            cells = read.of_kind(Kind.CELLS).index.select([*BUCKET_ORDER, "payload"]).to_pandas()
            by_bucket = cells.sort_values(list(BUCKET_ORDER)).groupby("first")["payload"]
            buckets = [locations.tolist() for _, locations in by_bucket]
            rows = (maker.bucket_count - 1) * BUCKET_ROWS
            count = min(tasks.task_count(rows, self.cores), len(buckets))
            join = partial(_join_buckets, maker, wanted.file_names, spill, self._scratch)
            joined = self._pool.map(join, [buckets[task::count] for task in range(count)], rows)
            others = [
                self._scratch.store(with_columns(batch, payload=_payloads(batch, spill)))
                for kind in (Kind.NOTES, Kind.REJECTED)
                for batch in read.of_kind(kind).index.combine_chunks().to_batches()
                if len(batch)
            ]
        return self._blocks([others, *joined])

    def _complete(self, scanned: LocalBlocks, plan: ReadPlan) -> LocalBlocks:
        """Bring together all blocks of the same auctions, and let the format complete them."""
        index = scanned.of_kind(Kind.ROWS).index
        keys = index.select(["period", "first"]).to_pandas()
        by_slice = keys.groupby(["period", keys["first"].to_numpy() >> plan.slice_bits]).indices
        slices = [index.take(rows).combine_chunks().to_batches()[0] for rows in by_slice.values()]
        rows = [pc.sum(batch.column("rows")).as_py() for batch in slices]
        task_of_slice = tasks.assign_groups(rows, self.cores)
        slices_by_task = [
            [slices[position] for position in np.flatnonzero(task_of_slice == task)]
            for task in np.unique(task_of_slice)
        ]
        complete = partial(_complete_slices, plan, self._scratch)
        others = [scanned.of_kind(kind).index.to_batches() for kind in (Kind.NOTES, Kind.REJECTED)]
        return self._blocks([*others, *self._pool.map(complete, slices_by_task, sum(rows))])


def _scan_parts(
    maker: BlockMaker,
    periods: frozenset[str] | None,
    scratch: Scratch,
    parts: Sequence[readers.FilePart],
) -> Batches:
    return list(map(scratch.store, maker.from_chunks(readers.read_parts(parts, periods))))


def _join_buckets(
    maker: BlockMaker,
    file_names: list[str],
    spill: Scratch,
    scratch: Scratch,
    buckets: list[list[bytes]],
) -> Batches:
    return list(map(scratch.store, maker.from_buckets(map(spill.read, buckets), file_names)))


def _payloads(batch: pa.RecordBatch, scratch: Scratch) -> pa.Array:
    locations = batch.column("payload").to_pylist()
    return payloads(scratch.read(locations), np.cumsum([0, *scratch.sizes(locations)]))


def _complete_slices(plan: ReadPlan, scratch: Scratch, slices: Batches) -> Batches:
    completed = []
    for batch in slices:
        data = scratch.read(batch.column("payload").to_pylist())
        completed.append(scratch.store(complete_slice(batch, data, plan)))
    return completed


def _run_function(
    function: TaskFunction, scratch: Scratch, located: list[tuple[int, bytes]]
) -> Batches:
    """Run one task. `located` has each block's member and its place in scratch, in order."""
    with scratch.reader() as reader:
        members = (
            Member(position, partial(reader.read, [location for _, location in blocks]))
            for position, blocks in groupby(located, itemgetter(0))
        )
        return [scratch.store(as_batch(outputs)) for outputs in in_batches(function(members))]
