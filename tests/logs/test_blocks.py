import numpy as np
import pytest

from bidreplay.logs.rows import blocks

LAYOUT = np.dtype([("auction", "i8"), ("segment:a", "f8"), ("price", "f8"), ("won", "i1")])
WHOLE = np.zeros(1, np.int64)


def test_a_digest_sees_every_bit_and_not_the_order_or_the_split():
    records = np.frombuffer(np.random.default_rng(0).bytes(3 * LAYOUT.itemsize), LAYOUT).copy()
    seen = {digest := blocks.digests(records, WHOLE)[0]}
    assert blocks.digests(records[::-1].copy(), np.array([0, 2])).sum() == digest
    for place, bit in np.ndindex(records.nbytes, 8):
        changed = records.copy()
        changed.view(np.uint8)[place] ^= 1 << bit
        seen.add(blocks.digests(changed, WHOLE)[0])
    assert len(seen) == 1 + 8 * records.nbytes


def test_a_digest_sees_values_that_changed_rows():
    records = np.array([(1, 0.5, 2.0, 0), (2, 0.5, 3.0, 0)], LAYOUT)
    before = blocks.digests(records, WHOLE)
    records["price"] = [3.0, 2.0]
    assert blocks.digests(records, WHOLE) != before


@pytest.mark.parametrize("names", [4, 1000])
def test_blocks_keep_each_episodes_rows_in_order_with_its_constraints(names):
    random = np.random.default_rng(0)
    campaigns, budget = random.integers(0, 4, 200) * (names // 4), random.random(200)
    budget[(campaigns == 0) | (budget < 0.2)] = np.nan
    columns = {"auction": np.arange(200), "budget": budget}
    rows = blocks.Rows(campaigns, list(map(str, range(names))), np.zeros(200, int), ["1"], columns)
    packed = blocks.pack(rows, LAYOUT, 16 * LAYOUT.itemsize, 0).to_pandas()
    assert (packed["rows"].sum(), packed["rows"].max()) == (200, 16)
    for name, own in packed.groupby("campaign"):
        logged = campaigns == int(name)
        records = np.frombuffer(b"".join(own["payload"]), LAYOUT)
        assert list(records["auction"]) == list(np.flatnonzero(logged))
        found = own["budget_low"].min(), own["budget_high"].max()
        extremes = np.fmin.reduce(budget[logged]), np.fmax.reduce(budget[logged])
        assert found == pytest.approx(extremes, nan_ok=True)
