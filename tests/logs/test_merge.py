import numpy as np
import pyarrow as pa
import pytest

from bidreplay.engines.scratch import Scratch
from bidreplay.logs.rows import blocks, merge

LAYOUT = np.dtype([("auction", np.int64), ("pcvr", float)])
CAMPAIGNS, HOURS, ROWS = 50, 24, 100


def hour(number, budget=1.0, bits=None):
    """Two rows of each campaign. A row's pcvr tells its campaign."""
    campaigns = np.arange(ROWS) % CAMPAIGNS
    columns = {"auction": number * ROWS + np.arange(ROWS), "pcvr": campaigns / 100}
    names = list(map(str, range(CAMPAIGNS)))
    rows = blocks.Rows(
        campaigns, names, 0 * campaigns, ["1"], columns | {"budget": np.full(ROWS, budget)}
    )
    return blocks.pack(rows, LAYOUT, 4096, number, bits)


def finished(batches, bits=None, scratch=None, block_bytes=blocks.ANY_SIZE):
    merged = merge.merge_small_blocks(batches, block_bytes, bits)
    stored = (
        scratch.store(b) if scratch and blocks.holds(b, blocks.Kind.ROWS) else b for b in merged
    )
    return pa.Table.from_batches(stored).to_pylist()


@pytest.mark.parametrize("spilled", [False, True])
def test_a_day_of_hourly_files_becomes_one_block_for_each_episode(spilled, tmp_path):
    note = blocks.json_blocks(blocks.Kind.NOTES, [{}], source=0)
    hours = [batch for number in reversed(range(HOURS)) for batch in (hour(number), note)]
    found = finished(hours, scratch=Scratch(str(tmp_path)) if spilled else None)
    assert [block["payload"] for block in found[:HOURS]] == [b"{}"] * HOURS
    assert len(found[HOURS:]) == CAMPAIGNS
    for block in found[HOURS:]:
        payload, campaign = block["payload"], int(block["campaign"])
        records = np.frombuffer(
            Scratch(str(tmp_path)).read([payload]) if spilled else payload, LAYOUT
        )
        assert list(records["auction"]) == list(range(campaign, HOURS * ROWS, CAMPAIGNS))
        assert set(records["pcvr"]) == {campaign / 100}
        assert (block["first"], block["rows"]) == (campaign, len(records))
        assert block["digest"] == blocks.digests(records, np.zeros(1, int))[0]


def test_a_budget_that_changes_keeps_its_file():
    found = finished([hour(0), hour(1), hour(2, budget=2.0)])
    assert {(block["source"], block["budget_low"], block["rows"]) for block in found} == {
        (0, 1, 4),
        (2, 2, 2),
    }


def test_a_block_stays_within_its_slice_of_auctions_and_near_its_size():
    found = finished([hour(number, bits=9) for number in range(HOURS)], bits=9, block_bytes=128)
    records = [np.frombuffer(block["payload"], LAYOUT) for block in found]
    assert sum(map(len, records)) == HOURS * ROWS
    assert all(len(set(block["auction"] >> 9)) == 1 for block in records)
    assert 128 <= max(block.nbytes for block in records) <= 128 + 32


def test_what_is_held_is_bounded(monkeypatch):
    monkeypatch.setattr(merge, "_HELD_BYTES", 6 * hour(0).nbytes)
    assert len(finished(map(hour, range(HOURS)))) == CAMPAIGNS * HOURS // 6


def test_full_blocks_pass_at_once_however_few_their_rows():
    batches = iter([hour(0), hour(1)])
    block_bytes = len(hour(0)["payload"][0].as_py())
    next(merge.merge_small_blocks(batches, block_bytes, None))
    assert len(list(batches)) == 1  # so a task holds none of them back
