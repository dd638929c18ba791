"""Spark's own timestamps reach further than nanoseconds can."""

from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq

from tests.support import runs, samples


def test_a_flight_that_ends_in_9999_does_not_wrap_around(tmp_path):
    log = pa.table(samples.log(periods=["2026-01-01", "2026-01-02"]))
    periods = {"periods.calibrate": "2026-01-01", "periods.test": "2026-01-02"}
    for name, day in (("start", datetime(2026, 1, 1)), ("end", datetime(9999, 12, 31))):
        log = log.append_column(f"flight_{name}", pa.repeat(day, len(log)))
    pq.write_table(log, tmp_path / "spark.parquet", flavor="spark")
    pq.write_table(log, tmp_path / "arrow.parquet")
    samples.assert_same_tables(
        *(runs.of_log(tmp_path / f"{writer}.parquet", periods) for writer in ("spark", "arrow"))
    )
